"""Data as users have it, unscaled and with default settings: SOLVED must mean right.

A solve that is not SOLVED warns, which fails its test. Where no value is given, the reference comes
from a closed form or from another solver on a well-scaled problem with the same answer.
"""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import brentq
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures
from support import close, minimum, tensor

import torch_ssn as ssn
from torch_ssn import Status, atoms
from torch_ssn import functional as F


def on_simplex(c):
    return {"c": c, "A": np.ones((1, c.shape[-1])), "lower": 1, "upper": 1, "bounds": (0, None)}


def sparsemax(logits):
    ranked = logits.sort(descending=True).values
    levels = (ranked.cumsum(-1) - 1) / torch.arange(1, logits.shape[-1] + 1)
    return (logits - levels.amax(-1, keepdim=True)).relu()


def marginals(m, n):
    """The rows that sum a flattened m × n plan across and down."""
    return np.r_[np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))]


def transport(costs, supply, demand):
    plan = cp.Variable(costs.shape, nonneg=True)
    minimum(cp.vdot(costs, plan), [plan.sum(1) == supply, plan.sum(0) == demand])
    return plan.value


def noisy_plane(m=60, n=3):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n))
    return A, A @ np.resize([2, -1, 0.5], n) + 1 + 0.3 * rng.normal(size=m)


# One large entry must not hide the others.


def test_masked_logit():
    close(F.qp(np.eye(3), **on_simplex(tensor([-0.5, -0.1, 1e9]))).x, [0.7, 0.3, 0])


def test_masked_logit_at_a_vertex_has_no_gradient():
    c = tensor([-1, 0.2, 1e6], grad=True)
    x = F.qp(np.eye(3), **on_simplex(c)).x
    x[0].backward()
    close(x, [1, 0, 0])
    close(c.grad, [0, 0, 0])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("n, mask", [(12, -1e9), (100, -1e9), (12, -1e15)])
