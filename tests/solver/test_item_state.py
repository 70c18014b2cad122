"""What a solve keeps for each item: its bases and factors, and its count of steps."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch
from instances import weighed_sum
from sklearn import datasets, preprocessing
from sklearn.covariance import graphical_lasso
from support import close, route, tensor

from torch_ssn import Status, estimators
from torch_ssn import functional as F
from torch_ssn._core import scatter_sum
from torch_ssn._solver import routes


def sample_covariance():
    X = np.random.default_rng(0).normal(size=(36, 12))
    return X.T @ X / 36


def autoregressive(rho):
    return rho ** abs(np.arange(12)[:, None] - np.arange(12))


@pytest.mark.parametrize(
    ("S", "lam"),
    [
        (sample_covariance(), [0.06, 0.2, 0.9]),
        (np.stack([autoregressive(0.8), autoregressive(0.5)]), 0.2),
    ],
    ids=["penalties", "matrices"],
)
def test_a_graphical_lasso_leaves_its_batch_early(S, lam):
    x = F.graphical_lasso(S, lam).x
    for own, matrix, alpha in zip(x, np.broadcast_to(S, x.shape), np.broadcast_to(lam, len(x))):
        close(own, F.graphical_lasso(matrix.copy(), float(alpha)).x)
        close(own, graphical_lasso(matrix, alpha, tol=1e-9, enet_tol=1e-12)[1], 1e-3)


def test_a_search_over_graphical_lassos_on_wine():
    X = preprocessing.scale(datasets.load_wine().data)
    best = estimators.GradientSearchCV(estimators.GraphicalLasso()).fit(X).best_estimator_
    expected = graphical_lasso(X.T @ X / len(X), best.alpha, tol=1e-8, enet_tol=1e-12)[1]
    close(best.precision_, expected, 1e-3)


@pytest.mark.parametrize("name", ["matrix_completion", "robust_pca", "sparse_pca"])
def test_leading_subspaces_leave_with_their_items(name):
    """From an order of 48, the proxes follow a few leading vectors of each item."""
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(50, 2))
    M = factor @ factor.T + 0.01 * rng.normal(size=(50, 50))
    call, lams = {
        "matrix_completion": (
            partial(F.matrix_completion, M, rng.random(M.shape) < 0.6),
            [1, 20, 4.0],
        ),
        "robust_pca": (
            partial(F.robust_pca, M + 5 * (rng.random(M.shape) < 0.03)),
            [0.1, 0.25, 0.14],
        ),
        "sparse_pca": (partial(F.sparse_pca, M + M.T, rank=2), [0.01, 0.3, 0.1]),
    }[name]
    for x, lam in zip(call(lams).x, lams):
        close(x, call(lam).x, 1e-4)


def test_a_shared_value_is_summed_for_every_item():
    index = torch.zeros(3, 2, dtype=torch.long)
    assert scatter_sum(tensor([[1, 2]]), index, 1).tolist() == [[3]] * 3


def test_two_sparse_solvers_keep_their_own_factors():
    """Items with many free entries are factored apart from the others, on the same pattern."""
    rng, n = np.random.default_rng(0), 1200
    Q = scipy.sparse.diags([-0.9, 2, -0.9], [-1, 0, 1], (n, n), "csr")
    is_free = rng.random((16, n)) < np.r_[[0.4] * 14, 0.98, 0.98][:, None]
    sizes = rng.uniform(0.5, 1.5, (16, n))
    c = tensor(sizes * ~is_free - (sizes * is_free) @ Q, grad=True)
    solution = F.qp(Q, c, rng.normal(size=(50, n)), -1e3, 1e3, bounds=(0, None))
    close(solution.x, sizes * is_free)
    sum(map(weighed_sum, solution.x)).backward()
    for gradient, free in zip(c.grad, is_free):
        expected = np.zeros(n)
        expected[free] = -np.linalg.solve(Q[free][:, free].toarray(), np.cos(np.arange(n))[free])
        close(gradient, expected, 1e-9)


# One count of steps


def correlated_counts(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(60, 1)) + 0.05 * rng.normal(size=(60, 30))
    return partial(F.poisson_lasso, A, rng.poisson(np.exp(A[:, 0] / 2)).astype(float), 0.05)


def test_inner_steps_are_counted_and_charged_alike():
    call = correlated_counts(0)
    free = call()
    steps = {record.name: record.steps for record in free.trace}
    assert (
        free.iterations == steps["proximal-newton"] + steps["active-set"] > steps["active-set"] > 0
    )
    assert call(max_iter=int(free.iterations)).solved
    for limit in range(int(free.iterations)):
        cut = call(max_iter=limit, on_failure="ignore")
        assert cut.iterations <= limit and (cut.solved or cut.iterations == limit)


def test_a_slow_item_does_not_spend_the_steps_of_another(monkeypatch):
    """The first stage gives the second item up at once, and keeps the first to the end."""
    step = routes.ProximalNewton.step

    def sluggish(method):
        if method.model.p.lam.min() > 0.07:
            return step(method)
        method.iterations = method.iterations + 1
        method.gains = method.model.p.lam < 0.07
        return 1

    monkeypatch.setattr(routes.ProximalNewton, "step", sluggish)
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(30, 5)), rng.poisson(2.0, 30).astype(float)
    solution = F.poisson_lasso(A, y, [0.05, 1.0], max_iter=40, on_failure="ignore")
    assert solution.status.tolist() == [Status.MAX_ITER, Status.SOLVED]
    assert solution.iterations[0] == 40 > solution.iterations[1]
    assert route(solution).count("proximal-newton") == 2
    close(solution.x[1], F.poisson_lasso(A, y, 1.0, method="alm").x)
