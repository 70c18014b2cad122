"""The multi-task, multinomial, Poisson and quantile Lasso."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn import datasets, linear_model
from support import TIGHT, check_gradients, close, minimum, route, tensor

import torch_ssn as ssn
from torch_ssn import functional as F
from torch_ssn import nn

WEIGHTS = np.array([1.0, 0.5, 1.5, 2.0, 1.2, 3.0])
TRUTH = np.array([[1.2, -0.8, 0], [-0.7, 0.3, 1], [0.5, 1, -1.1]])


@dataclass
class Family:
    module: type
    loss: str  # as lambda_max calls it
    draw: Callable  # targets, from three noisy scores for each row
    losses: Callable  # of the rows, in CVXPY
    row_norm: int | None = None  # of a matrix of coefficients
    reals: dict = field(default_factory=dict)

    def data(self, m=24, n=6, seed=0):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7)
        scores = A[:, :3] @ TRUTH + 0.7 * rng.normal(size=(m, 3))
        return tensor(A), tensor(self.draw(scores))

    @property
    def function(self):
        return self.module._function

    def __call__(self, A, b, lam, **options):
        return self.function(A, b, lam, **self.reals | options)

    def lambda_max(self, A, b, **options):
        return F.lambda_max(A, b, loss=self.loss, **self.reals | options)

    def objective(self, A, b, x, offset, lam, weights=1.0, sample_weight=1.0):
        fit = A.numpy() @ x + (cp.outer(np.ones(len(A)), offset) if self.row_norm else offset)
        sizes = cp.norm(x, self.row_norm, axis=1) if self.row_norm else cp.abs(x)
        losses = cp.multiply(sample_weight, self.losses(fit, b.numpy(), **self.reals))
        return cp.sum(losses) + lam * cp.sum(cp.multiply(weights, sizes))

    def check(self, A, b, lam, intercept=False, positive=False, rows=None, given=None, **weights):
        """Our point must attain CVXPY's optimum by CVXPY's formula, and say so."""
        constraints = [] if rows is None else [ssn.Constraint(rows, upper=0.1)]
        options = {"intercept": intercept, "positive": positive, "constraints": constraints}
        solution = self(A if given is None else given, b, lam, **options, **weights)
        x, offset = cp.Variable(solution.x.shape), cp.Variable(solution.intercept.shape)
        limits = [offset == 0] * (not intercept) + [x >= 0] * positive
        limits += [] if rows is None else [rows @ x <= 0.1]
        objective = self.objective(A, b, x, offset, lam, **weights)
        best = minimum(objective, limits)
        x.value, offset.value = solution.x.numpy(), solution.intercept.numpy()
        assert solution.solved and all(limit.value(1e-6) for limit in limits)
        close([objective.value, solution.objective.item()], [best, best], 2e-6)
        return solution


FAMILIES = {
    "multi_task": Family(
        nn.MultiTaskLasso,
        "multi_task",
        lambda scores: scores + 2,
        lambda fit, B: cp.sum(cp.square(fit - B), axis=1) / 2,
        row_norm=2,
    ),
    "multinomial": Family(
        nn.MultinomialLasso,
        "multinomial",
        lambda scores: scores.argmax(-1),
        lambda fit, y: cp.log_sum_exp(fit, axis=1) - fit[np.arange(len(y)), y.astype(int)],
        row_norm=1,
    ),
    "poisson": Family(
        nn.PoissonLasso,
        "poisson",
        lambda scores: np.exp(scores[:, 0] / 2 + 0.5).round(),
        lambda fit, y: cp.exp(fit) - cp.multiply(y, fit),
    ),
    "quantile": Family(
        nn.QuantileLasso,
        "quantile",
        lambda scores: scores[:, 0] + 2,
        lambda fit, b, quantile: cp.maximum(quantile * (b - fit), (quantile - 1) * (b - fit)),
        reals={"quantile": 0.31},
    ),
}
SHARES = np.arange(24) % 4 / 1.7
OPTIONS = {
    "plain": {},
    "weighted": {"intercept": True, "sample_weight": SHARES, "weights": WEIGHTS},
    "limited": {"intercept": True, "positive": True, "rows": np.ones((1, 6))},
}


@pytest.fixture(params=FAMILIES)
def family(request):
    return FAMILIES[request.param]


@pytest.mark.parametrize("options", OPTIONS)
def test_agrees_with_cvxpy(family, options):
    family.check(*family.data(), 1.0, **OPTIONS[options])


def test_a_sparse_matrix_with_a_column_far_from_zero(family):
    A, b = family.data()
    A[:, 1] += 1000
    family.check(A, b, 1.0, intercept=True, given=A.to_sparse_csr())


def test_gradients(family):
    A, b = family.data()
    inputs = {"A": A, "lam": 0.9, "weights": WEIGHTS, "sample_weight": SHARES + 0.3, **family.reals}
    fixed, inputs = (
        ({"b": b}, inputs) if family.loss == "multinomial" else ({}, inputs | {"b": b + 0.5})
    )
    check_gradients(partial(family, **fixed, intercept=True, **TIGHT), inputs)


def test_a_batch_is_its_items(family):
    As, bs = map(torch.stack, zip(family.data(), family.data(seed=1)))
    lams, shares = tensor([[0.6], [2.0]]), tensor(np.stack([SHARES, SHARES[::-1] + 0.2]))
    options = {"intercept": True, **TIGHT}
    batch = family(As, bs, lams, sample_weight=shares, **options)
    for i, j in np.ndindex(2, 2):
        item = family(As[j], bs[j], lams[i, 0], sample_weight=shares[j], **options)
        close(batch.x[i, j], item.x)
        close(batch.intercept[i, j], item.intercept)


def test_a_wide_problem_is_sieved(family):
    A, b = family.data(40, 8000)
    lam = 0.5 * family.lambda_max(A, b, intercept=True)
    solution = family(A, b, lam, intercept=True)
    assert route(solution)[0] == "sieve" and solution.solved
    # The multiplier is feasible on all the columns, and the optimum is that on the support.
    pulls = (A.T @ solution.duals[0]).reshape(8000, -1)
    assert pulls.norm(2 if family.row_norm == 2 else math.inf, dim=1).max() <= lam * (1 + 1e-5)
    used = solution.x.reshape(8000, -1).any(-1)
    close(family.check(A[:, used], b, float(lam), intercept=True).objective, solution.objective)


@pytest.mark.parametrize("options", [{}, OPTIONS["weighted"], {"positive": True}], ids=len)
def test_lambda_max_is_where_the_model_empties(family, options):
    A, b = map(torch.stack, zip(family.data(), family.data(seed=1)))
    top = family.lambda_max(A, b, **options)
    x = family(A, b, tensor([[1.001], [0.999]]) * top, **options).x.flatten(2)
    assert not x[0].any() and x[1].any(-1).all()


def test_a_path_starts_at_lambda_max(family):
    (A, b), options = family.data(), {"intercept": True, **family.reals}
    path = F.lam_path(A, b, model=family.function, count=2, ratio=0.1, progress=False, **options)
    close(path.values[0], family.lambda_max(A, b, intercept=True))
    close(path.objective, family(A, b, path.values, intercept=True).objective)


def test_a_layer_learns_from_init_lam(family):
    A, b = family.data()
    layer = family.module(1e3, learn=True, intercept=True, **family.reals)
    close(layer.init_lam(A, b), family.lambda_max(A, b, intercept=True))
    solution = layer.solve(A, b)
    close(solution.x, family(A, b, layer.lam.detach(), intercept=True).x)
    solution.objective.backward()
    assert layer.penalties["lam"].log_factor.grad > 0


def test_raw_columns_of_any_size(family):
    """A column in other units, with its weight in those units too, is the same problem."""
    (A, b), units = family.data(), torch.logspace(-6, 6, 6).double()
    plain = family(A, b, 1.0, intercept=True, **TIGHT)
    raw = family((A + 1000) * units, b, 1.0, weights=units, intercept=True)
    close((raw.x.movedim(0, -1) * units).movedim(-1, 0), plain.x)


def test_raw_features_with_their_products(family):
    A, b = (part[:40] for part in datasets.load_diabetes(return_X_y=True, scaled=False))
    A = tensor(np.c_[A[:, :5], A[:, :5] * A[:, 4:9]])
    b = {"multi_task": np.c_[b, b[::-1]], "multinomial": b // 120}.get(family.loss, b)
    family.check(A, tensor(b), 3.0, intercept=True)


def test_multinomial_agrees_with_scikit_learn():
    A, y = FAMILIES["multinomial"].data()
    options = {"l1_ratio": 1, "solver": "saga", "tol": 1e-9, "max_iter": 10**5, "random_state": 0}
    peer = linear_model.LogisticRegression(C=2, **options).fit(A, y)
    solution = F.multinomial_lasso(A, y, 0.5, intercept=True)
    close(solution.x.T, peer.coef_)
    close(solution.intercept, peer.intercept_)


def test_two_classes_are_the_logistic_lasso_and_have_its_gradient():
    (A, y), lam = FAMILIES["multinomial"].data(), tensor(0.5, grad=True)
    x = F.logistic_lasso(A, y == 0, lam, intercept=True).x
    X = F.multinomial_lasso(A, y == 0, lam, intercept=True).x
    close(X, torch.stack([-x, x], -1) / 2)
    close(*(torch.autograd.grad(v.sum(), lam)[0] for v in (2 * X[:, 1], x)))


def test_what_never_occurs_gets_no_probability():
    A, y = FAMILIES["multinomial"].data()
    three, four = (F.multinomial_lasso(A, y, 0.5, classes=c, intercept=True) for c in (3, 4))
    shares = [(A @ fit.x + fit.intercept).softmax(-1) for fit in (three, four)]
    close(shares[1], torch.nn.functional.pad(shares[0], (0, 1)))
    nothing = F.poisson_lasso(A, 0 * y, 0.5, intercept=True)
    assert not nothing.x.any() and nothing.intercept.exp() < 1e-20


@pytest.mark.parametrize("intercept", [False, True])
def test_counts_in_the_billions(intercept):
    A, y = FAMILIES["poisson"].data()
    A = torch.cat([A, torch.ones(24, 1)], -1)
    options = {"weights": [1] * 6 + [0], "intercept": False}
    small = F.poisson_lasso(A, y, 1.0, **options, **TIGHT)
    options = {"weights": [1] * 6 + [math.inf], "intercept": True} if intercept else options
    large = F.poisson_lasso(A, 1e9 * y, 1e9, **options)
    close(A @ large.x + large.intercept - math.log(1e9), A @ small.x)


def test_several_quantiles_agree_with_scikit_learn_despite_an_outlier():
    (A, b), levels = FAMILIES["quantile"].data(), [0.21, 0.52, 0.77]
    is_top = b == b.max()
    solution = F.quantile_lasso(A, b.masked_fill(is_top, 1e9), 0.6, levels, intercept=True)
    for x, level in zip(solution.x, levels):
        peer = linear_model.QuantileRegressor(quantile=level, alpha=0.6 / 24)
        close(x, peer.fit(A, b.masked_fill(is_top, 100)).coef_)


@pytest.mark.parametrize("options", [{}, {"positive": True}], ids=len)
def test_lambda_max_where_targets_tie_at_the_quantile(options):
    family, weights = FAMILIES["quantile"], [1, 2, math.inf, 1, 0.5, 0]
    (A, b), options = family.data(), {"intercept": True, "weights": weights, **options}
    A[:, 5], b = 1.0 * (torch.arange(24) < 12), (b / 2).round()
    top = family.lambda_max(A, b, **options)
    x = family(A, b, tensor([1.001, 0.999]) * top, **options).x[:, :5]
    assert x[0].abs().max() < 1e-9 < 1e-3 < x[1].abs().max()


def test_multi_task_agrees_with_scikit_learn_on_raw_data():
    A, B = datasets.load_linnerud(return_X_y=True)
    A = A * [1e-2, 1, 1e4] + [0, 1e6, 0]
    peer = linear_model.MultiTaskLasso(3.0, tol=1e-12, max_iter=10**5).fit(A, B)
    solution = F.multi_task_lasso(A, B, 3.0 * len(A), intercept=True)
    close(A @ solution.x.numpy() + solution.intercept.numpy(), peer.predict(A))
    assert (solution.x != 0).tolist() == (peer.coef_.T != 0).tolist()


def test_one_task_is_the_lasso():
    A, B = FAMILIES["multi_task"].data()
    one, plain = (
        F.multi_task_lasso(A, B[:, :1], 2.0, intercept=True),
        F.lasso(A, B[:, 0], 2.0, intercept=True),
    )
    close(one.x, plain.x[:, None])
    close(one.intercept, plain.intercept[None])


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (r"B must have shape \(..., 3, tasks\)", lambda A: F.multi_task_lasso(A, [1, 2, 3], 1)),
        ("weights has shape", lambda A: F.multi_task_lasso(A, A, 1, weights=[1, 2])),
        (
            r"weights has shape \(2,\)",
            lambda A: F.multinomial_lasso(A, [0, 1, 1], 1, weights=[1, 2]),
        ),
        ("y must hold integers", lambda A: F.multinomial_lasso(A, [0, 1, 0.5], 1)),
        ("y must not be negative", lambda A: F.multinomial_lasso(A, [1, -1, 1], 1)),
        ("label 2, but classes is 2", lambda A: F.multinomial_lasso(A, [0, 1, 2], 1, classes=2)),
        ("y must not be negative", lambda A: F.poisson_lasso(A, [1, -1, 1], 1)),
        ("strictly between 0 and 1", lambda A: F.quantile_lasso(A, [1, 2, 3], 1, [0.5, 1])),
        ("takes weights only", lambda A: F.lambda_max(A, A[0], loss="quantile", groups=[0, 0, 1])),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call(torch.eye(3))
