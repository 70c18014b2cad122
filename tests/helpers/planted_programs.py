"""Linear, quadratic and conic programs with a planted answer, and their transformations.

The cost is what makes c + Qx + Aᵀν equal to the chosen multipliers of the bounds or cones.
"""

import math
from functools import partial

import numpy as np
import scipy.linalg
from planted import HUGE, Case, Model, add_up_copies, is_injective, signed, some

from torch_ssn import functional as F


def sides_around(rng, values, multipliers):
    """Sides that hold `values` where the multiplier pushes, and are slack or absent elsewhere."""
    gaps = rng.uniform(0.5, 2, (2, len(values)))
    gaps[rng.random(gaps.shape) < 0.5] = np.inf
    return values - np.where(multipliers < 0, 0, gaps[0]), values + np.where(
        multipliers > 0, 0, gaps[1]
    )


def program(is_quadratic, rng, plan):
    n = int(rng.integers(5, 13))
    free = some(rng, n, rng.integers(2, min(n, 8)))
    count = int(rng.integers(1, free.sum())) if is_quadratic else free.sum()
    m = count + int(rng.integers(1, 6))
    active = some(rng, m, count)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7)
    x = signed(rng, n) * (free | (rng.random(n) < 0.5))
    nu, push = signed(rng, m) * active, signed(rng, n) * ~free
    lower, upper = sides_around(rng, A @ x, nu)
    equal = active & (rng.random(m) < 0.5)
    lower[equal] = upper[equal] = (A @ x)[equal]
    data = {"c": -A.T @ nu - push, "A": A, "lower": lower, "upper": upper}
    data["bounds"] = sides_around(rng, x, push)

    held = A[active][:, free]
    if not is_injective(held.T, 0.4):
        return None
    if is_quadratic:
        # Often singular. Its entries are short binary fractions, so it is semidefinite in float32.
        root = rng.integers(-4, 5, (rng.integers(free.sum() - count, n + 3), n)) / 4
        if not is_injective(root[:, free] @ scipy.linalg.null_space(held), 0.5):
            return None
        data |= {"Q": root.T @ root, "c": data["c"] - root.T @ root @ x}
    return Case(F.qp if is_quadratic else F.lp, data, x, {"push": push, "slack": ~active})


# A cone's part of the answer: x, its multiplier, and orthonormal bases of the face that holds x and
# of the directions in which x can move along the cone's boundary.


def nonneg_block(rng, size):
    positive = some(rng, size, rng.integers(1, size))
    values, basis = abs(signed(rng, size)), np.eye(size)[:, positive]
    return values * positive, values * ~positive, basis, basis


def soc_block(rng, size):
    u = rng.normal(size=size - 1)
    ray, normal = (np.r_[1, sign * u / np.linalg.norm(u)] for sign in (1, -1))
    nothing, everything = np.zeros((size, 0)), np.eye(size)
    place = rng.choice(["boundary", "boundary", "inside", "tip"])
    if place == "inside":
        return ray + everything[0], 0 * ray, everything, everything
    if place == "tip":
        return 0 * ray, normal + everything[0], nothing, nothing
    face, tangent = ray[:, None] / math.sqrt(2), scipy.linalg.null_space(normal[None])
    return abs(signed(rng)) * ray, abs(signed(rng)) * normal, face, tangent


def psd_block(rng, size):
    vectors, values = np.linalg.qr(rng.normal(size=(size, size)))[0], abs(signed(rng, size))
    kept = np.arange(size) < rng.integers(1, 3)
    X, Z = ((vectors * values * part) @ vectors.T for part in (kept, ~kept))

    def span(others):
        products = [np.outer(u, v) for u in vectors.T[kept] for v in others]
        return scipy.linalg.orth(np.array([(P + P.T).ravel() for P in products]).T, 1e-9)

    return X.ravel(), Z.ravel(), span(vectors.T[kept]), span(vectors.T)


BLOCKS = {"nonneg": nonneg_block, "soc": soc_block, "psd": psd_block}


