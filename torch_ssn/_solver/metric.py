"""Scaling, as a diagonal metric. The data and the iterates stay in the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import Batched, dot, join, norm, random_like
from ..atoms._internal import anchor, parts_of
from ..operators import Operator
from .model import Model

_EQUILIBRATION_ROUNDS = 3


@dataclass(eq=False)
class Metric(Batched):
    """The prox steps at σ = 1. Σ xᵢ²/metric.xᵢ and Σ yᵢ² metric.zᵢ have the objective's unit."""

    x: Tensor
    z: Tensor
    stiffness: Tensor
    """Multiplies the steps in z. It is huge on quadratic rows, where the prox then returns
    ∇g*(−y) whatever z is, and 1 elsewhere."""
    data_size: Tensor
    """The norm of the shifts and right-hand sides, (B, 1)."""

    def roots(self) -> tuple[Tensor, Tensor]:
        return self.cached("roots", lambda: (self.x.sqrt(), self.z.sqrt()))

    def rebalanced(self, factor: Tensor) -> Metric:
        """With every step multiplied by `factor`, (B, 1)."""
        size = self.data_size * factor.rsqrt()
        return Metric(self.x * factor, self.z * factor, self.stiffness, size)


def choose_metric(model: Model, like: Tensor) -> Metric:
    """Steps of 1/curvature where the problem has any, and of primal size over dual size else."""
    (m, n), zeros = model.K.size, model.zeros(like)
    x_anchor, z_anchor = anchor(model.p, zeros.x), anchor(model.g, zeros.z)
    row_curvature, stiffness = _row_curvature(model, like)
    shared = like[: max(model.K.batch_size(), len(row_curvature))]
    squares = model.K.squared(shared)
    curvature = like.new_zeros(1, n)
    if any(part.curvature() is not None for part in parts_of(model.g)[0]):
        curvature = squares.adjoint(row_curvature.expand(len(shared), m))
    if model.Q is not None:
        curvature = curvature + model.Q.diagonal(like)

    smooth = row_curvature > 0
    if model.g.curvature() is not None:
        x = _filled(model.p.tie(curvature)).reciprocal()
        z = _filled(row_curvature).reciprocal()
    else:
        x, z = _equilibrate(model, squares, shared)
        slope = _dual_over_primal(model, x, z, x_anchor, z_anchor, curvature)
        x = model.p.tie(curvature + slope / x).reciprocal()
        z = _filled(model.g.tie(squares.forward(x.expand(-1, n))))
        z = torch.where(smooth, row_curvature.reciprocal(), z)
    size = _size(x_anchor, z_anchor, x, z)
    if not size.all():  # no shift sets the scale, so let the atoms' own slopes at 0 do it
        size = size.maximum(_size(model.p.prox(x_anchor, x), model.g.prox(z_anchor, z), x, z))
    return Metric(x, z, stiffness, size)


def _row_curvature(model: Model, like: Tensor) -> tuple[Tensor, Tensor]:
    """The curvature of the smooth rows (0 for the others), and each row's stiffness."""
    parts, sizes = parts_of(model.g)
    zero, infinite = like.new_zeros(1, 1), torch.finfo(like.dtype).eps ** -1.2
    curvatures, stiffnesses = [], []
    for part in parts:
        curvature = part.curvature()
        curvatures.append(zero if curvature is None else curvature)
        stiffnesses.append(1 + infinite * curvatures[-1].sign() * part.quadratic)
    if len(parts) == 1:
        return curvatures[0], stiffnesses[0]
    return join(curvatures, sizes), join(stiffnesses, sizes)


def _equilibrate(model: Model, squares: Operator, like: Tensor) -> tuple[Tensor, Tensor]:
    """Steps under which the rows of K have about equal norms, and so do its columns."""
    m, n = model.K.size
    x = like.new_ones(len(like), 1)
    for _ in range(_EQUILIBRATION_ROUNDS):
        z = _filled(model.g.tie(squares.forward(x.expand(-1, n))))
        x = _filled(model.p.tie(squares.adjoint(z.reciprocal().expand(-1, m)))).reciprocal()
    return x, _filled(model.g.tie(squares.forward(x.expand(-1, n))))


def _dual_over_primal(
    model: Model, x: Tensor, z: Tensor, x_anchor: Tensor, z_anchor: Tensor, curvature: Tensor
) -> Tensor:
    """The objective's slope over the size of the variables, probed at the scale of the data."""
    m, n = model.K.size
    size = _size(x_anchor, z_anchor, x, z)
    known = size > 0
    size = torch.where(known, size, 1.0)
    noise = random_like(size, n + m).abs() * (size / (n + m) ** 0.5)
    energy = torch.zeros_like(size)
    for atom, point in (
        (model.p, x_anchor + noise[:, :n] * x.sqrt()),
        (model.g, z_anchor + noise[:, n:] * z.sqrt()),
    ):
        if not atom.indicator:
            energy = energy + atom.value(point).nan_to_num(0.0, 0.0, 0.0).abs().unsqueeze(-1)
    if model.c is not None:
        energy = energy + norm(model.c * x.sqrt()) * size
    slope, mean_curvature = energy / size.square(), dot(curvature, x) / n
    slope = torch.where((known & (slope > 0)) | (mean_curvature == 0), slope, mean_curvature)
    return torch.where(slope > 0, slope, size.square().reciprocal())


def _size(x: Tensor, z: Tensor, x_steps: Tensor, z_steps: Tensor) -> Tensor:
    return torch.hypot(norm(x * x_steps.rsqrt()), norm(z * z_steps.rsqrt()))


def _filled(values: Tensor) -> Tensor:
    """`values` with its zeros, as of empty rows and columns, replaced by the mean."""
    mean = values.mean(-1, keepdim=True)
    return torch.where(values > 0, values, torch.where(mean > 0, mean, 1.0))
