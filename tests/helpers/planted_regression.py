"""Regressions with a planted answer.

x is optimal if Aᵀr = g, where −r is a subgradient of the loss and g one of the penalty. A penalty
below draws x and g, a loss draws r and the residual, and A is then bent to meet that equation.
"""

import math
from functools import partial

import numpy as np
import planted_regression_changes as changes
from planted import (
    MARGIN,
    Case,
    Draw,
    Model,
    direction_or_inside,
    is_injective,
    sign_or_inside,
    signed,
    some,
)
from scipy.optimize import brentq
from scipy.special import expit

from torch_ssn import atoms
from torch_ssn import functional as F

# Penalties: from a sparse x and the columns' units to (x, g, the penalty's inputs). Entries that
# tie take the value of the one in the largest units, so that no column swamps the others in Ax.


def l1(rng, x, units):
    weights = rng.uniform(0.5, 1.5, len(x))
    return x, weights * sign_or_inside(rng, x), {"lam": 1.0, "weights": weights}


def plain_l1(rng, x, units):
    return x, sign_or_inside(rng, x), {"radius": abs(x).sum()}


def elastic(rng, x, units):
    x, g, inputs = l1(rng, x, units)
    ridge = 0.5 / abs(x).max()
    return x, g + ridge * x, {"lam1": 1.0, "lam2": ridge, "weights": inputs["weights"]}


def group(rng, x, units):
    groups = np.arange(len(x)) // 3
    x = np.where(groups == groups[x == 0][0], 0, x)  # at least one whole group is zero
    weights = rng.uniform(0.5, 1.5, groups[-1] + 1)
    g = weights[groups] * direction_or_inside(rng, x.reshape(-1, 3)).ravel()
    return x, g, {"lam": 1.0, "groups": groups, "weights": weights}


def sparse_group(rng, x, units):
    x, g, inputs = group(rng, x, units)
    inputs |= {"lam_group": inputs.pop("lam"), "lam_l1": 0.5}
    return x, g + 0.5 * sign_or_inside(rng, x), inputs


def fused(rng, x, units):
    runs = np.cumsum(rng.random(len(x)) < 0.5)
    x = np.array([x[runs == run][units[runs == run].argmax()] for run in runs])
    jumps = np.r_[0, sign_or_inside(rng, np.diff(x)), 0]
    return x, 0.5 * sign_or_inside(rng, x) - np.diff(jumps), {"lam1": 0.5, "lam2": 1.0}


def sorted_l1(rng, x, units, weights=None):
    if weights is None:
        weights = np.sort(rng.uniform(0.3, 1.5, len(x)))[::-1].copy()
    pair = np.flatnonzero(x)[:2]
    x[pair] = np.sign(x[pair]) * abs(x[pair[units[pair].argmax()]])
    shares = weights[np.argsort(np.argsort(-abs(x)))]
    shares[pair] = shares[pair].mean()
    shares[x == 0] = shares[x == 0].mean()
    return x, shares * sign_or_inside(rng, x), {"lam": 1.0, "weights": weights}


def top_k(rng, x, units):
    k = int(rng.integers(np.count_nonzero(x) + 1, len(x) + 1))
    if len(x) <= 9:  # tall, so the entries that go unpenalised are still determined
        k = int(rng.integers(1, len(x)))
    x, g, _ = sorted_l1(rng, x, units, 1.0 * (np.arange(len(x)) < k))
    return x, g, {"lam": 1.0, "k": k}


# Losses: from m rows and k nonzeros to (r, b − Ax, the rows that determine x, the loss's inputs).


def squared(rng, m, k):
    r = rng.normal(size=m)
    r = (r - r.mean()) / np.linalg.norm(r - r.mean())  # an intercept needs Σr = 0
    return r, r, np.ones(m, bool), {}


def root(rng, m, k):
    r, _, rows, _ = squared(rng, m, k)
    return r, rng.uniform(0.3, 1) * r, rows, {}


def huber(rng, m, k):
    delta = 1.5 / math.sqrt(m)
    inliers = rng.uniform(-1, 1, m - 4)
    inliers -= inliers.mean()
    r = delta * np.r_[1, -1, 1, -1, MARGIN * inliers / abs(inliers).max()]
    rows = np.arange(m) >= 4
    return r, np.where(rows, r, r * rng.uniform(2, 10, m)), rows, {"delta": delta}


def equality(rng, m, k):
    r, _, rows, _ = squared(rng, m, k)
    return r, 0 * r, rows, {}


def two_norm_ball(rng, m, k):
    r, residual, rows, _ = root(rng, m, k)
    return r, residual, rows, {"rho": np.linalg.norm(residual)}


def max_norm_ball(rng, m, k):
    rows = some(rng, m, k)
    r = rows * signed(rng, m) / math.sqrt(k)
    return r, 0.2 * sign_or_inside(rng, r), rows, {"rho": 0.2, "norm": math.inf}


def absolute(rng, m, k):
    rows = some(rng, m, k - 1)  # these are fitted exactly, and the ball is the last equation
    residual = ~rows * signed(rng, m)
    return sign_or_inside(rng, residual) / math.sqrt(m), residual, rows, {"norm": 1}


def random_design(rng, m, n):
    return rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7) / math.sqrt(0.7 * m)


def bend(A, r, g, movable):
    """The nearest matrix with Aᵀr = g that differs from A only where `movable`."""
    along = movable * r[:, None]
    return A + along * (g - r @ A) / (r @ along)


