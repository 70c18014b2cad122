"""How far a point is from optimal, by measures that rescaling the data leaves unchanged."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import Batched, dot, largest, norm
from .equation import Point
from .metric import Metric
from .model import Model

NEGLIGIBLE = 1e-5  # a side this much smaller than the data, counts as zero
_ROUNDING = 50  # in units of eps


@dataclass(eq=False)
class Errors(Batched):
    """Norms in the metric, each (B, 1)."""

    primal: Tensor  # relative
    dual: Tensor  # relative
    size: Tensor  # of the iterate and the data
    data_size: Tensor
    floor: Tensor  # the least size that a residual is compared with

    @property
    def worst(self) -> Tensor:
        return torch.maximum(self.primal, self.dual)


def measure(model: Model, metric: Metric, point: Point, tol: float) -> Errors:
    """The relative KKT residuals of (X, y, Z)."""
    x_root, z_root = metric.roots()
    primal_size = torch.maximum(norm(point.X / x_root), norm(point.Z / z_root))
    dual_size = torch.maximum(norm(point.pull * x_root), norm(point.w.y * z_root))
    limits = torch.finfo(primal_size.dtype)
    data_size = metric.data_size.clamp_min(limits.tiny**0.25)
    if model.c is not None:
        cost = norm(model.c * x_root)
        dual_size, data_size = dual_size.maximum(cost), data_size.maximum(cost)
    size = primal_size.maximum(dual_size).maximum(data_size)
    # The floor must not follow the iterate, or one that diverges would pass.
    floor = data_size * min(max(NEGLIGIBLE, _ROUNDING * limits.eps / tol), 1.0)
    dual = torch.hypot(norm(_stationarity(point) * x_root), norm(point.F.z * z_root))
    dual = dual + limits.eps * primal_size / point.steps.sigma  # what rounding may hide in x − X
    primal = norm(point.F.y / z_root)
    return Errors(
        primal / primal_size.maximum(floor), dual / dual_size.maximum(floor), size, data_size, floor
    )


def confirm(model: Model, metric: Metric, point: Point, errors: Errors) -> Tensor:
    """The largest of `errors`, the entrywise residuals in the user's units, and the gap."""
    x_root, z_root = metric.roots()
    F, y, floor = point.F, point.w.y, errors.floor
    stationarity, z_error = _stationarity(point), F.z
    if model.g.curvature() is not None:
        # X must stand on its own: use the gradient at KX, not the multiplier that estimates it.
        stationarity = stationarity + model.K.adjoint(y + model.g.gradient(point.KX))
        z_error = torch.zeros_like(z_error)
    forces = largest(point.pull)
    if model.c is not None:
        forces = forces.maximum(largest(model.c))
    elif model.Q is None and model.p.indicator:  # the terms pull only against each other
        forces = forces.maximum(largest(model.K.squared(floor).adjoint(y.square())).sqrt())
    primal = largest(F.y / (largest(point.KX).maximum(largest(point.Z)) + floor * z_root))
    dual = largest(stationarity / (forces + floor / x_root))
    gap = dot(y, F.y).abs() + dot(point.X, stationarity).abs() + dot(point.Z, z_error).abs()
    objective = model.objective(point.X, point.Z, point.KX).abs().unsqueeze(-1)
    gap = gap / objective.maximum(floor * errors.data_size)
    return torch.cat([errors.worst, primal, dual, gap], -1).amax(-1, keepdim=True)


def _stationarity(point: Point) -> Tensor:
    """An element of ∂p(X) + QX + c − Kᵀy."""
    return point.F.x if point.F_v is None else point.F.x - point.F_v
