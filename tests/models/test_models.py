"""The constrained regressions, sparse PCA and QPs, against CVXPY and finite differences."""

import math
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from regression_models import group, l1, sorted_l1
from support import TIGHT, check_gradients, close, minimum, regression_data, tensor

import torch_ssn as ssn
from torch_ssn import atoms, nn
from torch_ssn import functional as F

batched_or_not = pytest.mark.parametrize("batch", [(), (2,)], ids=["single", "batch"])
LABELS, ORDERED = np.arange(12) // 3, np.linspace(2, 1, 12)
GAUGES = {
    "l1": (atoms.L1, partial(l1, lam=1)),
    "sorted": (
        partial(atoms.SortedL1, weights=ORDERED),
        partial(sorted_l1, lam=1, weights=ORDERED),
    ),
    "group": (partial(atoms.Group, groups=LABELS), partial(group, lam=1, groups=LABELS)),
}


def all_agree(solutions, x, value):
    for solution in solutions:
        close(solution.x, x.value, 2e-4)
        close(solution.objective, value)


def test_basis_pursuit():
    (A, b), x = regression_data(6, 12), cp.Variable(12)
    value = minimum(l1(x, 1, ORDERED), [A.numpy() @ x == b.numpy()])
    layer = nn.BasisPursuit(weights=ORDERED)
    all_agree([F.basis_pursuit(A, b, weights=ORDERED), layer.solve(A.to_sparse(), b)], x, value)


@batched_or_not
def test_basis_pursuit_gradients(batch):
    A, b = regression_data(6, 12, batch)
    check_gradients(partial(F.basis_pursuit, **TIGHT), {"A": A, "b": b, "weights": ORDERED})


@pytest.mark.parametrize("norm", [2, math.inf])
@pytest.mark.parametrize("gauge", GAUGES)
def test_bpdn(gauge, norm):
    (A, b), x, (atom, formula) = regression_data(6, 12), cp.Variable(12), GAUGES[gauge]
    value = minimum(formula(x), [cp.norm(A.numpy() @ x - b.numpy(), norm) <= 0.7])
    options = {"penalty": atom(1.0), "norm": norm}
    solution = F.bpdn(A, b, 0.7, **options)
    all_agree([solution, nn.BPDN(0.7, **options).solve(A.to_sparse_csr(), b)], x, value)
    if norm == 2:
        minimum(cp.sum_squares(A.numpy() @ x - b.numpy()) / 2 + float(solution.lam) * formula(x))
        close(solution.x, x.value, 2e-4)


@pytest.mark.parametrize(
    "gauge, norm, batch",
    [("l1", 2, ()), ("sorted", 2, (2,)), ("group", 2, ()), ("l1", "inf", (2,))],
)
def test_bpdn_gradients(gauge, norm, batch):
    def solve(scale, **given):
        return F.bpdn(**given, penalty=GAUGES[gauge][0](scale), norm=norm, **TIGHT)

    A, b = regression_data(6, 12, batch)
    check_gradients(solve, {"A": A, "b": b, "rho": 0.7, "scale": 1.3})


def test_bpdn_at_the_ends_of_rho():
    A, b = regression_data(6, 12)
    rho = tensor([0, 0.7, 1.5 * b.norm()], grad=True)
    solution = F.bpdn(A, b, rho)
    close(solution.x[0], F.basis_pursuit(A, b).x, 1e-4)
    assert not solution.x[2].any()
    close(solution.lam[[0, 2]], [0, (b @ A).abs().max()])
    (solution.x.sum() + solution.lam.sum()).backward()
    assert rho.grad.isfinite().all() and rho.grad[2] == 0


def test_bpdn_with_rho_out_of_reach_is_infeasible():
    A, b = regression_data(12, 3)
    solution = F.bpdn(A, b, [0.01, 3.0], on_failure="ignore")
    assert solution.status.tolist() == [ssn.Status.INFEASIBLE, ssn.Status.SOLVED]