def regression(function, penalty, loss, rng, plan):
    has_options = function not in (F.basis_pursuit, F.l1_ball_regression, bpdn)
    # Only a weighted ℓ1 norm can absorb unequal columns. For the others they are planted, on a
    # tall matrix, since the penalty is then too weak on the large columns to pick an answer.
    is_uneven = penalty is not l1 and plan.has("columns")
    is_wide = (rng.random() < 0.4 and not is_uneven) or loss is equality
    m, n = (int(rng.integers(16, 22)), 27) if is_wide else (int(rng.integers(20, 40)), 9)
    units = Draw(plan, "columns").factors(n) if is_uneven else np.ones(n)
    count = n if is_uneven and loss is absolute else rng.integers(3, 7)
    x, g, inputs = penalty(rng, signed(rng, n) * some(rng, n, count) / units, units)
    if abs(x * units).max() < 0.5:
        return None
    level = rng.uniform(0.2, 0.6) / abs(g / units).max()
    g = level * g / units
    inputs = {k: v * level if k.startswith("lam") else v for k, v in inputs.items()}
    if not has_options:
        inputs.pop("lam", None)

    r, residual, rows, loss_inputs = loss(rng, m, np.count_nonzero(x))
    A = random_design(rng, m, n)
    A = bend(A, r, g, (A != 0) | (abs(r) >= np.sort(abs(r))[-2])[:, None])
    intercept = has_options and (rng.random() < 0.3 or plan.has("offsets"))
    free = (x != 0) | is_uneven | (penalty is top_k and not is_wide)
    if "groups" in inputs:
        free |= np.isin(inputs["groups"], inputs["groups"][free])
    system = A[rows][:, free]
    if loss in (absolute, max_norm_ball):
        system = system * math.sqrt(m / rows.sum())
    if loss is absolute:
        system = np.vstack([system, g[free] / np.linalg.norm(g[free])])
    if intercept:
        system = np.c_[system, np.ones(rows.sum()) / math.sqrt(m)]
    if loss in (root, two_norm_ball):  # a norm has no curvature along its argument
        system = np.c_[system, r]
    if not is_injective(system):
        return None

    constant = intercept * signed(rng)
    data = {"A": A * units, "b": A @ (x * units) + constant + residual, **inputs, **loss_inputs}
    case = Case(function, data, x * units, {"zero": x == 0, "outliers": residual * ~rows})
    case.facts["is_separable"] = penalty in (l1, plain_l1)
    if has_options:
        data |= {"intercept": intercept, "sample_weight": None}
        case.answer, units = np.append(case.answer, constant), np.append(units, 1)
    case.inverses.append(lambda x: x * units)
    return case


def logistic(rng, plan):
    m, n = int(rng.integers(30, 60)), 9
    x, g, inputs = l1(rng, signed(rng, n) * some(rng, n, rng.integers(3, 7)), None)
    A = random_design(rng, m, n) * math.sqrt(m) / 2
    scores = A @ x
    y = np.where(scores + 0.5 * rng.normal(size=m) > 0, 1, -1)
    intercept = rng.random() < 0.3 or plan.has("offsets")

    def pull(constant):
        return y * expit(-y * (scores + constant))

    constant = brentq(lambda t: pull(t).sum(), -30, 30, xtol=1e-15) if intercept else 0.0
    r = pull(constant)
    lam = r @ scores / (g @ x)  # with this lam, bending whole columns leaves the scores alone
    A = bend(A, r, lam * g, (A != 0) | (x != 0))
    curved = np.sqrt(abs(r) * (1 - abs(r)))[:, None] * np.c_[A[:, x != 0], np.ones(m)]
    if lam < 0.2 or not is_injective(curved, 0.5):
        return None
    data = {"A": A, "y": y, **inputs, "lam": lam, "intercept": intercept, "sample_weight": None}
    facts = {"zero": x == 0, "is_separable": True}
    return Case(F.logistic_lasso, data, np.append(x, constant), facts)


def bpdn(A, b, rho, weights, **options):
    """With the weights as plain data, so that the transformations can reach them."""
    return F.bpdn(A, b, rho, penalty=atoms.L1(1.0, weights), **options)


def model(function, penalty, loss):
    transformations = dict(changes.ALL)
    if penalty is not l1:
        del transformations["columns"]  # planted instead
    return Model(partial(regression, function, penalty, loss), transformations)


MODELS = {
    "lasso": model(F.lasso, l1, squared),
    "elastic_net": model(F.elastic_net, elastic, squared),
    "group_lasso": model(F.group_lasso, group, squared),
    "sparse_group_lasso": model(F.sparse_group_lasso, sparse_group, squared),
    "fused_lasso": model(F.fused_lasso, fused, squared),
    "slope": model(F.slope, sorted_l1, squared),
    "topk_lasso": model(F.topk_lasso, top_k, squared),
    "sqrt_lasso": model(F.sqrt_lasso, l1, root),
    "logistic_lasso": Model(logistic, changes.ALL),
    "huber_lasso": model(F.huber_lasso, l1, huber),
    "basis_pursuit": model(F.basis_pursuit, l1, equality),
    "bpdn": model(bpdn, l1, two_norm_ball),
    "bpdn_inf": model(bpdn, l1, max_norm_ball),
    "l1_ball": model(F.l1_ball_regression, plain_l1, root),
    "l1_ball_1": model(F.l1_ball_regression, plain_l1, absolute),
}
