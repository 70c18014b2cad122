"""Constraints that may be violated at a price."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from conic_programs import check_along_a_line
from support import TIGHT, close, minimum, regression_data, route, tensor

import torch_ssn as ssn
from torch_ssn import atoms
from torch_ssn import functional as F


def clashing(m, n, seed, spread=0.0):
    """Rows that are in turn =, ≤, ≥ and two-sided, and cannot all hold. Their units differ."""
    rng = np.random.default_rng(seed)
    kind, middle, units = (
        np.arange(m) % 4,
        rng.normal(size=m),
        10 ** rng.uniform(-spread, spread, m),
    )
    return {
        "A": rng.normal(size=(m, n)) * units[:, None],
        "lower": np.where(kind == 1, -np.inf, middle - 0.3 * (kind > 0)) * units,
        "upper": np.where(kind == 2, np.inf, middle + 0.3 * (kind > 0)) * units,
        "penalty": rng.uniform(0.5, 2, m) / units,
        "c": rng.normal(size=n) / 2,
    }


def solve(A, lower, upper, penalty, c, Q=None, bounds=None, **settings):
    rows = ssn.Constraint(A, lower, upper, penalty=penalty)
    problem = ssn.Problem(c.shape[-1], c=c, Q=Q, bounds=bounds, constraints=[rows])
    return ssn.solve(problem, **settings)


def price(x, A, lower, upper, penalty):
    A, lower, upper = A * penalty[:, None], lower * penalty, upper * penalty
    low, high = np.isfinite(lower), np.isfinite(upper)
    return cp.sum(cp.pos(lower[low] - A[low] @ x)) + cp.sum(cp.pos(A[high] @ x - upper[high]))


def reference(c, Q=None, **rows):
    x = cp.Variable(len(c))
    return minimum(c @ x + price(x, **rows) + (Q is not None and cp.quad_form(x, Q) / 2)), x.value


@pytest.mark.parametrize("method", ["auto", "alm"])
@pytest.mark.parametrize("Q", [None, np.eye(5)], ids=["linear", "quadratic"])
@pytest.mark.parametrize("spread", [0, 5])
def test_agrees_with_cvxpy(method, Q, spread):
    data = clashing(16, 5, seed=spread, spread=spread) | {"Q": Q}
    solution, (objective, x) = solve(**data, method=method, tol=1e-8), reference(**data)
    close(solution.objective, objective, 1e-7)
    close(solution.x, x)
    nu = solution.duals[0].numpy()
    assert (abs(nu) <= data["penalty"] * (1 + 1e-6)).all()
    close(data["c"] + data["A"].T @ nu + (0 if Q is None else x), 0)


def test_the_path_takes_a_sparse_program():
    data = clashing(120, 40, seed=1)
    data["A"] *= np.random.default_rng(0).random((120, 40)) < 0.2
    sparse = data | {"A": scipy.sparse.csr_matrix(data["A"])}
    solution = solve(**sparse, linear_solver="sparse")
    close(solution.objective, reference(**data)[0], 1e-6)
    assert "path" in route(solution) and solution.iterations < 40


@pytest.mark.parametrize("penalty", [50.0, 1e9, math.inf])
def test_a_high_penalty_gives_the_hard_solution(penalty):
    data = clashing(4, 6, seed=2) | {"Q": np.eye(6)}
    hard, soft = (solve(**data | {"penalty": own}, **TIGHT) for own in (None, penalty))
    close(soft.x, hard.x, 1e-8)
    close(soft.duals[0], hard.duals[0], 1e-8)
    close(soft.objective, hard.objective, 1e-8)


def test_an_offset_hides_no_error():
    data, offset = clashing(40, 10, seed=0, spread=3) | {"Q": np.eye(10)}, np.full(10, 1e5)
    moved = {side: data[side] + data["A"] @ offset for side in ("lower", "upper")}
    solution = solve(**data | moved | {"c": data["c"] - offset})
    close(solution.x.numpy() - offset, reference(**data)[1], 1e-3)


def test_each_item_has_its_own_penalty():
    penalty = tensor([[0.0], [0.5], [3.0], [math.inf]], grad=True)
    solution = solve(None, 1.0, None, penalty, np.zeros(1), Q=np.eye(1), **TIGHT)
    close(solution.x[:, 0], [0, 0.5, 1, 1])
    close(solution.objective, [0, 0.375, 0.5, 0.5])
    close(torch.autograd.grad(solution.x.sum(), penalty)[0][:, 0], [1, 1, 0, 0])


def test_sides_that_have_crossed_are_both_paid_for():
    data = clashing(8, 3, seed=3) | {"Q": np.eye(3)}
    data["lower"][3::4] += 1.5
    close(solve(**data).objective, reference(**data)[0])
    data["penalty"][3] = math.inf
    assert solve(**data, on_failure="ignore").status == ssn.Status.INFEASIBLE


@pytest.mark.parametrize("method", ["auto", "alm"])
def test_certificates(method):
    """x₀ ≥ 1 and x₀ ≤ 0 clash only if both are hard. A larger x₀ gains 1 and pays the second."""
    penalty = [[math.inf, math.inf], [math.inf, 2.0], [math.inf, 0.5], [0.1, 0.5]]
    sides, c = ([1, -math.inf], [math.inf, 0]), np.array([-1.0])
    solution = solve(np.ones((2, 1)), *sides, penalty, c, method=method, on_failure="ignore")
    names = [ssn.Status(int(code)).name for code in solution.status]
    assert names == ["INFEASIBLE", "SOLVED", "UNBOUNDED", "UNBOUNDED"]
    close(solution.x[1:, 0], [1, 1, 1])


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_two_derivatives(smoothing):
    data = clashing(8, 3, seed=4)
    data["lower"], data["upper"] = data["lower"].clip(-9), data["upper"].clip(None, 9) + 0.05
    data["lower"][3] += 1.5

    def function(**inputs):
        return solve(**inputs, Q=np.eye(3), smoothing=smoothing, **TIGHT)

    check_along_a_line(function, data)


def test_smoothing_puts_barriers_on_the_sides_that_the_violation_moves():
    data, mu = clashing(8, 3, seed=5), 0.1
    x, moved = cp.Variable(3), cp.Variable(8)
    image, kind = data["A"] @ x + moved, np.arange(8) % 4
    above, below = (image - data["lower"].clip(-9))[kind > 1], (data["upper"].clip(None, 9) - image)
    logs = cp.sum(cp.log(above)) + cp.sum(cp.log(below[kind % 2 == 1]))
    cost = data["c"] @ x + data["penalty"] @ cp.abs(moved)
    minimum(cost - mu * logs, [below[kind == 0] == 0])
    close(solve(**data, smoothing=mu, **TIGHT).x, x.value)


@pytest.mark.parametrize("intercept", [False, True])
def test_in_a_regression_and_its_module(intercept):
    A, b = regression_data()
    data = clashing(12, 6, seed=6)
    del data["c"]
    x, offset = cp.Variable(6), cp.Variable()
    fit = cp.sum_squares(A.numpy() @ x + intercept * offset - b.numpy()) / 2
    minimum(fit + 0.5 * cp.norm1(x) + price(x, **data))

    def options(penalty):
        rows = ssn.Constraint(data["A"], data["lower"], data["upper"], penalty=penalty)
        return {"constraints": [rows], "intercept": intercept, **TIGHT}

    close(ssn.nn.Lasso(lam=0.5, **options(data["penalty"]))(A, b), x.value)
    check_along_a_line(lambda w: F.lasso(A, b, 0.5, **options(w)), {"w": data["penalty"]})


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (-1.0, "penalty must not be negative"),
        (math.nan, "penalty contains NaN"),
        ([1, 2], "penalty has shape"),
    ],
)
def test_bad_penalties(penalty, message):
    with pytest.raises(ValueError, match=message):
        solve(np.eye(3), 0, 1, penalty, np.ones(3))


class Projection(ssn.nn.CompositeLayer):
    """Onto a learned polygon, which is empty at first."""

    def __init__(self, penalty):
        super().__init__(warm_start=True, on_failure="ignore")
        self.G = torch.nn.Parameter(tensor([[1, 0.3], [-1, 0.2], [0.2, 1], [0.1, -1]]))
        self.h, self.penalty = torch.nn.Parameter(tensor([-0.3] * 4)), penalty

    def problem(self, points):
        rows = ssn.Constraint(self.G, upper=self.h, penalty=self.penalty)
        return ssn.Problem(2, p=ssn.Term(atoms.SquaredL2(), shift=points), constraints=[rows])


def test_a_layer_that_starts_infeasible_trains():
    points = tensor(np.random.default_rng(0).normal(size=(12, 2)))
    wanted, hard, layer = points.clamp(-0.5, 0.5), Projection(None), Projection(3.0)
    stuck = hard.solve(points)
    stuck.x.sum().backward()
    assert (stuck.status == ssn.Status.INFEASIBLE).all() and not hard.h.grad.any()

    layer(points).square().sum().backward()
    assert layer.h.grad.any() and layer.G.grad.any()

    optimizer, errors = torch.optim.Adam(layer.parameters(), lr=0.15, betas=(0.6, 0.99)), []
    for _ in range(14):
        optimizer.zero_grad()
        solution = layer.solve(points)
        paid = solution.objective - (solution.x - points).square().sum(-1) / 2
        errors.append((solution.x - wanted).square().mean())
        (errors[-1] + paid.mean() / 5).backward()
        optimizer.step()
    hard.load_state_dict(layer.state_dict())
    assert errors[-1] < errors[0] / 10 and hard.solve(points).solved.all()
