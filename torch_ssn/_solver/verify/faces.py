"""The force along the face that x lies on, where the test cannot see it beside cancelling ones.

No multiplier takes up a force along that face, so it can be measured to rounding however inexact
they are. It vanishes in a linear program with many solutions, and not under an offset on the costs.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import dot, largest, norm, random_like
from ..equation import NewtonSystem, Point, Vector, evaluate, evaluate_at
from ..model import Iterate, Model
from ..scaling import metric_for, units_of
from .cancellation import FAINT, small_forces

_INVERSE_ITERATIONS = 3
_ROUNDING = 10  # of a force, in units of eps times its terms
_FAR = 1e-3  # the least error that is reported, over a typical entry


def is_adrift(model: Model, at: Iterate, tol: float) -> Tensor:
    """Whether faint forces decide x, and it is far from their balance or rounding drowns them."""
    like = at.x[:, :1]
    units = units_of(model, like)
    root = units.root[:, : at.x.shape[-1]]
    terms = model.K.squared(like).adjoint(at.y.square()).relu().sqrt_()
    terms = terms if model.c is None else terms + model.c.abs()
    median, weakest, length = small_forces(model, at)
    deciding = median.fmin(weakest)
    is_faint = deciding < FAINT * largest(terms * root)
    if not is_faint.any():
        return is_faint

    eps = torch.finfo(like.dtype).eps
    metric = metric_for(model, like, at)
    point = evaluate_at(model, metric, at)
    tau = torch.full_like(like, eps**0.375)
    system = NewtonSystem(model, metric, point, 1 / (1 + tau), tau)
    zero = point.F.with_tensors([torch.zeros_like(part) for part in point.F.tensors()])

    def along_face(F: Vector) -> Vector:
        """τ(J + τ)⁻¹ keeps the null space of J and shrinks the rest."""
        for _ in range(_INVERSE_ITERATIONS):
            error = tau * norm(F.x * metric.roots()[0])
            step = system.step(F, zero.v, error)
            F = zero.replace(x=-tau * step.x / point.steps.x, z=-tau * step.z / point.steps.z)
        return F

    far = max(_FAR, 100 * tol)
    rounding = _ROUNDING * eps * terms
    force = along_face(zero.replace(x=point.F.x, z=point.F.z))
    blur = along_face(zero.replace(x=rounding * random_like(like, terms.shape[-1])))
    is_pulled = largest(force.x * root) > largest(rounding * root).maximum(far * deciding)
    is_pulled &= _persists(model, point, force, far * length, units.root)
    return is_faint & (is_pulled | (largest(blur.x * root) > far * weakest))


def _persists(model: Model, point: Point, force: Vector, distance: Tensor, root: Tensor) -> Tensor:
    """Whether the force still pulls after that distance, and no kink or side has stopped it."""
    steps = point.steps
    move = -torch.cat([steps.x * force.x, steps.z * force.z], -1)
    move *= distance / largest(move / root)
    dx, dz = move.split(model.K.size[::-1], -1)
    moved = Iterate(point.w.x + dx, point.w.y, point.w.z + dz)
    F = evaluate(model, Vector.at(model, moved), steps).F
    return dot(F.x, dx) + dot(F.z, dz) < 0
