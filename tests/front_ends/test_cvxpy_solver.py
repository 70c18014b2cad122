"""`SSN`, by the standard solver tests that CVXPY ships, and the extra."""

import importlib
import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers

import torch_ssn as ssn
from torch_ssn.interop.cvxpy import SSN

# One imports another solver, and one reads the data format of CVXPY's QP interface.
NOT_FOR_CONIC_SOLVERS = {"test_lp_7", "test_qp_bound_attr"}
STANDARD = {
    name: getattr(suite, name)
    for title, suite in vars(solver_test_helpers).items()
    if title.startswith("StandardTest")
    for name in vars(suite)
    if name.startswith("test_") and "_mi_" not in name and name not in NOT_FOR_CONIC_SOLVERS
}


def test_the_standard_tests_are_found():
    assert len(STANDARD) >= 35


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
@pytest.mark.parametrize("name", STANDARD)
def test_standard(name):
    STANDARD[name](SSN())


def fit():
    rng, x, lam = np.random.default_rng(0), cp.Variable(4), cp.Parameter(nonneg=True, value=1.0)
    misfit = cp.norm(rng.normal(size=(9, 4)) @ x - rng.normal(size=9))
    return cp.Problem(cp.Minimize(misfit + lam * cp.norm1(x) + 2), [cp.sum(x) == 1]), x, lam


def test_values_statistics_and_warm_starts():
    problem, x, lam = fit()
    wanted = problem.solve(cp.CLARABEL)
    assert problem.solve(solver=SSN()) == pytest.approx(wanted)
    assert problem.solution.opt_val == pytest.approx(wanted)
    cold = problem.solver_stats
    assert cold.solver_name == "SSN" and isinstance(cold.extra_stats, ssn.Solution)
    lam.value = 1.001
    problem.solve(solver=SSN())
    assert problem.solver_stats.num_iters < cold.num_iters / 2


def test_the_value_and_duals_of_a_qp_whose_equalities_define_variables():
    rng, x = np.random.default_rng(0), cp.Variable(3)
    rows = [cp.sum(x) == 5, x >= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(rng.normal(size=(6, 3)) @ x - 1)), rows)
    wanted = problem.solve(cp.CLARABEL), *(row.dual_value for row in rows)
    problem.solve(solver=SSN())
    for got, own in zip((problem.solution.opt_val, *(row.dual_value for row in rows)), wanted):
        np.testing.assert_allclose(got, own, atol=1e-5)


def test_complex_variables():
    z = cp.Variable(2, complex=True)
    cp.Problem(cp.Minimize(cp.norm(z - np.array([3j, 4]))), [cp.norm(z) <= 1]).solve(solver=SSN())
    np.testing.assert_allclose(z.value, [0.6j, 0.8], atol=1e-5)


def test_limits_and_settings():
    problem = fit()[0]
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=SSN(max_iter=100), max_iter=1)
    assert problem.status == cp.USER_LIMIT
    with pytest.raises(TypeError, match="unknown argument 'tolerance'"):
        problem.solve(solver=SSN(), tolerance=1e-3)
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True)))).solve(solver=SSN())


def test_a_missing_cvxpy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delitem(sys.modules, "torch_ssn.interop.cvxpy")
    with pytest.raises(ImportError, match=r"torch_ssn\[cvxpy\]"):
        importlib.import_module("torch_ssn.interop.cvxpy")
