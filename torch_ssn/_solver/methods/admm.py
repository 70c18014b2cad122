"""Relaxed, linearised ADMM with a weight ρᵢ for each term gᵢ(Kᵢx).

The step in x inverts M = S + Σ ρᵢSᵢ, where S ⪰ Q and Sᵢ ⪰ KᵢᵀKᵢ are diagonal or, on images,
convolutions. The method's error bound is ‖Δx‖²_M + Σ ‖Δyᵢ‖²/ρᵢ, so ρᵢ follows ‖Δyᵢ‖/‖Δx‖_Sᵢ over
the last steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from ..._core import Batched, dot, geometric_mean, largest, largest_eigenvalue, median, norm, split
from ...atoms import Atom
from ...atoms._internal import Zero, approximate, has_one_step
from ...operators import Identity, Operator
from ..goal import Goal
from ..model import Iterate, Model, Task, image_shape, row_blocks
from ..scaling import Metric, metric_for, unless_astray
from .anderson import Anderson
from .base import Method

_RELAXATION = 1.5
_STRIDE = 2  # steps between extrapolations; on images they would cost what they gain
_SLACK = 0.7  # in the logarithm of a weight
_POWER_STEPS = 12
_MARGIN = 1.1  # on an estimated norm
# Too light a weight is noticed sooner than too heavy a one, and keeps a matrix's rank low.
_FIRST_WEIGHT, _FIRST_IMAGE_WEIGHT = 0.01, 0.3
_LIGHTEST = 1e-4  # a row's least share of M, from which it can still recover
_SINGLE_REACH = 1e-5  # float32 serves until the steps are this short
_ROUND = 2  # pairs of steps between two looks at the progress, or a twentieth of those so far


class ADMM(Method):
    """With `near`, it is a start that ends at that residual. Without, it aims at the tolerance."""

    name = "admm"

    def __init__(self, task: Task, goal: Goal, near: float | None = None) -> None:
        super().__init__(task, goal)
        metric = metric_for(task.model, task.like)
        self.start, self.near = unless_astray(task.model, metric, task.origin()), near
        self.method = _Splitting(task.model, metric, self.start, near is None)
        self.exact: _Splitting | None = None  # keeps the data while a float32 copy runs
        self.residual = task.like + 1
        self.rounds = self.steps = self.next_weights = self.last_fall = 0
        self.record = math.inf

    def step(self) -> int:
        length = 2 * min(1 + self.rounds, max(_ROUND if self.near is None else 5, self.steps // 40))
        residual, change = self.method.advance(length)
        self.residual, self.steps, self.rounds = (
            residual.to(self.like),
            self.steps + length,
            self.rounds + 1,
        )
        level = geometric_mean(residual.clamp((self.near or self.goal.tol) / 3, 1))
        level, moved = torch.stack([level, change.max()]).tolist()
        self.finished = self.near is not None and level <= self.near
        if moved < self.record / 2:
            self.record, self.last_fall = moved, self.steps
        is_stalled = self.steps - self.last_fall > 30 + self.steps // 4
        if self.rounds == 1 and moved > 30 * _SINGLE_REACH and self.like.dtype != torch.float32:
            self.exact = self.method.replace(anderson=None)
            self.method = self.exact.in_single_precision()
        elif self.exact and self.near is None and (moved < _SINGLE_REACH or is_stalled):
            self.method, self.exact = self.exact.resumed_from(self.method), None
        if self.steps >= self.next_weights and not self.finished:
            self.method.reweigh()
            self.next_weights = self.steps + self.steps // 8
        return length

    def estimate(self) -> Tensor:
        return self.residual

    def point(self) -> Iterate:
        found = self.method.iterate.converted(self.like.dtype)
        if self.exact and self.model.p.separable and not self.model.p.finite:
            found.x = self.model.p.prox(
                found.x, self.like + torch.finfo(self.like.dtype).tiny ** 0.5
            )
        return found.where((found.x.sum(-1, True) + found.y.sum(-1, True)).isfinite(), self.start)


@dataclass(eq=False)
class _Row(Batched):
    atom: Atom
    op: Operator
    unit: Tensor  # the prox step is unit/weight
    bound: Tensor  # S ⪰ Kᵀ diag(1/unit) K, by its eigenvalues
    weight: Tensor
    y: Tensor  # relaxed
    Y: Tensor
    Z: Tensor
    marked: Tensor  # Y when the weight last changed


class _Splitting(Batched):
    """With an `image` shape, M is diagonal in the Fourier basis, and p becomes one more row."""

    def __init__(self, model: Model, metric: Metric, start: Iterate, thorough: bool) -> None:
        like = start.x[:, :1]
        parts, ops = zip(*row_blocks(model))
        sizes = tuple(op.size[0] for op in ops)
        self.image, self.c, self.count = image_shape(model, like), model.c, len(ops)
        self.first_weight = (
            _FIRST_IMAGE_WEIGHT if self.image else _FIRST_WEIGHT if thorough else 0.5
        )
        self.Q, self.bend = model.Q, like.new_zeros(1, 1)
        if (Q := model.Q) is not None:
            root = metric.roots()[0]
            top = largest_eigenvalue(lambda v: root * Q.forward(root * v), start.x, _POWER_STEPS)
            self.bend = _MARGIN * top / metric.x
        self.x = self.X = self.marked = start.x
        self.p: Atom | None = approximate(model.p)
        blocks = list(zip(parts, ops, *(split(v, sizes) for v in (metric.z, start.y, start.z))))
        if self.image and not isinstance(model.p, Zero):
            identity = Identity().replace(shape=model.p.shape, out_shape=model.p.shape)
            pull = model.pull(start.y, None)
            force = (model.p.prox(start.x + metric.x * pull, metric.x) - start.x) / metric.x - pull
            blocks.append((model.p, identity, 10 * metric.x, force, start.x))
        self.rows = tuple(self._row(metric, *block) for block in blocks)
        if self.image:
            self.p = None
        self.is_extrapolated = thorough and not self.image
        self.anderson = self._empty_history()

    def _row(
        self, metric: Metric, atom: Atom, op: Operator, unit: Tensor, y: Tensor, z: Tensor
    ) -> _Row:
        if self.image or has_one_step(atom):
            unit = unit.mean(-1, keepdim=True)
        symbol, root = op.symbol(y) if self.image else None, unit.rsqrt()
        if not self.image:
            bound = metric.x.reciprocal()
        else:
            bound = (y.new_ones(1, 1) if symbol is None else symbol.values.flatten(1)) / unit
        if op.is_selection:
            squares = op.squared(y).adjoint(unit.reciprocal().expand_as(y))
            bound = bound * largest(squares / bound).clamp_min(torch.finfo(y.dtype).eps)
        elif symbol is None or not symbol.is_bound:
            bound = (bound * _MARGIN) * largest_eigenvalue(
                lambda v: root * op.forward(self._filter(op.adjoint(root * v), 1 / bound)),
                y,
                _POWER_STEPS,
            )
        weight = torch.full_like(y[:, :1], self.first_weight)
        return _Row(approximate(atom), op, unit, bound, weight, y, y, z, y)

    @property
    def iterate(self) -> Iterate:
        own, extra = self.rows[: self.count], self.rows[self.count :]
        y, z = torch.cat([row.Y for row in own], -1), torch.cat([row.Z for row in own], -1)
        return Iterate(extra[0].Z if extra else self.X, y, z)

    def advance(self, steps: int) -> tuple[Tensor, Tensor]:
        """Returns the last step's relative residual, and its length beside the iterate's."""
        M = self._matrix()
        x_step = torch.where(M > 0, M.reciprocal(), 0.0)
        z_steps = [row.unit / row.weight for row in self.rows]
        for done in range(1, steps + 1):
            move, misses = self._step(x_step, z_steps)
            if self.anderson and done % _STRIDE == 0:
                self._extrapolate(self.anderson, move * M.sqrt(), misses, z_steps)

        dual, x_size = self._lengths(move, [M])[0], self._lengths(self.X, [M])[0]
        primal = norm(torch.cat([norm(v * s.rsqrt()) for v, s in zip(misses, z_steps)], -1))
        y_size = norm(torch.cat([norm(r.Y * s.sqrt()) for r, s in zip(self.rows, z_steps)], -1))
        size = torch.hypot(x_size, y_size)
        residual = torch.maximum(primal / (x_size + 1e-6 * size), dual / (y_size + 1e-6 * size))
        return residual.nan_to_num(0.0), (torch.hypot(primal, dual) / size).nan_to_num(0.0)

    def _step(self, x_step: Tensor, z_steps: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        pull = reduce(torch.add, (row.op.adjoint(row.y) for row in self.rows))
        pull = pull if self.c is None else pull - self.c
        pull = pull if self.Q is None else pull - self.Q.forward(self.x)
        if self.p is None:
            self.X = self._filter(pull, x_step).add_(self.x)
        else:
            self.X = self.p.prox(torch.addcmul(self.x, x_step, pull), x_step)
        move, misses = self.X - self.x, []
        ahead, self.x = self.X + move, torch.add(self.x, move, alpha=_RELAXATION)
        for row, step in zip(self.rows, z_steps):
            image = row.op.forward(ahead)
            row.Z = row.atom.prox(torch.addcmul(image, step, row.y, value=-1), step)
            misses.append(row.Z - image)
            row.Y = torch.addcdiv(row.y, misses[-1], step)
            row.y = torch.lerp(row.y, row.Y, _RELAXATION)
        return move, misses

    def _extrapolate(
        self, anderson: Anderson, move: Tensor, misses: list[Tensor], z_steps: list[Tensor]
    ) -> None:
        parts = [self.x, *(row.y for row in self.rows)]
        residual = torch.cat([move, *(v * s.rsqrt() for v, s in zip(misses, z_steps))], -1)
        mixed = anderson.mix(torch.cat(parts, -1), residual)
        self.x, *ys = mixed.split_with_sizes([part.shape[-1] for part in parts], -1)
        for row, y in zip(self.rows, ys):
            row.y = y

    def reweigh(self) -> None:
        before = [row.weight for row in self.rows]
        lengths = self._lengths(self.X - self.marked, [row.bound for row in self.rows])
        for row, length in zip(self.rows, lengths):
            ratio = norm((row.Y - row.marked) * row.unit.sqrt()) / (length * row.weight)
            row.weight = row.weight * ratio.nan_to_num(1.0).clamp(1e-2, 1e2).sqrt()
            row.marked = row.Y
        self.marked, typical = self.X, median(self._matrix())
        for row in self.rows:
            row.weight = row.weight.maximum(_LIGHTEST * typical / largest(row.bound))
        if self.anderson is None:
            return
        # A new weight voids the extrapolation's history, so it must matter and differ enough.
        changed = torch.zeros_like(typical, dtype=torch.bool)
        for row, old in zip(self.rows, before):
            matters = row.weight * largest(row.bound) > 0.01 * typical
            changed = changed | (matters & ((row.weight / old).log().abs() > _SLACK))
        self.anderson.forget(changed)
        for row, old in zip(self.rows, before):
            row.weight = torch.where(changed, row.weight, old)

    def _empty_history(self) -> Anderson | None:
        size = self.x.shape[-1] + sum(row.y.shape[-1] for row in self.rows)
        return Anderson(self.x, size) if self.is_extrapolated else None

    def in_single_precision(self) -> _Splitting:
        single = self.converted(torch.float32)
        return single.replace(anderson=single._empty_history())

    def resumed_from(self, rough: _Splitting) -> _Splitting:
        """These data, with the state of a copy that ran in a lower precision.

        Its history and the bases that its proxes follow are too coarse, so those start afresh.
        """
        rough = rough.replace(anderson=None).converted(self.x.dtype)
        rows = tuple(
            theirs.replace(
                atom=approximate(mine.atom), op=mine.op, unit=mine.unit, bound=mine.bound
            )
            for mine, theirs in zip(self.rows, rough.rows)
        )
        p = self.p and approximate(self.p)
        return rough.replace(p=p, c=self.c, Q=self.Q, rows=rows, anderson=self._empty_history())

    def _matrix(self) -> Tensor:
        return reduce(torch.add, (row.weight * row.bound for row in self.rows), self.bend)

    def _filter(self, v: Tensor, eigenvalues: Tensor) -> Tensor:
        if not self.image or eigenvalues.shape[-1] == 1:
            return v * eigenvalues
        spectrum = torch.fft.rfft2(v.unflatten(-1, (-1, *self.image)))
        spectrum *= eigenvalues.unflatten(-1, (1, self.image[0], -1))
        return torch.fft.irfft2(spectrum, s=self.image).flatten(1)

    def _lengths(self, v: Tensor, matrices: list[Tensor]) -> list[Tensor]:
        return [dot(v, self._filter(v, matrix)).clamp_min(0).sqrt() for matrix in matrices]
