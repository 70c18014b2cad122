"""Matrix, tensor, graph and image models with a planted answer, and their transformations."""

import math
from functools import partial

import numpy as np
import scipy.linalg
from planted import (
    HUGE,
    MARGIN,
    Case,
    Model,
    direction_or_inside,
    is_injective,
    sign_or_inside,
    signed,
    some,
)

from torch_ssn import functional as F


def symmetric(matrix):
    return np.triu(matrix) + np.triu(matrix, 1).T


def sparse_pca(rng, plan):
    """X projects on the leading eigenvectors of S less the penalty's subgradient."""
    n, rank = int(rng.integers(6, 12)), int(rng.integers(1, 4))
    if rank == 1 and rng.random() < 0.4:
        n = 100  # large enough for a working set
    V = signed(rng, (n, rank))
    V[:5], V[5:] = np.linalg.qr(V[:5])[0], 0
    V = rng.permutation(V)
    rest = scipy.linalg.null_space(V.T) @ np.linalg.qr(rng.normal(size=(n - rank,) * 2))[0]
    X, weights = V @ V.T, symmetric(rng.uniform(0.5, 1.5, (n, n)))
    S = (V * rng.uniform(2, 3, rank)) @ V.T + (rest * rng.random(n - rank)) @ rest.T
    S = symmetric(S + 0.1 * weights * sign_or_inside(rng, X))
    data = {"S": S, "lam": 0.1, "rank": rank, "weights": weights}
    return Case(F.sparse_pca, data, X, {"inactive": X == 0})


def graphical_lasso(rng, plan):
    """X⁻¹ − S is the penalty's subgradient."""
    n = int(rng.integers(4, 10))
    X = symmetric(signed(rng, (n, n)) * (rng.random((n, n)) < 0.3)) * (1 - np.eye(n)) / 3
    X += np.eye(n) * (0.5 - np.linalg.eigvalsh(X)[0])
    weights = symmetric(rng.uniform(0.5, 1.5, (n, n)))
    S = symmetric(np.linalg.inv(X) - 0.1 * weights * sign_or_inside(rng, X) * (1 - np.eye(n)))
    data = {"S": S, "lam": 0.1, "weights": weights}
    return None if X.all() else Case(F.graphical_lasso, data, X, {"inactive": X == 0})


def low_rank(rng, shape, rank):
    """A tensor X of that tubal rank, a subgradient of its norm, and a basis of its tangent space.

    A matrix is a tensor with one slice. Returns None if a singular value is too near 0.
    """

    def slices(tensor):
        return np.moveaxis(np.fft.fft(tensor), -1, -3)

    def joined(matrices):
        return np.fft.ifft(np.moveaxis(matrices, -3, -1)).real

    left, right = (slices(signed(rng, (size, rank, shape[2]))) for size in shape[:2])
    U, values, Vh = np.linalg.svd(left @ right.swapaxes(1, 2), full_matrices=False)
    U, Vh, X = U[..., :rank], Vh[:, :rank], joined(left @ right.swapaxes(1, 2))
    if values[:, :rank].min() < 0.1 * values.max():
        return None

    def normal(tensor):
        part = slices(tensor)
        part = part - U @ U.conj().swapaxes(1, 2) @ part
        return joined(part - part @ Vh.conj().swapaxes(1, 2) @ Vh)

    def spectral_norm(tensor):
        return np.linalg.svd(slices(normal(tensor)))[1].max()

    projector = normal(np.eye(X.size).reshape(-1, *shape)).reshape(X.size, -1)
    noise = normal(rng.normal(size=shape))
    G = joined(U @ Vh) + 0.3 * noise / spectral_norm(noise)
    return X / abs(X).max(), G, scipy.linalg.null_space(projector, 1e-8), spectral_norm


