"""Relaxed, linearised ADMM with a weight ρᵢ for each term gᵢ(Kᵢx).

The step in x inverts M = Σ ρᵢSᵢ, where Sᵢ ⪰ KᵢᵀKᵢ is diagonal or, on images, a convolution. The
method's error bound is ‖Δx‖²_M + Σ ‖Δyᵢ‖²/ρᵢ, so ρᵢ follows ‖Δyᵢ‖/‖Δx‖_Sᵢ over the last steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from .._core import Batched, Shape, dot, largest, norm, split
from ..atoms import Atom
from ..atoms._internal import Zero, has_one_step, parts_of
from ..operators import Identity, Operator
from ..operators._internal import Grid
from .anderson import Anderson
from .first_order import approximate, converted, largest_eigenvalue
from .metric import Metric
from .model import Iterate, Model

_RELAXATION = 1.5
_STRIDE = 2  # steps between extrapolations; on images they would cost what they gain
_SLACK = 0.7  # in the logarithm of a weight
_POWER_STEPS = 12
_MARGIN = 1.1  # on an estimated norm
# Too light a weight is noticed sooner than too heavy a one, and keeps a matrix's rank low.
_FIRST_WEIGHT, _FIRST_IMAGE_WEIGHT = 0.01, 0.3
_LIGHTEST = 1e-4  # a row's least share of M, from which it can still recover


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


class Splitting(Batched):
    """With an `image` shape, M is diagonal in the Fourier basis, and p becomes one more row."""

    def __init__(self, model: Model, metric: Metric, start: Iterate) -> None:
        like, (parts, sizes) = start.x[:, :1], parts_of(model.g)
        ops = row_operators(model)
        self.image, self.c, self.count = image_shape(model, like), model.c, len(ops)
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
        weight = torch.full_like(y[:, :1], _FIRST_IMAGE_WEIGHT if self.image else _FIRST_WEIGHT)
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
            if not self.image and done % _STRIDE == 0:
                self._extrapolate(move * M.sqrt(), misses, z_steps)

        dual, x_size = self._lengths(move, [M])[0], self._lengths(self.X, [M])[0]
        primal = norm(torch.cat([norm(v * s.rsqrt()) for v, s in zip(misses, z_steps)], -1))
        y_size = norm(torch.cat([norm(r.Y * s.sqrt()) for r, s in zip(self.rows, z_steps)], -1))
        size = torch.hypot(x_size, y_size)
        residual = torch.maximum(primal / (x_size + 1e-6 * size), dual / (y_size + 1e-6 * size))
        return residual.nan_to_num(0.0), (torch.hypot(primal, dual) / size).nan_to_num(0.0)

    def _step(self, x_step: Tensor, z_steps: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        pull = reduce(torch.add, (row.op.adjoint(row.y) for row in self.rows))
        pull = pull if self.c is None else pull - self.c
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

    def _extrapolate(self, move: Tensor, misses: list[Tensor], z_steps: list[Tensor]) -> None:
        parts = [self.x, *(row.y for row in self.rows)]
        residual = torch.cat([move, *(v * s.rsqrt() for v, s in zip(misses, z_steps))], -1)
        mixed = self._anderson.mix(torch.cat(parts, -1), residual)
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
        self.marked, typical = self.X, self._matrix().median(-1, keepdim=True).values
        for row in self.rows:
            row.weight = row.weight.maximum(_LIGHTEST * typical / largest(row.bound))
        if self.image:
            return
        # A new weight voids the extrapolation's history, so it must matter and differ enough.
        changed = torch.zeros_like(typical, dtype=torch.bool)
        for row, old in zip(self.rows, before):
            matters = row.weight * largest(row.bound) > 0.01 * typical
            changed = changed | (matters & ((row.weight / old).log().abs() > _SLACK))
        self._anderson.forget(changed)
        for row, old in zip(self.rows, before):
            row.weight = torch.where(changed, row.weight, old)

    @property
    def _anderson(self) -> Anderson:
        size = self.x.shape[-1] + sum(row.y.shape[-1] for row in self.rows)
        return self.cached("anderson", lambda: Anderson(self.x, size))

    def resumed_from(self, rough: Splitting) -> Splitting:
        """These data, with the state of a copy that ran in a lower precision."""
        rough = converted(rough, self.x.dtype)
        rows = tuple(
            theirs.replace(atom=mine.atom, op=mine.op, unit=mine.unit, bound=mine.bound)
            for mine, theirs in zip(self.rows, rough.rows)
        )
        return rough.replace(p=self.p, c=self.c, rows=rows)

    def _matrix(self) -> Tensor:
        return reduce(torch.add, (row.weight * row.bound for row in self.rows))

    def _filter(self, v: Tensor, eigenvalues: Tensor) -> Tensor:
        if not self.image or eigenvalues.shape[-1] == 1:
            return v * eigenvalues
        spectrum = torch.fft.rfft2(v.unflatten(-1, (-1, *self.image)))
        spectrum *= eigenvalues.unflatten(-1, (1, self.image[0], -1))
        return torch.fft.irfft2(spectrum, s=self.image).flatten(1)

    def _lengths(self, v: Tensor, matrices: list[Tensor]) -> list[Tensor]:
        return [dot(v, self._filter(v, matrix)).clamp_min(0).sqrt() for matrix in matrices]


def row_operators(model: Model) -> list[Operator]:
    """K's rows, one for each part of g."""
    count = len(parts_of(model.g)[0])
    if count == 1:
        return [model.K]
    assert isinstance(model.K, Grid)
    return [model.K.row(index) for index in range(count)]


def image_shape(model: Model, like: Tensor) -> Shape:
    """(H, W) if some row of K resembles a convolution, and () otherwise."""
    found = (op.shape[-2:] for op in row_operators(model) if op.symbol(like) is not None)
    return next(found, ())