def test_batch_with_most_logits_masked(n, mask, dtype):
    rng = np.random.default_rng(n)
    masked = torch.tensor(np.arange(n) >= rng.integers(1, n // 3 + 1, (16, 1)))
    logits = torch.tensor(rng.normal(size=(16, n)), dtype=dtype, requires_grad=True)
    x = F.qp(torch.eye(n, dtype=dtype), **on_simplex(-logits.masked_fill(masked, mask))).x
    right = sparsemax(logits.double().masked_fill(masked, -100))
    close(x, right)
    probe = tensor(rng.normal(size=(16, n)))
    close(*(torch.autograd.grad((probe * each).sum(), logits)[0] for each in (x, right)))


def test_forbidden_choice():
    close(F.lp(**on_simplex(tensor([1, 2, 1e15]))).x, [1, 0, 0])


@pytest.mark.parametrize("price", [1e9, 1e15])
def test_forbidden_arcs(price):
    rng = np.random.default_rng(1)
    costs, forbidden = rng.random((6, 6)), rng.random((6, 6)) < 0.4
    supply, demand = rng.dirichlet(np.full(6, 20), 2)
    right = transport(np.where(forbidden, 100, costs), supply, demand)
    close(right[forbidden], 0)  # so a higher price changes nothing
    sides = np.r_[supply, demand]
    c = np.where(forbidden, price, costs).ravel()
    close(F.lp(c, marginals(6, 6), sides, sides, bounds=(0, None)).x, right.ravel())


def test_exact_penalty():
    """Project (2, 1) on x₁ + x₂ ≤ 1, with a slack that is too expensive to use."""
    bounds = ([-math.inf, -math.inf, 0], None)
    solution = F.qp(np.diag([1.0, 1, 0]), [-2, -1, 1e10], [[1, 1, -1]], upper=1, bounds=bounds)
    close(solution.x, [1, 0, 0])


@pytest.mark.parametrize("shift", [20, 40, 300])
def test_large_shift(shift):
    term = ssn.Term(atoms.Exp(), np.ones((2, 1)), shift=tensor([0, shift]))
    close(ssn.solve(ssn.Problem(1, c=tensor([-0.05]), terms=[term])).x, [math.log(0.05)])


@pytest.mark.parametrize("m, n, blur", [(4, 5, 0.1), (12, 10, 0.02), (20, 20, 0.01)])
def test_entropic_transport(m, n, blur):
    """Its dual: min Σ exp(uᵢ + vⱼ − Cᵢⱼ/blur) − ⟨supply, u⟩ − ⟨demand, v⟩."""
    rng = np.random.default_rng(m)
    costs = np.square(rng.random((m, 1, 2)) - rng.random((n, 2))).sum(-1) / blur
    supply, demand = rng.dirichlet(np.full(m, 5)), rng.dirichlet(np.full(n, 5))
    kernel, v = np.exp(-costs), np.ones(n)
    for _ in range(3000):  # Sinkhorn
        u = supply / (kernel @ v)
        v = demand / (u @ kernel)
    right = u[:, None] * kernel * v
    close(right.sum(1), supply, 1e-10)

    sums = marginals(m, n).T
    term = ssn.Term(atoms.Exp(), sums, shift=costs.ravel())
    solution = ssn.solve(ssn.Problem(m + n, c=-np.r_[supply, demand], terms=[term]))
    close(np.exp(sums @ solution.x.numpy() - costs.ravel()), right.ravel())
    close(solution.duals[0], right.ravel())


@pytest.mark.parametrize("m, n, outliers", [(60, 3, [1e12]), (200, 20, [1e9, -1e15, 1e12])])
def test_outliers_under_huber_loss(m, n, outliers):
    A, b = noisy_plane(m, n)
    b[: len(outliers)] = 100 * np.sign(outliers)
    x, intercept = cp.Variable(n), cp.Variable()
    minimum(cp.sum(cp.huber(A @ x + intercept - b, 0.2)) / 2 + cp.norm1(x))
    b[: len(outliers)] = outliers
    solution = F.huber_lasso(A, b, 1, 0.2, intercept=True)
    close(solution.x, x.value)
    close(solution.intercept, intercept.value)


@pytest.mark.parametrize("radius", [2, 10])
def test_outlier_under_absolute_loss(radius):
    A, b = noisy_plane()
    b[0], x = 100, cp.Variable(3)
    minimum(cp.norm1(A @ x - b), [cp.norm1(x) <= radius])
    b[0] = 1e12
    close(F.l1_ball_regression(A, b, radius, norm=1).x, x.value)


def test_outlier_in_robust_pca():
    rng = np.random.default_rng(0)
    L = np.outer(*rng.uniform(1, 2, (2, 15)))
    D = L.copy()
    D[3, 4] = 1e12
    close(F.robust_pca(D).x, L, 1e-4)


def test_huge_weight_flattens_an_image():
    close(F.tv_restore([[1, 2], [3, 6]], 1e13).x, np.full((2, 2), 3))


@pytest.mark.parametrize("model", ["tv", "isotropic tv", "clustering", "fused"])
def test_huge_weight_gives_the_mean(model):
    data = np.random.default_rng(0).random((12, 12))
    if model == "clustering":
        chain = np.c_[:11, 1:12]
        close(F.convex_clustering(data, chain, 1e13).x, np.tile(data.mean(0), (12, 1)))
    elif model == "fused":
        close(F.fused_lasso(np.eye(12), data[0], 0, 1e13).x, np.full(12, data[0].mean()))
    else:
        close(F.tv_restore(data, 1e13, isotropic=model != "tv").x, np.full((12, 12), data.mean()))


@pytest.mark.parametrize("lower, top", [(-1e15, None), (-1e10, None), (None, 1e15), (-1e18, 1e12)])
def test_huge_side_for_none_with_smoothing(lower, top):
    # With the multiplier ν of the row, x₁ = μ/(ν − 1), x₂ = μ/(ν − 2) and the slack is μ/ν.
    nu = brentq(lambda nu: 0.1 / (nu - 1) + 0.1 / (nu - 2) + 0.1 / nu - 1, 2.01, 3)
    solution = F.lp([-1, -2], [[1, 1]], lower, 1, bounds=(0, top), smoothing=0.1)
    close(solution.x, [0.1 / (nu - 1), 0.1 / (nu - 2)])


# Rounding to float32 must not make a problem infeasible.


def test_float32_marginals():
    sides = torch.tensor([0.1, 0.9, 0.5, 0.5], dtype=torch.float32)
    A, c = torch.tensor(marginals(2, 2)).float(), torch.tensor([0.0, 1, 1, 0])
    close(F.lp(c, A, sides, sides, bounds=(0, None)).x, [0.1, 0, 0.4, 0.5])


def test_batch_of_float32_softmax_marginals():
    rng = np.random.default_rng(0)
    costs, logits = rng.random((8, 5, 5)), tensor(rng.normal(size=(8, 2, 5)))
    right = [transport(C, *pair.numpy()) for C, pair in zip(costs, logits.softmax(-1))]
    sides, c = logits.float().softmax(-1).flatten(1), tensor(costs).float().flatten(1)
    solution = F.lp(c, tensor(marginals(5, 5)).float(), sides, sides, bounds=(0, None))
    close(solution.x.view(8, 5, 5), np.array(right))


def test_float32_targets_of_a_tall_basis_pursuit():
    A, x = tensor(noisy_plane(20, 6)[0]).float(), torch.tensor([0.3, 0, 0, -1.7, 0, 0.1])
    close(F.basis_pursuit(A, A @ x).x, x)


# Among the fits of dependent columns, a tiny penalty must still choose.


@pytest.mark.parametrize("lam", [1e-8, 1e-10])
def test_dependent_columns(lam):
    close(F.lasso([[1, 0, 1], [0, 1, 1]], [1, 1], lam).x, [0, 0, 1])


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("prices", [[1e5, 2e5, 4e5], [3e6, 1e5, 9e5, 2.5e5, 7e6, 4e5, 1.2e6]])
def test_one_hot_prices(prices, layout):
    """The intercept is the median price, and each difference from it shrinks by lam/10."""
    A, differences = np.tile(np.eye(len(prices)), (10, 1)), np.array(prices) - np.median(prices)
    solution = F.lasso(layout(A), A @ prices, 0.1, intercept=True)
    close(solution.x, differences - 0.01 * np.sign(differences), 1e-6)
    close(solution.intercept, np.median(prices), 1e-6)


def test_dependent_groups():
    """The third group is the sum of the others, so it makes the same fit at half the penalty."""
    A = np.kron([[1, 0, 1], [0, 1, 1]], np.eye(2))
    close(F.group_lasso(A, [3, 4, 3, 4], 1e-8, [0, 0, 1, 1, 2, 2]).x, [0, 0, 0, 0, 3, 4])


# A column far from 0, beside an intercept.


@pytest.mark.parametrize("layout", ["to_dense", "to_sparse_csr"])
def test_timestamp_column(layout):
    A = tensor(np.c_[1.7e9 + np.arange(6), [1, 0, 0, 1, 0, 1]])
    solution = F.lasso(getattr(A, layout)(), [3, 1, 2, 6, 4, 8], 0.1, intercept=True)
    close(solution.x, [0.99615, 2.93462])


LOSSES = {
    "lasso": (F.lasso, {}, lambda fit, b: cp.sum_squares(fit - b) / 2),
    "sqrt": (F.sqrt_lasso, {}, lambda fit, b: cp.norm(fit - b)),
    "huber": (F.huber_lasso, {"delta": 0.2}, lambda fit, b: cp.sum(cp.huber(fit - b, 0.2)) / 2),
    "logistic": (F.logistic_lasso, {}, lambda fit, y: cp.sum(cp.logistic(-cp.multiply(y, fit)))),
}


@pytest.mark.parametrize("name", LOSSES)
def test_timestamp_column_under_other_losses(name):
    function, options, loss = LOSSES[name]
    rng = np.random.default_rng(0)
    A = np.c_[np.arange(80) / 16, rng.random((80, 5)) < 0.3]
    b = A @ [1, 2, -2, 0, 0, 1] - 3 + rng.normal(size=80)
    b = np.sign(b) if name == "logistic" else b
    x, intercept = cp.Variable(6), cp.Variable()
    minimum(loss(A @ x + intercept, b) + 0.2 * cp.norm1(x))
    A[:, 0] += 1.7e9
    solution = function(scipy.sparse.csr_array(A), b, 0.2, **options, intercept=True)
    close(solution.x, x.value, 1e-4)
    close(solution.intercept + 1.7e9 * solution.x[0], intercept.value, 1e-4)


# Columns in very different units.


def test_large_column_in_a_fused_lasso():
    # The first entry is (1e6 + 1)/1e12.
    close(F.fused_lasso(np.diag([1e6, 1, 1]), [1, 3, 5], 0, 1).x * tensor([1e6, 1, 1]), [1, 3, 4])


def test_large_column_in_a_group_lasso():
    x = F.group_lasso(np.diag([1e7, 1, 1]), [1, 3, 4], 1, [0, 0, 0], weights=[1]).x
    close(x * tensor([1e7, 1, 1]), [1, 2.4, 3.2])


GROUPS = [0, 0, 0, 1, 1, 1]
COUPLED = {
    "fused": (lambda A, b: F.fused_lasso(A, b, 2, 5), lambda x: 2 * cp.norm1(x) + 5 * cp.tv(x)),
    "sparse group": (
        lambda A, b: F.sparse_group_lasso(A, b, 5, 2, GROUPS, weights=[1, 1]),
        lambda x: 5 * (cp.norm(x[:3]) + cp.norm(x[3:])) + 2 * cp.norm1(x),
    ),
    "slope": (
        lambda A, b: F.slope(A, b, 2, [3, 2, 2, 1, 1, 1]),
        lambda x: 2 * (cp.norm_inf(x) + cp.sum_largest(cp.abs(x), 3) + cp.norm1(x)),
    ),
    "top k": (lambda A, b: F.topk_lasso(A, b, 5, 2), lambda x: 5 * cp.sum_largest(cp.abs(x), 2)),
}


@pytest.mark.parametrize("name", COUPLED)
def test_large_columns_under_other_coupling_penalties(name):
    function, penalty = COUPLED[name]
    (A, b), units, z = noisy_plane(30, 6), np.array([1e7, 1, 1, 1, 1e4, 1]), cp.Variable(6)
    minimum(cp.sum_squares(A @ z - b) / 2 + penalty(z / units))
    close(function(A * units, b).x.numpy() * units, z.value, 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_absolute_loss_on_badly_scaled_correlated_columns(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(50, 1)) + 0.1 * rng.normal(size=(50, 12))
    units, truth = np.logspace(-3, 5, 12), rng.normal(size=12)
    b, radius = A @ truth + 0.1 * rng.normal(size=50), abs(truth / units).sum() / 2
    z = cp.Variable(12)
    best = minimum(cp.norm1(A @ z - b), [cp.norm1(z / (units * radius)) <= 1])
    x = F.l1_ball_regression(A * units, b, radius, norm=1).x.numpy()
    assert abs(x).sum() <= radius * (1 + 1e-6)
    close(abs(A @ (x * units) - b).sum(), best)
    close(x * units, z.value, 1e-3)


def raw_diabetes(rows):
    """With squares and products, so that the columns' sizes run from 1 to 1e5."""
    features, target = load_diabetes(return_X_y=True, scaled=False)
    return PolynomialFeatures(2, include_bias=False).fit_transform(features[:rows]), target[:rows]


def test_raw_features_in_a_logistic_lasso():
    A, target = raw_diabetes(150)
    y = np.where(target > np.median(target), 1, -1)
    solution = F.logistic_lasso(A, y, 1e-3, intercept=True)
    x, intercept = solution.x.numpy(), float(solution.intercept)
    close(np.logaddexp(0, -y * (A @ x + intercept)).sum() + 1e-3 * abs(x).sum(), 12.169283)
    close(solution.objective, 12.169283)


@pytest.mark.parametrize("name", LOSSES)
def test_raw_features_under_other_losses(name):
    function, options, loss = LOSSES[name]
    A, b = raw_diabetes(300)
    b = np.where(b > np.median(b), 1, -1) if name == "logistic" else b / 100
    standard, z, intercept = (A - A.mean(0)) / A.std(0), cp.Variable(65), cp.Variable()
    best = minimum(loss(standard @ z + intercept, b) + 1e-2 * cp.norm1(z / A.std(0)))
    solution = function(A, b, 1e-2, **options, intercept=True)
    x = solution.x.numpy()
    close(loss(A @ x + float(solution.intercept), b).value + 1e-2 * abs(x).sum(), best)


@pytest.mark.parametrize("n, layout", [(200, np.asarray), (2000, scipy.sparse.csr_array)])
@pytest.mark.parametrize("powers", [(2, 4), (1, 3, 5)])
def test_moment_rows_whose_columns_differ_by_many_orders(powers, n, layout):
    """The least-norm density with given moments, like HUES-MOD of the Maros–Mészáros set."""
    edges = np.linspace(0, 1, n + 1)
    A = np.array([np.diff(edges ** (p + 1)) / (p + 1) for p in powers])
    # x = max(Aᵀν/q, 0) is optimal for any ν. This one leaves the last fifth of x at 0.
    q, nu = np.full(n, 2.0), 1e4 * n * np.r_[1, np.zeros(len(powers) - 2), -1]
    nu[-1] /= 0.8 ** (powers[-1] - powers[0])
    right = (nu @ A / q).clip(0)
    Q = np.diag(q) if layout is np.asarray else scipy.sparse.csr_array(scipy.sparse.diags(q))
    solution = F.qp(Q, np.zeros(n), layout(A), A @ right, A @ right, bounds=(0, None))
    close(solution.objective / (q @ right**2 / 2), 1)
    close(solution.x / right.max(), right / right.max(), 1e-4)


# Points that are easy to miss or to leave unproved.


@pytest.mark.parametrize("factor", [1.01, 2, 100])
@pytest.mark.parametrize("m, n", [(12, 6), (20, 50), (60, 3)])
def test_sqrt_lasso_reaches_zero_by_alm(m, n, factor):
    A, b = noisy_plane(m, n)
    lam = factor * abs(b @ A).max() / np.linalg.norm(b)
    solution = F.sqrt_lasso(A, b, lam, method="alm", tol=1e-10)
    assert solution.solved and not solution.x.any()
    close(solution.duals[0], -b / np.linalg.norm(b))


@pytest.mark.parametrize("seed", range(40))
def test_unbounded_with_singular_Q_is_certified(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(4, 25)
    free = rng.random(n) < 0.5
    ray = np.where(free, rng.normal(size=n), rng.random(n) * (rng.random(n) < 0.7))
    ray[0] = 1
    across = np.eye(n) - np.outer(ray, ray) / (ray @ ray)
    root, A = (rng.normal(size=(rng.integers(1, n // 2 + 1), n)) @ across for _ in range(2))
    c = across @ rng.normal(size=n) - 0.3 * ray / np.linalg.norm(ray)
    upper = A @ rng.random(n)
    equal = rng.random(len(A)) < 0.5
    lower, bounds = np.where(equal, upper, -np.inf), (np.where(free, -np.inf, 0), None)

    solution = F.qp(root.T @ root, c, A, lower, upper, bounds=bounds, on_failure="ignore")
    assert solution.status == Status.UNBOUNDED
    d = solution.x.numpy()
    assert c @ d < -1e-3 and (d[~free] >= -1e-6).all() and (A @ d <= 1e-5).all()
    close(np.r_[root.T @ root, A[equal]] @ d, 0)


@pytest.mark.parametrize("placeholder", [0.5, 1e12])
def test_a_row_of_weight_zero_is_left_out_of_the_square_root_lasso(placeholder):
    A, b = map(torch.as_tensor, noisy_plane(30, 6))
    b[0], weight = placeholder, torch.ones_like(b).index_fill(0, torch.tensor(0), 0.0)
    x = F.sqrt_lasso(A, b, 0.5, sample_weight=weight.requires_grad_(), tol=1e-10).x
    close(x.detach(), F.sqrt_lasso(A[1:], b[1:], 0.5, tol=1e-10).x)
    if placeholder < 1:
        nudged = weight.detach().index_fill(0, torch.tensor(0), 1e-6)
        ahead = F.sqrt_lasso(A, b, 0.5, sample_weight=nudged, tol=1e-12).x
        slope = torch.autograd.grad(x.sum(), weight)[0][0]
        assert float(slope) == pytest.approx(float((ahead - x.detach()).sum()) / 1e-6, rel=1e-3)


@pytest.mark.parametrize("norm", [1, 2])
def test_a_tiny_column_is_not_overlooked_inside_a_large_ball(norm):
    (A, b), units, z = noisy_plane(30, 6), np.array([1e-8, 1, 1, 1, 1, 1]), cp.Variable(6)
    best = minimum(cp.norm(A @ z - b, norm))
    x = F.l1_ball_regression(A * units, b, 1e10, norm=norm).x.numpy()
    close(np.linalg.norm(A @ (x * units) - b, norm), best)


def raw_powers(seed, noise):
    rng = np.random.default_rng(seed)
    u = rng.uniform(0, 100, 80)
    return u[:, None] ** np.arange(1, 6), np.sin(u / 15) + noise * rng.normal(size=80) > 0


@pytest.mark.parametrize("seed", range(8))
def test_logistic_fit_on_raw_powers(seed):
    A, y = raw_powers(seed, 0.3)
    solution = F.logistic_lasso(A, y, 1e-3, intercept=True, max_iter=120)
    # The same problem in an orthonormal basis of the columns, which any solver can take.
    basis, triangle = np.linalg.qr(np.c_[np.ones(80), A])
    w = cp.Variable(6)
    loss = cp.sum(cp.logistic(-cp.multiply(2 * y - 1, basis @ w)))
    close(solution.objective, minimum(loss + 1e-3 * cp.norm1(np.linalg.inv(triangle)[1:] @ w)))


# Clarabel stops short on these. The optima are from Newton's method in 40 digits.
NEARLY_SEPARABLE = {0: 1.171463278, 4: 3.04628454, 6: 0.02782651134, 13: 9.484800396e-4}


@pytest.mark.parametrize("seed", NEARLY_SEPARABLE)
def test_nearly_separable_logistic_fit_on_raw_powers(seed):
    """The curvature is many orders below its bound, and the Hessian is singular to rounding."""
    solution = F.logistic_lasso(*raw_powers(seed, 0.1), 1e-3, intercept=True)
    close(solution.objective / NEARLY_SEPARABLE[seed], 1)


@pytest.mark.parametrize("form", ["lp", "qp", "rows", "alm"])
@pytest.mark.parametrize("n", [25, 41, 50, 100])
def test_float32_caps_that_just_fail_to_add_up(n, form):
    cap, c, total = torch.tensor(1 / n), torch.arange(float(n)), torch.ones(1, n)
    assert n * float(cap) < 1

    def solve(cap):
        if form == "rows":
            rows, upper = torch.cat([total, torch.eye(n)]), torch.cat([total[0, :1], cap.expand(n)])
            return F.lp(c, rows, torch.eye(n + 1)[0], upper, on_failure="ignore")
        options = {"bounds": (0, cap), "on_failure": "ignore"}
        if form == "qp":
            return F.qp(torch.eye(n), c, total, 1, 1, **options)
        return F.lp(c, total, 1, 1, method="alm" if form == "alm" else "auto", **options)

    solution = solve(cap)
    assert solution.solved
    close(n * solution.x, 1)
    assert solve(cap * 0.9999).status == Status.INFEASIBLE