def completion(is_tensor, rng, plan):
    """The misfit is lam times a subgradient that is zero on the missing entries."""
    shape = (int(rng.integers(6, 9)), 6, int(rng.integers(2, 5)) if is_tensor else 1)
    if (found := low_rank(rng, shape, rng.integers(1, 3))) is None:
        return None
    X, G, tangent, spectral_norm = found
    seen = ~some(rng, X.size, X.size // 7)
    if not is_injective(tangent[seen], 0.4):
        return None
    # Clear the missing entries, and restore the tangent part from the others.
    wanted, G = tangent.T @ G.ravel(), G.ravel() * seen
    G[seen] += np.linalg.lstsq(tangent[seen].T, wanted - tangent.T @ G, rcond=None)[0]
    G, mask = G.reshape(shape), 1.0 * seen.reshape(shape)
    if spectral_norm(G) > MARGIN:
        return None
    M = (X + 0.3 * G) * mask
    if is_tensor:
        return Case(F.tensor_completion, {"T": M, "mask": mask, "lam": 0.3}, X)
    return Case(F.matrix_completion, {"M": M[..., 0], "mask": mask[..., 0], "lam": 0.3}, X[..., 0])


def robust_pca(rng, plan):
    """The weights are the subgradient's size on the outliers, and exceed it elsewhere."""
    shape = (int(rng.integers(7, 11)), 7, 1)
    if (found := low_rank(rng, shape, rng.integers(1, 3))) is None:
        return None
    L, G, tangent = found[0][..., 0], found[1][..., 0], found[2]
    outliers = (rng.random(L.shape) < 0.15) & (abs(G) > 0.1)
    if not (outliers.any() and is_injective(tangent[~outliers.ravel()], 0.4)):
        return None
    errors = outliers * np.sign(G) * rng.uniform(0.5, 2, L.shape)
    weights = np.where(outliers, abs(G), abs(G).max() / MARGIN)
    data = {"D": L + errors, "lam": 1.0, "weights": weights}
    return Case(F.robust_pca, data, L, {"inactive": ~outliers, "outliers": errors})


def convex_clustering(rng, plan):
    """Each point is its centroid plus the pulls along its edges."""
    n, d, q = int(rng.integers(8, 16)), int(rng.integers(2, 4)), (1, 2, math.inf)[rng.integers(3)]
    X = rng.normal(size=(3, d))[rng.integers(3, size=n)]
    edges = np.argwhere(np.triu(rng.random((n, n)) < 0.35, 1))
    D = np.eye(n)[edges[:, 0]] - np.eye(n)[edges[:, 1]]
    gaps, weights = D @ X, rng.uniform(0.5, 1.5, len(edges))
    fused = ~gaps.any(1)
    pulls = (direction_or_inside if q == 2 else sign_or_inside)(rng, gaps)
    if q == math.inf:
        pulls *= np.where(fused[:, None], 1 / d, abs(gaps) == abs(gaps).max(1, keepdims=True))
    points = X + 0.2 * D.T @ (weights[:, None] * pulls)
    data = {"points": points, "edges": edges, "gamma": 0.2, "weights": weights, "q": q}
    return Case(F.convex_clustering, data, X, {"inactive": fused}) if fused.any() else None


def total_variation(has_operator, rng, plan):
    """An image of rectangles, with opᵀ(b − op u) the penalty's subgradient."""
    (h, w), isotropic = rng.integers(4, 9, 2).tolist(), bool(rng.integers(2))
    u = signed(rng, (3, 3))[np.ix_(*(np.sort(rng.integers(3, size=size)) for size in (h, w)))]
    basis = np.eye(h * w).reshape(-1, h, w)
    down, across = (
        np.diff(basis, 1, 1, append=basis[:, -1:]),
        np.diff(basis, append=basis[..., -1:]),
    )
    D = np.stack([down, across], -1)
    gaps, weights = np.tensordot(u.ravel(), D, 1), rng.uniform(0.5, 1.5, (h, w))
    pulls = (direction_or_inside if isotropic else sign_or_inside)(rng, gaps)
    g = 0.2 * np.tensordot(D, weights[..., None] * pulls, 3)
    data = {"b": u + g.reshape(h, w), "lam": 0.2, "weights": weights, "isotropic": isotropic}
    if has_operator:
        size = (h * w + 10, h * w)
        op = np.eye(*size) + 0.2 * rng.normal(size=size) * (rng.random(size) < 3 / (h * w))
        if not is_injective(op, 0.4):
            return None
        data |= {"op": op, "b": op @ u.ravel() + np.linalg.pinv(op.T) @ g, "shape": (h, w)}
    return Case(F.tv_restore, data, u, {"inactive": ~gaps.any(-1)})


def add_offset(case, draw):
    data = case.data
    if "S" in data:  # the trace of X is fixed
        data["S"] = data["S"] + draw.offset(case, "diagonal", removable=False) * np.eye(
            len(data["S"])
        )
        return
    name = "points" if "points" in data else "b"
    shift = draw.offset(case, name, data[name].shape[1:] if name == "points" else ())
    data[name] = data[name] + shift
    case.inverses.append(lambda x: x - shift)


def add_inactive_entry(case, draw):
    data, facts = case.data, case.facts
    kinds = ["weight" if "weights" in data else "missing entry"]
    kinds += ["outlier"] * ("D" in data) + ["bound"] * ("T" in data or "b" in data)
    kind = draw.rng.choice(kinds)
    draw.note(kind)
    if kind == "weight":
        entry = draw.pick(facts["inactive"])
        data["weights"][entry] = HUGE
        if "S" in data:
            data["weights"][entry[::-1]] = HUGE
    elif kind == "missing entry":
        data["T" if "T" in data else "M"][draw.pick(data["mask"] == 0)] = HUGE
    elif kind == "outlier":
        entry = draw.pick(facts["outliers"])
        data["D"][entry] = HUGE * np.sign(facts["outliers"][entry])
    else:
        data |= {"bound": HUGE} if "T" in data else {"bounds": (-HUGE, HUGE)}


def repeat_all(axis, case, draw):
    """Two copies of a matrix have twice its loss, and √2 times its nuclear norm."""
    draw.note("all")
    for name in case.data.keys() & {"M", "T", "D", "mask", "weights"}:
        case.data[name] = np.concatenate([case.data[name]] * 2, axis)
    case.multiply(math.sqrt(0.5 if "D" in case.data else 2), "lam")
    case.answer = np.concatenate([case.answer] * 2, axis)


def repeat_edges(case, draw):
    data = case.data
    index = draw.repeats(len(data["edges"]))
    data["edges"] = data["edges"][index]
    data["weights"] = (data["weights"] / np.bincount(index))[index]


def scale_targets(case, draw):
    """x changes its units with them."""
    data, factor = case.data, draw.factor()
    case.multiply(factor, "M", "T", "D", "points", "b", "bound")
    if "D" not in data:
        case.multiply(factor, "lam", "gamma")
    if "bounds" in data:
        data["bounds"] = tuple(factor * side for side in data["bounds"])
    case.inverses.append(lambda x: x / factor)


def scale_misfit(case, draw):
    factor = draw.factor()
    case.multiply(factor, "mask", "op", "b")
    case.multiply(factor**2, "lam")


def scale_weights(case, draw):
    """Only their product with the penalty's level matters."""
    factor = draw.factor()
    case.multiply(factor, "weights")
    case.multiply(1 / factor, "lam", "gamma")


def scale_costs(case, draw):
    case.multiply(draw.factor(), "S", "lam")


def scale_variables(case, draw):
    factors = draw.factors(len(case.answer))
    units = np.outer(factors, factors)
    case.multiply(units, "S", "weights")
    case.inverses.append(lambda x: x * units)


INACTIVE = {"inactive": add_inactive_entry}
WEIGHTED = INACTIVE | {"weights": scale_weights}
SHIFTED = {"offsets": add_offset} | WEIGHTED
TARGETS = {"targets": scale_targets}
REPEATS = {"repeat_rows": partial(repeat_all, 0), "repeat_columns": partial(repeat_all, 1)}
COMPLETION = INACTIVE | REPEATS | TARGETS | {"rows": scale_misfit}

MODELS = {
    "sparse_pca": Model(sparse_pca, SHIFTED | {"costs": scale_costs}),
    "graphical_lasso": Model(graphical_lasso, WEIGHTED | {"columns": scale_variables}),
    "matrix_completion": Model(partial(completion, False), COMPLETION),
    "tensor_completion": Model(partial(completion, True), COMPLETION),
    "robust_pca": Model(robust_pca, WEIGHTED | REPEATS | TARGETS),
    "convex_clustering": Model(
        convex_clustering, SHIFTED | TARGETS | {"repeat_rows": repeat_edges}
    ),
    "tv_denoise": Model(partial(total_variation, False), SHIFTED | TARGETS),
    "tv_inverse": Model(
        partial(total_variation, True), WEIGHTED | TARGETS | {"rows": scale_misfit}
    ),
}
