"""Programs without a solution, and solves that run into a limit."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch
from conic_programs import MIXED, inside, program, proves, reference, solve
from support import METHODS, close, tensor

import torch_ssn as ssn
from torch_ssn import Status
from torch_ssn import functional as F

CONES = {"linear": [("nonneg", 6), ("free", 2)], "soc": [("soc", 4), ("soc", 3)], "mixed": MIXED}


def variants(cones):
    """A solvable program, and an infeasible and an unbounded one made from it."""
    good, rng = program(cones, 5), np.random.default_rng(5)
    A, ray = good["A"], inside(cones, rng)
    infeasible = good | {name: good[name].copy() for name in ("A", "lower", "upper")}
    infeasible["A"][4] = inside(cones, rng, dual=True) - A[0]
    infeasible["lower"][4] = infeasible["upper"][4] = -good["upper"][0] - 1
    flat = A - np.outer(A @ ray, ray) / (ray @ ray)
    c = good["c"] - (good["c"] @ ray + 1) * ray / (ray @ ray)
    return good, infeasible, good | {"A": flat, "c": c}


@pytest.mark.parametrize("cones", CONES.values(), ids=CONES)
@pytest.mark.parametrize("settings", [*({"method": m} for m in METHODS), {"smoothing": 0.01}])
def test_items_without_a_solution_beside_a_solved_one(cones, settings):
    items = variants(cones)
    batch = {k: tensor(np.stack([i[k] for i in items]), True) for k in items[0] if k != "cones"}
    with pytest.warns(ssn.SolverWarning, match="(?s)INFEASIBLE.*UNBOUNDED"):
        solution = F.conic(**batch, cones=cones, **settings)
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED]
    assert solution.objective[1:].tolist() == [np.inf, -np.inf]
    assert solution.iterations.max() < (40 if settings == {"method": "auto"} else 300)
    close(solution.x[0], reference(items[0], settings.get("smoothing", 0))[0], 1e-3)
    x, nu = solution.x.detach().numpy(), solution.duals[0].detach().numpy()
    for k in (1, 2):
        assert proves(solution.status[k], x[k], nu[k], **items[k])
    (solution.x.square().sum() + solution.duals[0].sum() + solution.objective.sum()).backward()
    for given in batch.values():
        assert given.grad.isfinite().all() and not given.grad[1:].any()


@pytest.mark.parametrize("cones", CONES.values(), ids=CONES)
def test_sparse(cones):
    for item in variants(cones)[1:]:
        solution = solve(item | {"A": scipy.sparse.csc_matrix(item["A"])}, on_failure="ignore")
        assert proves(solution.status, solution.x.numpy(), solution.duals[0].numpy(), **item)


@pytest.mark.parametrize("method", METHODS)
def test_infeasible_on_both_sides(method):
    A = [[1.0, -1], [-1, 1]]
    solution = F.lp([-1.0, -1], A, 1, bounds=(0, None), method=method, on_failure="ignore")
    assert solution.status == Status.INFEASIBLE


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("l1", "status"), [(0.5, Status.UNBOUNDED), (2.0, Status.SOLVED)])
def test_singular_Q_is_unbounded_unless_l1_holds_it(method, l1, status):
    solution = F.qp(np.ones((2, 2)), [1.0, -1], l1=l1, method=method, on_failure="ignore")
    assert solution.status == status
    close(solution.x, [-1, 1] if status == Status.UNBOUNDED else [0, 0])


@pytest.mark.parametrize("seed", range(6))
def test_unbounded_along_the_null_space_of_Q(seed):
    data = program([("free", 6), ("nonneg", 2)], 1, seed, rank=2)
    data["c"] += np.random.default_rng(seed).normal(size=8)
    solution = solve(data, on_failure="ignore")
    ray = solution.x.numpy()
    assert solution.status == Status.UNBOUNDED and data["c"] @ ray < -1e-3 and ray[6:].min() >= 0
    close(np.r_[data["Q"], data["A"]] @ ray, 0, 1e-7)


def test_zero_row_that_cannot_hold():
    solution = F.lp([1.0, 1], [[0.0, 0], [1, 1]], [1, 1], bounds=(0, None), on_failure="ignore")
    assert solution.status == Status.INFEASIBLE


def far_programs(small):
    """Nearly parallel rows meet only far out, and a nearly flat Q turns only far out."""
    parallel, positive = [[1.0, -1], [1, -1 - small]], {"bounds": (0, None)}
    return {
        "parallel": (
            partial(F.lp, [0.0, 1], parallel, [1, -np.inf], [np.inf, 0], **positive),
            [1 + 1 / small, 1 / small],
        ),
        "scaled": (
            partial(F.lp, [1.0, 1], [[small, 0], [0, 1 / small]], 1, **positive),
            [1 / small, small],
        ),
        "flat": (partial(F.qp, np.diag([1, small]), [1.0, -1], **positive), [0, 1 / small]),
        "valley": (
            partial(F.qp, np.ones((2, 2)) + small * np.eye(2), [1.0, -1]),
            [-1 / small, 1 / small],
        ),
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "small"),
    [
        (name, small)
        for small in (1e-3, 1e-6, 1e-9)
        for name in far_programs(small)
        if (name, small) != ("parallel", 1e-9)  # within tol of an infeasible program
    ],
)
def test_far_solution_is_found_and_is_no_certificate(name, small, method):
    call, x = far_programs(small)[name]
    solution = call(method=method, on_failure="ignore")
    # Without the path, rounding decides whether Newton steps finish these. If not, they say so.
    may_stall = method != "auto" and (name, small) in [("parallel", 1e-6), ("scaled", 1e-9)]
    if not (may_stall and solution.status == Status.INACCURATE):
        assert solution.solved
        close(solution.x * small, np.multiply(x, small), 1e-3)


@pytest.mark.parametrize("small", [5e-10, 8e-10, 1.3e-9, 2e-9])
def test_an_entry_that_the_regularisation_holds_back_arrives(small):
    call, x = far_programs(small)["scaled"]
    close(call().x / torch.tensor(x), 1, 1e-3)


def test_limits_return_the_best_iterate():
    data = program(MIXED, 9)
    residuals = []
    for steps in (0, 3, 6):
        with pytest.warns(ssn.SolverWarning, match="MAX_ITER"):
            solution = solve(data, max_iter=steps)
        assert solution.iterations == steps and solution.x.isfinite().all()
        residuals.append(solution.residual)
    assert torch.stack(residuals).diff().lt(0).all()
    close(solve(data, warm_start=solution).objective, reference(data)[1])
    with pytest.warns(ssn.SolverWarning, match="TIME_LIMIT"):
        assert solve(data, time_limit=0).x.isfinite().all()
