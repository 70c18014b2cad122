"""Transformations of a regression. Each does nothing to a model that cannot absorb it."""

import math

import numpy as np
from planted import HUGE, add_up_copies

from torch_ssn import functional as F

PENALTIES = ("lam", "lam1", "lam2", "lam_group", "lam_l1")


def weigh_rows(case, factors):
    weights = case.data["sample_weight"]
    case.data["sample_weight"] = factors * (
        np.ones(len(case.data["A"])) if weights is None else weights
    )


def take_rows(case, index):
    for name in ("A", "b", "y", "sample_weight"):
        if case.data.get(name) is not None:
            case.data[name] = case.data[name][index]


def with_intercept(case, values, last):
    return np.append(values, last) if "intercept" in case.data else values


def add_offsets(case, draw):
    data = case.data
    if not data.get("intercept"):
        return
    # In each column's own units, which may be planted.
    sizes = abs(data["A"]).max(0)
    shifts = draw.offset(case, "columns", len(sizes)) * sizes * (draw.rng.random(len(sizes)) < 0.5)
    data["A"], lift = data["A"] + shifts, 0.0
    if "b" in data:
        lift = draw.offset(case, "targets")
        data["b"] = data["b"] + lift
    case.inverses.append(lambda x: np.append(x[:-1], x[-1] + shifts @ x[:-1] - lift))


def add_inactive_entry(case, draw):
    data, zero, kinds = case.data, case.facts["zero"], []
    if "groups" in data:
        zero = zero.reshape(-1, 3).all(1)
    if "weights" in data and case.function is not F.slope:
        kinds.append("weight")
    if case.function is F.huber_lasso or data.get("norm") == 1:
        kinds += ["outlier"] * 2
    if "sample_weight" in data and "b" in data:
        kinds.append("dropped row")
    if not kinds:
        return
    kind = draw.rng.choice(kinds)
    draw.note(kind)
    if kind == "weight":
        data["weights"][draw.pick(zero)] = HUGE
    elif kind == "outlier":
        row = draw.pick(case.facts["outliers"])
        data["b"][row] += HUGE * np.sign(case.facts["outliers"][row])
    else:
        m = len(data["b"])
        take_rows(case, np.r_[:m, 0])
        weigh_rows(case, np.arange(m + 1) < m)
        data["b"][m] = HUGE


def repeat_rows(case, draw):
    data, m = case.data, len(case.data["A"])
    if "sample_weight" in data:
        index = draw.repeats(m)
        weigh_rows(case, 1 / np.bincount(index))
    elif case.function is F.basis_pursuit or data.get("norm") == math.inf:
        index = draw.repeats(m)
    else:
        draw.note("all")
        index = np.tile(np.arange(m), 2)
        case.multiply(math.sqrt(2), "rho")
    take_rows(case, index)


def repeat_columns(case, draw):
    data, n = case.data, case.data["A"].shape[1]
    if case.facts["is_separable"]:
        index = draw.repeats(n)
    else:  # every column twice, and the penalty such that halving each entry costs the same
        draw.note("all")
        index = np.arange(n).repeat(2)
        case.multiply(2, "lam2", "k")
    data["A"] = data["A"][:, index]
    if "groups" in data:
        data["groups"], data["weights"] = data["groups"][index], data["weights"] * math.sqrt(2)
    elif "weights" in data:
        data["weights"] = data["weights"][index]
    case.inverses.append(add_up_copies(with_intercept(case, index, n)))


def scale_rows(case, draw):
    data, m = case.data, len(case.data["A"])
    if "y" in data:
        return
    has_weights = "sample_weight" in data and "delta" not in data and not data["intercept"]
    if has_weights or case.function is F.basis_pursuit:
        factors = draw.factors(m)
        data["A"], data["b"] = data["A"] * factors[:, None], data["b"] * factors
        if has_weights:
            weigh_rows(case, factors**-2)
        return
    factor = draw.factor()
    case.multiply(factor, "A", "b", "delta", "rho")
    case.multiply(factor if case.function is F.sqrt_lasso else factor**2, *PENALTIES)
    units = with_intercept(case, np.ones(data["A"].shape[1]), factor)
    case.inverses.append(lambda x: x / units)


def scale_columns(case, draw):
    factors = draw.factors(case.data["A"].shape[1])
    case.multiply(factors, "A", "weights")
    case.inverses.append(lambda x: x * with_intercept(case, factors, 1))


def scale_targets(case, draw):
    """x changes its units with them."""
    if "b" not in case.data:
        return
    factor = draw.factor()
    case.multiply(factor, "b", "delta", "rho", "radius")
    if case.function is not F.sqrt_lasso:
        case.multiply(factor, *(("lam1",) if case.function is F.elastic_net else PENALTIES))
    case.inverses.append(lambda x: x / factor)


def scale_costs(case, draw):
    if "sample_weight" in case.data:
        factor = draw.factor()
        weigh_rows(case, factor)
        case.multiply(math.sqrt(factor) if case.function is F.sqrt_lasso else factor, *PENALTIES)
    elif "weights" in case.data:
        case.multiply(draw.factor(), "weights")


ALL = {
    "offsets": add_offsets,
    "inactive": add_inactive_entry,
    "repeat_rows": repeat_rows,
    "repeat_columns": repeat_columns,
    "rows": scale_rows,
    "columns": scale_columns,
    "targets": scale_targets,
    "costs": scale_costs,
}
