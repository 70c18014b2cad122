"""Problems wide enough to be sieved: optimal over all the columns, with the right gradients."""

import numpy as np
import pytest
import torch
from support import TIGHT, check_gradients, close, regression_data, route, tensor

import torch_ssn as ssn
from torch_ssn import functional as F
from torch_ssn._problem.prepared import signatures
from torch_ssn._solver import kernels, plan

M, N = 100, 4000
A, B = regression_data(M, N)
B = B - A[:, 1500:3500:100].sum(-1) + 1


@pytest.fixture(autouse=True)
def kernel_only_on_working_sets(monkeypatch):
    monkeypatch.setattr(kernels, "KERNEL_ENTRIES", M * N // 2)
    monkeypatch.setattr(signatures, "cache", {})


GROUPS = np.random.default_rng(0).permutation(N) // 4
SUMS = ssn.Constraint(np.stack([np.ones(N), np.arange(N) % 2]), [3, -np.inf], [3, -0.5])
CALLS = {
    "lasso": lambda: F.lasso(A, B, 10),
    "sparse": lambda: F.lasso(A.to_sparse_csr(), B, 20, intercept=True),
    "batch": lambda: F.lasso(A, torch.stack([B, -B.flip(0)]), [20, 60]),
    "free columns": lambda: F.lasso(A, B, 20, weights=np.arange(N) % 1000 != 7),
    "options": lambda: F.lasso(A, B, 20, intercept=True, positive=True, sample_weight=B.abs() / 4),
    "constraints": lambda: F.lasso(A, B, 30, constraints=[SUMS]),
    "elastic_net": lambda: F.elastic_net(A, B, 20, 10),
    "group": lambda: F.group_lasso(A, B, 20, GROUPS),
    "sparse_group": lambda: F.sparse_group_lasso(A, B, 10, 10, GROUPS, positive=True),
    "fused": lambda: F.fused_lasso(A, B, 20, 10),
    "slope": lambda: F.slope(A, B, 20, np.linspace(2, 1, N)),
    "logistic": lambda: F.logistic_lasso(A, B > 0, 4, intercept=True),
    "huber": lambda: F.huber_lasso(A, B, 10, 1.0, intercept=True),
    "sqrt": lambda: F.sqrt_lasso(A, B, 1.0, lam_group=0.3, groups=GROUPS, constraints=[SUMS]),
    "bpdn": lambda: F.bpdn(A, B, 20),
    "l1_ball": lambda: F.l1_ball_regression(A, B, 8),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_sieving_changes_nothing(call, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(plan, "SIEVE_COLUMNS", 10**9)
        whole = call()
    sieved = call()
    assert "sieve" in route(sieved) and "sieve" not in route(whole)
    assert whole.x.any()
    close(sieved.x, whole.x, 2e-4)
    close(sieved.objective, whole.objective)


def test_a_sieved_lasso_is_optimal_over_all_the_columns():
    solution = F.lasso(A, B, 10)
    assert route(solution)[0] == "sieve"
    x = solution.x
    pull = (B - A @ x) @ A
    assert pull.abs().max() <= 10 + 1e-4
    close(pull[x != 0], 10 * x[x != 0].sign())


def test_topk_on_a_wide_matrix_closes_its_duality_gap():
    solution = F.topk_lasso(A, B, 300, 20)
    assert route(solution)[0] == "sieve"
    residual = B - A @ solution.x
    pull = (residual @ A).abs()
    dual = residual / max(pull.max() / 300, pull.sum() / (300 * 20), 1)
    close(solution.objective, dual @ B - dual @ dual / 2, 1e-4)


def test_warm_start_with_other_targets():
    start = F.lasso(A, B.flip(0), 30)
    warm = F.lasso(A, B, 20, warm_start=start)
    assert route(warm)[0] == "sieve"
    close(warm.x, F.lasso(A, B, 20).x, 1e-4)


def test_gradients_through_a_sieved_solve():
    def solve(scales, **given):
        solution = F.lasso(A * scales, **given, intercept=True, **TIGHT)
        assert route(solution)[0] == "sieve"
        return solution

    check_gradients(solve, {"scales": tensor([1.0] * N), "b": B, "lam": 40.0})
