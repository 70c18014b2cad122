"""Every atom in problems without a solution, wherever the atom stands."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from atom_cases import CASES
from support import METHODS, close, tensor

import torch_ssn as ssn
from torch_ssn import Status, atoms

COMPACT = {"box", "simplex", "l1_ball", "l2_ball", "linf_ball", "fantope"}
SUPERLINEAR = {"entropy", "elastic"}
OPEN = [name for name in CASES if name not in COMPACT | SUPERLINEAR]


def direction(name):
    """One along which the atom grows at most linearly, and more slowly than 100‖d‖²."""
    shape = CASES[name][1]
    rising = np.linspace(0.5, 1, math.prod(shape)).reshape(shape)
    special = {
        "squared": np.eye(8)[2],  # its weight is 0
        "exp": -rising,
        "falling": -rising,
        "group_weighted": 1 - np.eye(8)[7],  # that entry is pinned
        "cone": np.eye(4)[0],
        "cones": np.array([1.0, 1, 0, 1, 0, 0, 0, 0]),
        "exp_cone": np.tile([-1.0, 1, 1], (4, 1)),
        "power_cone": np.tile([1.0, 1, 0], (4, 1)),
        "psd": np.eye(4),
        "log_det": np.eye(3),
    }
    return special.get(name, rising)


def posed(name, place, c):
    atom, shape, _ = CASES[name]
    if place == "p":
        return ssn.Problem(shape, p=atom, c=c)
    if place == "term":
        return ssn.Problem(shape, terms=[ssn.Term(atom, shift=0.5)], c=c)
    lower = np.where(direction(name) >= 0, 0.0, -np.inf)
    return ssn.Problem(shape, p=atom, c=c, bounds=(lower, None))


@pytest.mark.parametrize("place", ["p", "term", "bounded"])
@pytest.mark.parametrize("name", OPEN)
def test_a_steep_cost_outruns_the_atom(name, place):
    c = tensor(-100 * direction(name))
    solution = ssn.solve(posed(name, place, c), on_failure="ignore")
    assert solution.status == Status.UNBOUNDED
    assert (c * solution.x).sum() < 0 and solution.x.abs().max() == 1


@pytest.mark.parametrize("method", METHODS)
def test_huber_holds_a_cost_below_its_slope_and_no_other(method):
    c = tensor([[2, 0.5], [0.999, 0.5], [1.001, 0.5]])
    problem = ssn.Problem(2, p=atoms.Huber(1.0), c=c)
    solution = ssn.solve(problem, method=method, on_failure="ignore")
    assert solution.status.tolist() == [Status.UNBOUNDED, Status.SOLVED, Status.UNBOUNDED]
    close(solution.x[1], [-0.999, -0.5])
    rays = solution.x[[0, 2]]
    assert ((c[[0, 2]] * rays + rays.abs()).sum(-1) < 0).all()


@pytest.mark.parametrize("name", ["max", "top_k", "log_sum_exp", "log_sum_exp_rows"])
def test_unbounded_without_a_cost(name):
    atom, shape, _ = CASES[name]
    solution = ssn.solve(
        ssn.Problem(shape, p=atom, bounds=(None, tensor(1.0))), on_failure="ignore"
    )
    assert solution.status == Status.UNBOUNDED


@pytest.mark.parametrize("name", ["huber", "logistic", "exp", "neg_log", "log_sum_exp", "hinge"])
def test_costs_that_the_atom_just_holds_are_not_unbounded(name):
    """Each cost is minus a subgradient far from the origin, so that point is a solution."""
    atom, shape, formula = CASES[name]
    x = cp.Variable(shape)
    x.value = np.random.default_rng(0).uniform(1.5, 4, shape)
    slope = formula(x).grad[x].toarray()[:, 0]
    solution = ssn.solve(ssn.Problem(shape, p=atom, c=tensor(-slope)))
    close(solution.objective, formula(x).value - slope @ x.value)


@pytest.mark.parametrize("name", ["neg_log", "entropy", "log_det", "psd"])
def test_a_domain_that_the_rows_miss(name):
    atom, shape, _ = CASES[name]
    trace = tensor(direction("neg_log" if name == "entropy" else name)).reshape(1, -1)
    flat = ssn.operators.MatrixFree(lambda x: x.flatten(-len(shape)) @ trace.T)
    problem = ssn.Problem(shape, p=atom, constraints=[ssn.Constraint(flat, upper=tensor(-1.0))])
    assert ssn.solve(problem, on_failure="ignore").status == Status.INFEASIBLE


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize(
    "settings", [{"compute_dtype": torch.float32}, {"linear_solver": "cg"}, {}], ids=str
)
def test_certificates_with_several_constraints(settings, quadratic):
    """Without the interior point method, the searches for them start by ADMM."""
    rows = tensor([[1, -1, 0]]), tensor([[0, 1, -1]]), tensor([[1, 0, -1]])
    constraints = [ssn.Constraint(row, upper=1) for row in rows[:2]]
    constraints.append(ssn.Constraint(rows[2], lower=tensor([[-1], [-1], [3]])))
    c = tensor([[-1, -1, -1], [1, 1, 1], [1, 1, 1]])
    Q = rows[0].T @ rows[0] if quadratic else None
    problem = ssn.Problem(3, c=c, Q=Q, bounds=(0, None), constraints=constraints)
    solution = ssn.solve(problem, on_failure="ignore", **settings)
    assert solution.status.tolist() == [Status.UNBOUNDED, Status.SOLVED, Status.INFEASIBLE]
    close(solution.x[:2], [[1, 1, 1], [0, 0, 0]], 1e-3)


@pytest.mark.parametrize(
    "settings", [{"linear_solver": "cg"}, *({"method": m} for m in METHODS)], ids=str
)
def test_unbounded_along_the_null_space_of_Q_by_any_method(settings):
    rng = np.random.default_rng(0)
    rows = rng.integers(-2, 3, (5, 6)).astype(float)
    rows[:, 0] -= rows.sum(1)  # so that they vanish on (1, ..., 1)
    Q, A, c = rows[:2].T @ rows[:2], rows[2:], -rng.integers(1, 4, 6).astype(float)
    solution = ssn.functional.qp(Q, c, A, -1, 1, bounds=(0, None), on_failure="ignore", **settings)
    assert solution.status == Status.UNBOUNDED and c @ solution.x.numpy() < 0
    close(rows @ solution.x.numpy(), 0, 1e-7)


class HuberWithoutRecession(atoms.Huber):
    def linearize(self, u, step):
        return super().linearize(u, step)

    def hessian(self, x):
        return ssn.jacobians.Diagonal(self.curvature() * (x.abs() < self.delta))


@pytest.mark.parametrize("method", METHODS)
def test_a_point_that_diverges_unproved_is_not_solved(method):
    term = ssn.Term(HuberWithoutRecession(), shift=0.5)
    problem = ssn.Problem(2, terms=[term], c=tensor([100, 0.5]))
    solution = ssn.solve(problem, method=method, max_iter=150, on_failure="ignore")
    assert solution.status in (Status.INACCURATE, Status.MAX_ITER)
