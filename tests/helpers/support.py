"""Random data and independent checks that the tests share."""

import warnings

import cvxpy as cp
import numpy as np
import torch

METHODS = ("auto", "alpdsn", "alm")
TIGHT = {"tol": 1e-10}


def tensor(values, grad=False):
    return torch.as_tensor(values, dtype=torch.float64).clone().requires_grad_(grad)


def close(actual, expected, tol=1e-5):
    np.testing.assert_allclose(_numpy(actual), _numpy(expected), rtol=tol, atol=tol)


def _numpy(value):
    return value.detach().to_dense().double().numpy() if torch.is_tensor(value) else value


def small_lasso():
    """x = (3 − λ/3, 1 − λ/3) up to λ = 3, then ((7 − λ)/2, 0) up to λ = 7, then 0."""
    return tensor([[1, 0], [1, 1], [0, 1]]), tensor([3, 4, 1])


def regression_data(m=12, n=6, batch=(), seed=0):
    """A shared A, a third of it zeros, and targets of the shape (*batch, m)."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7)
    truth = np.zeros(n)
    truth[:3] = 2, 1.5, -1
    return tensor(A), tensor(A @ truth + 0.5 * rng.normal(size=(*batch, m)))


def minimum(objective, constraints=()):
    """The optimal value by CVXPY, which leaves the solution in its variables."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():  # these tolerances are often just out of Clarabel's reach
        warnings.simplefilter("ignore", UserWarning)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status.startswith("optimal")
    return problem.value


def outputs(solution):
    """Everything differentiable in a solution, as one vector."""
    blocks = solution.x.values() if isinstance(solution.x, dict) else [solution.x]
    parts = [*blocks, *solution.duals, solution.objective, solution.intercept]
    parts.append(getattr(solution, "lam", None))
    return torch.cat([part.flatten() for part in parts if part is not None])


def check_gradients(function, inputs, read=outputs, check=torch.autograd.gradcheck):
    """`read(function(**inputs))` against finite differences, in each of the named inputs."""
    assert check(
        lambda *values: read(function(**dict(zip(inputs, values)))),
        [tensor(value, grad=True) for value in inputs.values()],
        eps=1e-5,
        atol=1e-5,
        rtol=1e-4,
        fast_mode=True,
        check_undefined_grad=False,
    )


def route(solution):
    """The names of the stages that ran, in order."""
    return [record.name for record in solution.trace]


def seed_range(text):
    first, _, end = text.partition(":")
    return range(int(first), int(end or int(first) + 1))
