"""The shortcuts for dense least squares, against the optimality conditions and closed forms."""

import numpy as np
import pytest
import torch
from support import close, regression_data, tensor

import torch_ssn as ssn
from torch_ssn import atoms
from torch_ssn import functional as F


def assert_optimal(A, b, lam, x, tol=1e-5):
    pull = (b - x @ A.T) @ A / lam
    assert pull.abs().max() <= 1 + tol
    close(pull[x != 0], x[x != 0].sign(), tol)


@pytest.mark.parametrize("shape", [(20, 30), (30, 20)], ids=["wide", "tall"])
def test_a_crowd_that_shares_its_matrix(shape):
    A, b = regression_data(*shape, batch=(60,))
    lam = tensor([1.0] * 60, grad=True)
    x = F.lasso(A, b, lam).x
    assert_optimal(A, b, 1.0, x.detach())
    x.sum().backward()
    for item, slope in zip(x.detach(), lam.grad):
        active = A[:, item != 0]
        close(slope, -torch.linalg.solve(active.T @ active, item[item != 0].sign()).sum())


@pytest.mark.parametrize("shape", [(8, 12), (12, 8)], ids=["wide", "tall"])
def test_a_linear_term_and_a_weight_for_each_item(shape):
    A, b = regression_data(*shape, batch=(30,))
    rng = np.random.default_rng(0)
    c, weight = tensor(rng.standard_normal((30, shape[1]))), tensor(rng.uniform(0.1, 10, 30))
    fit = ssn.Term(atoms.SquaredL2(weight), A, b)
    x = ssn.solve(ssn.Problem(shape[1], p=atoms.SquaredL2(0.5), terms=[fit], c=c)).x
    hessians = weight[:, None, None] * A.T @ A + 0.5 * torch.eye(shape[1])
    close(x, torch.linalg.solve(hessians, weight[:, None] * b @ A - c))


@pytest.mark.parametrize("share", [1e-3, 1e-5])
def test_dependent_columns_and_a_tiny_penalty(share):
    rng = np.random.default_rng(0)
    features = rng.uniform(-1, 1, (200, 8)) / 2 + 0.5
    A = tensor(features[:, rng.integers(0, 8, (6000, 5))].prod(-1))
    b = tensor(np.sin(3 * features).sum(-1))
    lam = share * F.lambda_max(A, b)
    solution = F.lasso(A, b, lam)
    assert_optimal(A, b, lam, solution.x, 1e-4)
    x = solution.x
    close(solution.objective, (A @ x - b).square().sum() / 2 + lam * x.abs().sum(), 1e-10)


def test_every_newton_step_counts_against_max_iter():
    A, b = regression_data(20, 60, batch=(50,))
    for limit in (1, 2, 3):
        solution = F.lasso(A, b, 1e-3, max_iter=limit, on_failure="ignore")
        assert solution.iterations.max() == limit and not solution.solved.all()
