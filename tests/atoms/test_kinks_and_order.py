"""Hinge and Monotone in whole problems."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn import datasets
from sklearn.isotonic import isotonic_regression
from support import close, minimum

import torch_ssn as ssn
from torch_ssn import atoms


def test_a_support_vector_machine_on_raw_features():
    A, y = (part[:120] for part in datasets.load_breast_cancer(return_X_y=True))
    labels, x = 2 * y - 1, cp.Variable(30)
    terms = [ssn.Term(atoms.Hinge(labels), A)]
    solution = ssn.solve(ssn.Problem(30, p=atoms.SquaredL2(), terms=terms))
    losses = cp.pos(1 - cp.multiply(labels, A @ x))
    close(solution.objective, minimum(cp.sum(losses) + cp.sum_squares(x) / 2))
    close(solution.x, x.value, 1e-4)


@pytest.mark.parametrize("decreasing", [False, True])
def test_weighted_isotonic_regression_between_two_outliers(decreasing):
    rng = np.random.default_rng(0)
    rising = np.r_[-1e12, np.linspace(0, 5, 200) + rng.normal(size=200), 1e12]
    b, weights = -rising if decreasing else rising, 10 ** rng.uniform(-1, 1, 202)
    fit = ssn.Term(atoms.SquaredL2(weights=weights), shift=b)
    x = ssn.solve(ssn.Problem(202, p=atoms.Monotone(decreasing=decreasing), terms=[fit])).x
    close(x, isotonic_regression(b, sample_weight=weights, increasing=not decreasing))


def test_an_order_gives_certificates():
    def status(**parts):
        return ssn.solve(ssn.Problem(3, p=atoms.Monotone(), **parts), on_failure="ignore").status

    assert status(constraints=[ssn.Constraint([[1, 0, -1]], lower=1)]) == ssn.Status.INFEASIBLE
    assert status(c=[1, 0, -1]) == ssn.Status.UNBOUNDED


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("quantile must be at most 1", lambda: atoms.Pinball(1.5)),
        ("labels must be 1 or -1", lambda: atoms.Hinge([0, 1])),
        ("Monotone needs a vector", lambda: ssn.solve(ssn.Problem((2, 2), p=atoms.Monotone()))),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()
