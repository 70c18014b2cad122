"""Two problems that always have a solution, which is a certificate if the given one has none."""

from __future__ import annotations

import torch
from torch import Tensor

from ...atoms import L1, Atom, Box
from ...atoms._internal import BlockSum, Clipped, Shifted, Smoothable, Zero, smoothed, without_huge
from ...operators import Diagonal, Identity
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
        self.found, self.direction = task.origin(), task.model.zeros(task.like).x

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
        found = self._solved(elastic)
        self.found, self.finished = found.replace(x=found.x[:, :n]), True
        return 1

    def _solved(self, model: Model) -> Iterate:
        tol = min(self.job.tol, torch.finfo(self.like.dtype).eps ** 0.6)
        return self.solve_within(Task(self.like, model), tol=tol, method="auto").iterate

    def point(self) -> Iterate:
        return self.found

    def ray(self) -> Iterate:
        return self.found.replace(x=torch.zeros_like(self.found.x))


class Recession(Feasibility):
    """The steepest ray: min ½‖d‖² plus the objective's slope far out along d, with Qd = 0."""

    name = "recession"

    def step(self) -> int:
        model, (m, n) = self.model, self.model.K.size
        units, g, K = units_of(model, self.like), _far_out(model.g, self.like), model.K
        if model.Q is not None:
            zero = self.like.new_zeros(1, 1)
            g = BlockSum((g, Box().replace(shape=(n,), lower=zero, upper=zero)))
            K = Grid.of({(0, 0): K, (1, 0): model.Q}, (m, n), (n,))
        Q = Diagonal(1.0).replace(values=units.root[:, :n].pow(-2), shape=(n,), out_shape=(n,))
        steepest = Model(_far_out(model.p, self.like), g, K, model.c, Q, model.linear_solver)
        self.direction, self.finished = self._solved(steepest).x, True
        return 1

    def ray(self) -> Iterate:
        return self.model.zeros(self.like).replace(x=self.direction)


def _far_out(atom: Atom, like: Tensor) -> Atom:
    """The atom's recession function; the set {0} where that is not known."""
    if isinstance(atom, BlockSum):
        return BlockSum(tuple(_far_out(part, like) for part in atom.parts))
    if isinstance(atom, Shifted):
        return _far_out(atom.atom, like)
    atom, zero = smoothed(atom, None), like.new_zeros(1, 1)
    if (known := atom._far_out()) is not None:
        return known
    box = (atom.lower, atom.upper) if isinstance(atom, Clipped) else atom.as_box()
    if box is None and (atom.homogeneous or isinstance(atom, Smoothable | Zero)):
        return atom
    lower, upper = (side.where(side.isinf(), 0.0) for side in without_huge(*box or (zero, zero)))
    if isinstance(atom, Clipped) and atom.atom.homogeneous:
        return Clipped(atom.atom, lower, upper)
    return Box().replace(shape=atom.shape, lower=lower, upper=upper)


def _domain(atom: Atom) -> Atom:
    """The atom without its finite parts and its smoothing."""
    if isinstance(atom, BlockSum):
        return BlockSum(tuple(map(_domain, atom.parts)))
    if isinstance(atom, Clipped):
        return Box().replace(shape=atom.shape, lower=atom.lower, upper=atom.upper)
    return Zero().replace(shape=atom.shape) if atom.finite else smoothed(atom, None)._domain()