@pytest.mark.parametrize("norm", [1, 2])
def test_l1_ball_regression(norm):
    (A, b), x = regression_data(), cp.Variable(6)
    value = minimum(cp.norm(A.numpy() @ x - b.numpy(), norm), [cp.norm1(x) <= 3])
    layer = nn.L1BallRegression(3, norm=norm)
    all_agree([F.l1_ball_regression(A, b, 3, norm=norm), layer.solve(A.to_sparse(), b)], x, value)
    solve = partial(F.l1_ball_regression, norm=norm, **TIGHT)
    check_gradients(solve, {"A": A, "b": b, "radius": [3.0, 2.0]})


def covariance(batch=()):
    rng = np.random.default_rng(1)
    factors = np.array([[2, 1.6, -1.2, 0, 0, 0], [0, 0, 0.3, 1.4, 1.0, 0]])
    samples = rng.normal(size=(*batch, 40, 2)) @ factors + 0.4 * rng.normal(size=(*batch, 40, 6))
    return tensor(samples).mT @ tensor(samples) / 40


@pytest.mark.parametrize("rank", [1, 2])
def test_sparse_pca(rank):
    S, X = covariance(), cp.Variable((6, 6), symmetric=True)
    fantope = [X >> 0, X << np.eye(6), cp.trace(X) == rank]
    value = minimum(0.3 * cp.sum(cp.abs(X)) - cp.trace(S.numpy() @ X), fantope)
    solution = F.sparse_pca(S, 0.3, rank=rank)
    all_agree([solution, nn.SparsePCA(0.3, rank=rank).solve(S.to_sparse())], X, value)

    V = solution.loadings
    leading = np.linalg.eigh(X.value)[1][:, -rank:]
    close(V @ V.T, leading @ leading.T, 2e-4)
    close(V.T @ S @ V, solution.explained_variance.diag())
    assert (solution.explained_variance.diff() < 0).all()
    assert (V.amax(0) == V.abs().amax(0)).all()
    assert not V[5].any() and not solution.x[5].any()


@batched_or_not
@pytest.mark.parametrize("rank", [1, 2])
def test_sparse_pca_gradients(rank, batch):
    def read(solution):  # the multiplier is not unique
        parts = solution.x, solution.objective, solution.loadings, solution.explained_variance
        return torch.cat([part.flatten() for part in parts])

    inputs = {"S": covariance(batch), "lam": 0.3, "weights": 1 + 0.1 * torch.eye(6)}
    check_gradients(partial(F.sparse_pca, rank=rank, **TIGHT), inputs, read)


def program(batch=()):
    rng = np.random.default_rng(2)
    return {
        "root": tensor(rng.normal(size=(*batch, 3, 5))),
        "c": tensor(3 * rng.normal(size=(*batch, 5))),
        "A": tensor(rng.normal(size=(3, 5))),
        "lower": tensor([-0.3, -0.2, -0.5]),
        "upper": tensor([0.2, 0.4, 3.0]),
        "low": tensor(-1 - rng.random(5)),
        "high": tensor(1.0),
        "l1": tensor(0.3),
    }


def solve_program(root, low, high, **given):
    return F.qp(root.mT @ root, bounds=(low, high), **given)


def test_qp():
    data, x = program(), cp.Variable(5)
    root, c, A, lower, upper, low, high, weight = (value.numpy() for value in data.values())
    rows = [A @ x <= upper, A @ x >= lower]
    objective = cp.sum_squares(root @ x) / 2 + c @ x + weight * cp.norm1(x)
    value = minimum(objective, [*rows, x >= low, x <= high])
    Q, sparse_A = tensor(root.T @ root).to_sparse_csr(), data["A"].to_sparse_csc()
    layer = nn.QP(l1=weight, bounds=(low, high))
    solutions = [solve_program(**data), layer.solve(Q, c, sparse_A, lower, upper)]
    all_agree(solutions, x, value)
    close(solutions[0].duals[0], rows[0].dual_value - rows[1].dual_value, 1e-4)


@batched_or_not
def test_qp_gradients(batch):
    check_gradients(partial(solve_program, **TIGHT), program(batch))


def test_qp_second_derivatives():
    check_gradients(partial(solve_program, **TIGHT), program(), check=torch.autograd.gradgradcheck)


def test_qp_without_constraints_reads_the_symmetric_part():
    close(F.qp([[2, 2], [0, 2]], [-3, -3]).x, [1, 1])
