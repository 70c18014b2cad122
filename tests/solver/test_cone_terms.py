"""Cones of affine expressions, as terms: the path must not stall short of the tolerance."""

import cvxpy as cp
import numpy as np
import pytest

from torch_ssn.interop.cvxpy import SSN


def check(problem, variable):
    problem.solve(cp.CLARABEL)
    wanted = variable.value
    problem.solve(solver=SSN())
    np.testing.assert_allclose(variable.value, wanted, atol=1e-3)
    trace = problem.solver_stats.extra_stats.trace
    assert 0 < sum(record.steps for record in trace if record.name == "path") <= 15


@pytest.mark.parametrize("seed", range(3))
def test_exponential_cones_with_constant_rows(seed):
    rng, y = np.random.default_rng(seed), cp.Variable(10)
    budget, rates = rng.uniform(1, 5), rng.uniform(0.2, 2, 10)
    objective = cp.Minimize(cp.sum(cp.exp(-cp.multiply(rates, y))))
    check(cp.Problem(objective, [cp.sum(y) == budget, y >= 0]), y)


def test_the_nearest_correlation_matrix():
    X, C = cp.Variable((15, 15), PSD=True), np.random.default_rng(0).uniform(-1, 1, (15, 15))
    check(cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1]), X)
