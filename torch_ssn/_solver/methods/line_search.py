"""The line search of the augmented Lagrangian, a convex function of (y, v), by its slope alone."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import dot
from ..equation import Point, Vector, apply_Q, evaluate
from ..model import Model

_FLAT = 0.2  # a slope within this share of the first one ends the search
_MAX_TRIALS = 60


def search(
    model: Model,
    point: Point,
    step: Vector,
    searching: Tensor | None,
    proximal: Tensor,
    weight: Tensor,
) -> tuple[Point, Tensor]:
    """The point after `step`, which is shortened for the items that are `searching`.

    The proximal term in y has the gradient `proximal` and the diagonal Hessian `weight`.
    """
    w, steps = point.w, point.steps
    Q_step = apply_Q(model, step.v)
    turn = model.K.adjoint(step.y) if Q_step is None else model.K.adjoint(step.y) - Q_step
    length = torch.ones_like(steps.sigma)
    trial = evaluate(model, w.moved(length, step), steps, point.pull + turn)
    if searching is None:
        return trial, length

    first, curvature = dot(point.F.y + proximal, step.y), dot(step.y, weight * step.y)
    if Q_step is not None and step.v is not None and point.F_v is not None:
        first, curvature = first + dot(point.F_v, step.v), curvature + dot(step.v, Q_step)

    def slope_at(length: Tensor, X: Tensor, Z: Tensor) -> Tensor:
        return first + length * curvature + dot(X - point.X, turn) - dot(Z - point.Z, step.y)

    flat = -_FLAT * first
    high, high_slope = length, slope_at(length, trial.X, trial.Z)
    searching = searching & (high_slope > flat) & (first < 0)
    if not searching.any():
        return trial, length

    u, du = torch.addcmul(w.x, steps.x, point.pull), steps.x * turn
    s, ds = w.z - steps.z * w.y, -steps.z * step.y
    low, low_slope = torch.zeros_like(length), first
    for _ in range(_MAX_TRIALS):
        # The slope bends upwards, so its secant falls short; a mean with the far end moves on.
        width = high - low
        secant = width * low_slope / (low_slope - high_slope)
        length = torch.where(
            searching, low + (secant * width).sqrt().minimum(secant + width / 4), length
        )
        X = model.p.prox(torch.addcmul(u, length, du), steps.x)
        Z = model.g.prox(torch.addcmul(s, length, ds), steps.z)
        slope = slope_at(length, X, Z)
        searching = searching & (slope.abs() > flat)
        if not searching.any():
            break
        short = slope < 0
        low, low_slope = torch.where(short, length, low), torch.where(short, slope, low_slope)
        high, high_slope = torch.where(short, high, length), torch.where(short, high_slope, slope)
    pull = torch.addcmul(point.pull, length, turn)
    return evaluate(model, w.moved(length, step), steps, pull), length
