"""The least violation of the constraints. Where it is not 0, its multiplier proves as much."""

from __future__ import annotations

import torch

from ...atoms import L1, Atom, Box
from ...atoms._internal import BlockSum, Clipped, Zero, smoothed
from ...operators import Identity
from ...operators._internal import Grid
from ..job import Job
from ..model import Iterate, Model, Task
from ..scaling import units_of
from .base import Stage


class Feasibility(Stage):
    """min ‖w‖₁, in equilibrated units, with x and Kx + w in the domains of p and g."""

    name = "feasibility"

    def __init__(self, task: Task, job: Job) -> None:
        super().__init__(task, job)
        self.found = task.origin()

    def step(self) -> int:
        model, (m, n) = self.model, self.model.K.size
        weights = units_of(model, self.like).root[:, n:].reciprocal()
        slack = L1().replace(shape=(m,), lam=weights.new_ones(1, 1), weights=weights)
        blocks = {(0, 0): model.K, (0, 1): Identity().replace(shape=(m,), out_shape=(m,))}
        elastic = Model(
            BlockSum((_domain(model.p), slack)),
            _domain(model.g),
            Grid.of(blocks, (m,), (n, m)),
            None,
            None,
            model.linear_solver,
        )
        tol = min(self.job.tol, torch.finfo(weights.dtype).eps ** 0.6)
        found = self.solve_within(Task(self.like, elastic), tol=tol, method="auto").iterate
        self.found, self.finished = found.replace(x=found.x[:, :n]), True
        return 1

    def point(self) -> Iterate:
        return self.found

    def ray(self) -> Iterate:
        return self.found.replace(x=torch.zeros_like(self.found.x))


def _domain(atom: Atom) -> Atom:
    """The atom without its finite parts and its smoothing."""
    if isinstance(atom, BlockSum):
        return BlockSum(tuple(map(_domain, atom.parts)))
    if isinstance(atom, Clipped):
        return Box().replace(shape=atom.shape, lower=atom.lower, upper=atom.upper)
    return Zero().replace(shape=atom.shape) if atom.finite else smoothed(atom, None)
