"""LogSumExp in whole problems, and its Jacobian in the linear system."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import TIGHT, check_gradients, close, minimum, route, tensor

import torch_ssn as ssn
from torch_ssn import atoms
from torch_ssn.jacobians import _softmax
from torch_ssn.testing import bind

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 4)), RNG.normal(size=(12, 3))
SHARES = RNG.random(12)


@pytest.fixture
def no_eigenvectors(monkeypatch):
    monkeypatch.setattr(_softmax, "eigh", None)


def rows(A, B, weights, **settings):
    terms = [ssn.Term(atoms.LogSumExp(weights=weights, dim=-1), A, B)]
    return ssn.solve(ssn.Problem((4, 3), p=atoms.L1(0.1, ridge=0.5), terms=terms), **settings)


@pytest.mark.parametrize(
    "settings",
    [{}, {"method": "alpdsn", "linear_solver": "dense"}, {"linear_solver": "cg"}],
    ids=len,
)
def test_a_sum_over_rows_agrees_with_cvxpy(settings, no_eigenvectors):
    X = cp.Variable((4, 3))
    penalty = 0.1 * cp.sum(cp.abs(X)) + cp.sum_squares(X) / 4
    close(
        rows(A, B, SHARES, **settings).objective,
        minimum(SHARES @ cp.log_sum_exp(A @ X - B, 1) + penalty),
    )


def test_gradients(no_eigenvectors):
    check_gradients(lambda **given: rows(**given, **TIGHT), {"A": A, "B": B, "weights": SHARES})


@pytest.mark.parametrize("as_term", [False, True])
def test_a_long_argument_needs_no_eigenvectors(as_term, no_eigenvectors):
    b, atom = tensor(5 * RNG.normal(size=2000)), atoms.LogSumExp(50.0)
    terms = [ssn.Term(atoms.SquaredL2(), shift=b), *[ssn.Term(atom)] * as_term]
    x = ssn.solve(ssn.Problem(2000, p=None if as_term else atom, terms=terms)).x
    close(x + 50 * x.softmax(-1), b)


def test_large_entries_make_it_nearly_a_maximum():
    A, b, x = 30 * RNG.normal(size=(100, 5)), 30 * RNG.normal(size=100), cp.Variable(5)
    solution = ssn.solve(ssn.Problem(5, p=atoms.L1(0.5), terms=[ssn.Term(atoms.LogSumExp(), A, b)]))
    close(solution.objective, minimum(cp.log_sum_exp(A @ x - b) + 0.5 * cp.norm1(x)), 1e-7)
    assert "newton" not in route(solution)


def test_a_ray_of_descent_is_proved():
    problem = ssn.Problem(4, p=atoms.L1(0.01), terms=[ssn.Term(atoms.LogSumExp(), abs(A))])
    assert ssn.solve(problem, on_failure="ignore").status == ssn.Status.UNBOUNDED


def test_the_hessian_is_that_of_the_value():
    atom, x = bind(atoms.LogSumExp(2.0, SHARES[:3], dim=0), (4, 3)), tensor(B[:4]).view(1, -1)
    expected = torch.autograd.functional.hessian(lambda x: atom.value(x).sum(), x)
    close(atom.hessian(x).apply(torch.eye(12).double()[:, None]), expected[0])