def conic(kinds, rng, plan):
    cones = [(kind, int(rng.integers(3, 6))) for kind in ("nonneg", *kinds)]
    xs, zs, faces, tangents = zip(*(BLOCKS[kind](rng, size) for kind, size in cones))
    x, z = np.concatenate(xs), np.concatenate(zs)
    face, tangent = scipy.linalg.block_diag(*faces), scipy.linalg.block_diag(*tangents)
    # Enough equations to fix x on its face, and few enough to fix their multipliers.
    m = int(rng.integers(face.shape[1], tangent.shape[1] + 1))
    A = rng.normal(size=(m + 1, len(x))) * (rng.random((m + 1, len(x))) < 0.7)
    if not (is_injective(A[:m] @ face, 0.5) and is_injective((A[:m] @ tangent).T, 0.5)):
        return None
    slack = np.arange(m + 1) == m
    data = {"c": z - A[:m].T @ signed(rng, m) / math.sqrt(m), "A": A, "cones": cones}
    data |= {"lower": np.where(slack, -np.inf, A @ x), "upper": A @ x + slack}
    push = -z * (np.arange(len(x)) < cones[0][1])
    return Case(F.conic, data, x, {"push": push, "slack": slack})


def add_offsets(case, draw):
    data = case.data
    equal = data["lower"] == data["upper"]
    if equal.any() and ("cones" in data or draw.rng.random() < 0.5):  # a constant, where feasible
        shift = draw.offset(case, "costs", equal.sum(), removable=False)
        data["c"] = data["c"] + shift @ data["A"][equal]
        return
    shift = draw.offset(case, "x", len(data["c"]), removable=False)
    data["bounds"] = tuple(side + shift for side in data["bounds"])
    for side in ("lower", "upper"):
        data[side] = data[side] + data["A"] @ shift
    if "Q" in data:
        data["c"] = data["c"] - data["Q"] @ shift
    case.inverses.append(lambda x: x - shift)


def add_inactive_entry(case, draw):
    data, kind = case.data, draw.rng.choice(["cost", "bound", "side"])
    draw.note(kind)
    if kind == "cost":
        entry = draw.pick(case.facts["push"])
        data["c"][entry] -= HUGE * np.sign(case.facts["push"][entry])
    elif kind == "side":
        row = draw.pick(case.facts["slack"])
        data["lower"][row], data["upper"][row] = -HUGE, HUGE
    else:  # in place of every absent one
        absent = np.full(len(data["c"]), np.inf)
        data["bounds"] = tuple(s.clip(-HUGE, HUGE) for s in data.get("bounds", (-absent, absent)))


def repeat_rows(case, draw):
    index = draw.repeats(len(case.data["A"]))
    for name in ("A", "lower", "upper"):
        case.data[name] = case.data[name][index]


def repeat_columns(case, draw):
    data, n = case.data, len(case.data["c"])
    if "cones" in data:  # only the nonnegative entries, which come first
        count = data["cones"][0][1]
        index = np.r_[:n, draw.repeats(count)[count:]]
        data["cones"] = [*data["cones"], ("nonneg", len(index) - n)]
    else:
        index = draw.repeats(n)
    data["c"], data["A"] = data["c"][index], data["A"][:, index]
    if "Q" in data:
        data["Q"] = data["Q"][np.ix_(index, index)]
    if "bounds" in data:
        data["bounds"] = tuple((side / np.bincount(index))[index] for side in data["bounds"])
    case.inverses.append(add_up_copies(index))


def scale_rows(case, draw):
    factors = draw.factors(len(case.data["A"]))
    case.multiply(factors[:, None], "A")
    case.multiply(factors, "lower", "upper")


def cone_factors(draw, kind, size):
    """A scaling that maps the cone onto itself."""
    if kind == "psd":
        roots = draw.factors(size, power=2)
        return np.outer(roots, roots).ravel()
    return draw.factors(size) if kind == "nonneg" else np.full(size, draw.factor())


def scale_columns(case, draw):
    data = case.data
    cones = data.get("cones", [("nonneg", len(data["c"]))])
    factors = np.concatenate([cone_factors(draw, *cone) for cone in cones])
    case.multiply(factors, "c", "A")
    case.multiply(np.outer(factors, factors), "Q")
    if "bounds" in data:
        data["bounds"] = tuple(side / factors for side in data["bounds"])
    case.inverses.append(lambda x: x * factors)


def scale_costs(case, draw):
    case.multiply(draw.factor(), "c", "Q")


TRANSFORMATIONS = {
    "offsets": add_offsets,
    "inactive": add_inactive_entry,
    "repeat_rows": repeat_rows,
    "repeat_columns": repeat_columns,
    "rows": scale_rows,
    "columns": scale_columns,
    "costs": scale_costs,
}

MODELS = {
    "lp": Model(partial(program, False), TRANSFORMATIONS),
    "qp": Model(partial(program, True), TRANSFORMATIONS),
    "socp": Model(partial(conic, ("soc", "soc")), TRANSFORMATIONS),
    "sdp": Model(partial(conic, ("psd",)), TRANSFORMATIONS),
}
