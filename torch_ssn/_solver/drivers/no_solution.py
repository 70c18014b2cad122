"""Two problems that always have a solution, which is a certificate if the given one has none."""

from __future__ import annotations

import torch

from ...atoms import L1, Box
from ...atoms._internal import BlockSum, domain_of, recession_function
from ...operators import Diagonal, Identity
from ...operators._internal import Grid
from ..goal import CERTIFICATE_DRIVERS
from ..model import Iterate, Model, Task
from ..scaling import units_of
from .base import InnerSolver, Proposal


def feasibility(task: Task, solve: InnerSolver) -> Proposal:
    """min ‖w‖₁, in equilibrated units, with x and Kx + w in the domains of p and g."""
    point = task.origin()
    if solve.next_round():
        model = task.model
        m, n = model.K.size
        weights = units_of(model, task.like).root[:, n:].reciprocal()
        slack = L1().replace(shape=(m,), lam=weights.new_ones(1, 1), weights=weights)
        blocks = {(0, 0): model.K, (0, 1): Identity().replace(shape=(m,), out_shape=(m,))}
        p = BlockSum((domain_of(model.p, task.like), slack))
        K = Grid.of(blocks, (m,), (n, m))
        elastic = Model(p, domain_of(model.g, task.like), K, None, None, model.linear_solver)
        found = _solved(Task(task.like, elastic), solve)
        point = found.replace(x=found.x[:, :n])
    return Proposal(point, point.replace(x=torch.zeros_like(point.x)))


def recession(task: Task, solve: InnerSolver) -> Proposal:
    """The steepest ray: min ½‖d‖² plus the objective's recession function at d, with Qd = 0."""
    model = task.model
    like = task.like
    ray = model.zeros(like)
    if solve.next_round():
        m, n = model.K.size
        p = recession_function(model.p, like)
        g = recession_function(model.g, like)
        K = model.K
        if model.Q is not None:
            zero = like.new_zeros(1, 1)
            g = BlockSum((g, Box().replace(shape=(n,), lower=zero, upper=zero)))
            K = Grid.of({(0, 0): K, (1, 0): model.Q}, (m, n), (n,))
        metric = units_of(model, like).root[:, :n].pow(-2)
        Q = Diagonal(1.0).replace(values=metric, shape=(n,), out_shape=(n,))
        steepest = Model(p, g, K, model.c, Q, model.linear_solver)
        ray = ray.replace(x=_solved(Task(like, steepest), solve).x)
    return Proposal(task.origin(), ray)


def _solved(task: Task, solve: InnerSolver) -> Iterate:
    """It has a solution, so it needs no certificate, and it is not worth every last effort."""
    tol = min(solve.goal.tol, torch.finfo(task.like.dtype).eps ** 0.6)
    drivers = solve.goal.drivers - CERTIFICATE_DRIVERS
    return solve(task, tol=tol, method="auto", drivers=drivers, is_exhaustive=False).iterate
