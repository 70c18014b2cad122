"""Large forces that cancel must not hide the small ones that decide x."""

import numpy as np
import pytest
import scipy.optimize
from support import close, tensor

import torch_ssn as ssn
from torch_ssn import atoms
from torch_ssn import functional as F

POINT = tensor([3, 0.5])
COSTS = tensor([0, 0.3, 0.5, 2])
ONES = np.ones((1, 4))
NEAREST = [0.6, 0.3, 0.1, 0]  # to −COSTS, on the simplex


def elastic(size, **objective):
    rows = ssn.Constraint([[1, 1], [-1, -1]], upper=-1, penalty=size)
    return ssn.Problem(2, constraints=[rows], **objective), [1.75, -0.75]


def on_simplex(size, answer, upper=1, **objective):
    rows = [ssn.Constraint(ONES, 1, upper)]
    return ssn.Problem(4, c=COSTS + size, constraints=rows, **objective), answer


def clashing(size, answer, **objective):
    """The two penalties add up to a constant on [−5, 5]."""
    terms = [ssn.Term(atoms.L1(size), shift=side) for side in (-5, 5)]
    return ssn.Problem(2, terms=terms, **objective), answer


CASES = {
    "elastic rows": lambda size: elastic(size, terms=[ssn.Term(atoms.SquaredL2(), shift=POINT)]),
    "elastic rows and Q": lambda size: elastic(size, Q=np.eye(2), c=-POINT),
    "linear": lambda size: on_simplex(size, [1, 0, 0, 0], bounds=(0, None)),
    "linear, at least 1": lambda size: on_simplex(size, [1, 0, 0, 0], None, bounds=(0, None)),
    "quadratic": lambda size: on_simplex(size, NEAREST, Q=np.eye(4), bounds=(0, None)),
    "entropy": lambda size: on_simplex(size, (-COSTS).softmax(0), p=atoms.NegEntropy()),
    "penalties": lambda size: clashing(size, POINT, Q=np.eye(2), c=-POINT),
    "a third penalty": lambda size: clashing(size, POINT, p=ssn.Term(atoms.L1(), shift=POINT)),
    "a simplex as a term": lambda size: (
        ssn.Problem(4, c=COSTS + size, Q=np.eye(4), terms=[ssn.Term(atoms.Simplex())]),
        NEAREST,
    ),
}


@pytest.mark.parametrize("size", [1e3, 1e5, 1e7])
@pytest.mark.parametrize("case", CASES)
def test_solved_and_right(case, size):
    problem, answer = CASES[case](size)
    close(ssn.solve(problem).x, answer, 3e-4)


@pytest.mark.parametrize("size", [1e9, 1e11, 1e13])
@pytest.mark.parametrize("method", ["auto", "alpdsn"])
@pytest.mark.parametrize("case", CASES)
def test_right_or_not_solved(case, method, size):
    problem, answer = CASES[case](size)
    found = ssn.solve(problem, method=method, max_iter=100, on_failure="ignore")
    assert not found.solved or np.allclose(found.x, answer, atol=2e-3)


HARMLESS = {
    "equal costs": {"c": tensor([1e9] * 4)},
    "a face of solutions": {"c": tensor([1, 1, 1, 2])},
    "a forbidden entry": {"c": tensor([0, 0.3, 0.5, 1e13]), "Q": np.eye(4)},
    "a faint ridge": {"c": COSTS, "Q": 1e-13 * np.eye(4)},
}


@pytest.mark.parametrize("method", ["auto", "alpdsn"])
@pytest.mark.parametrize("case", HARMLESS)
def test_no_alarm_where_nothing_is_hidden(case, method):
    rows = [ssn.Constraint(ONES, 1, 1)]
    problem = ssn.Problem(4, constraints=rows, bounds=(0, None), **HARMLESS[case])
    assert ssn.solve(problem, method=method).solved


def test_only_the_item_that_is_adrift_fails():
    problem, _ = on_simplex(tensor([[0], [1e13], [1e3]]), None, p=atoms.NegEntropy())
    found = ssn.solve(problem, on_failure="ignore")
    assert found.status.tolist() == [ssn.Status.SOLVED, ssn.Status.INACCURATE, ssn.Status.SOLVED]


def test_gradient():
    point = POINT.clone().requires_grad_()
    problem, _ = elastic(1e7, terms=[ssn.Term(atoms.SquaredL2(), shift=point)])
    ssn.solve(problem).x[0].backward()
    close(point.grad, [0.5, -0.5], 1e-4)


def test_an_assignment_with_an_offset_for_each_item():
    costs = np.random.default_rng(0).random((5, 5))
    rows = np.vstack([np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))])
    offsets = np.array([[0], [1e4], [1e6], [1e8]])
    x = F.lp(tensor(costs.ravel() + offsets), rows, 1, 1, bounds=(0, None)).x
    best = np.eye(5)[scipy.optimize.linear_sum_assignment(costs)[1]]
    close(x, np.tile(best.ravel(), (4, 1)), 1e-3)
