"""Minimising a piecewise smooth function of the penalties' logarithms in few evaluations."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

STRIDE = math.log(10) / 2  # of the scan, and the longest step of the descent
_DEPTH = math.log(1e6)  # of the scan, below the level at which every feature can enter
_CLEAR_RISE = 0.05  # no plateau between features of unlike sizes is this uneven
_FLAT = 1e-12
_SHORTEST_STEP = 0.02  # a third of the spacing of scikit-learn's grids


class Point(NamedTuple):
    at: np.ndarray
    value: float
    gradient: np.ndarray


Function = Callable[[np.ndarray], Point]


def scan(function: Function, top: np.ndarray, reach: float, tol: float) -> Point:
    """The best point of a coarse path that lowers all the penalties together from `top`.

    Each solve starts the next, and the path ends soon after the loss has turned, before the small
    penalties that cost the most. A plateau ends it only below `reach` times the top.
    """
    best, misses = function(top - STRIDE), 0
    for depth in np.arange(2 * STRIDE, _DEPTH - math.log(reach), STRIDE):
        point = function(top - depth)
        rise = point.value - best.value
        misses = 0 if rise < -tol else misses + 1
        if rise < 0:
            best = point
        has_turned = rise > _CLEAR_RISE and point.gradient.sum() < 0
        if has_turned or (misses >= 2 and depth > -math.log(reach)):
            break
    return best


def descend(function: Function, point: Point, tol: float, max_iter: int) -> tuple[Point, bool]:
    """Limited-memory BFGS in a trust region. Returns the best point, and whether it has settled.

    Only the value decides on a step, so a kink or an inexact gradient costs time and no more.
    """
    radius, pairs, idle = STRIDE / 2, deque[tuple[np.ndarray, np.ndarray]](maxlen=10), 0
    for _ in range(max_iter):
        step = -_inverse_hessian_times(point.gradient, pairs)
        length = abs(step).max()
        if not length > 0:
            return point, True
        if length > radius or not pairs:
            step, length = step * (radius / length), radius
        trial = function(point.at + step)
        change = trial.gradient - point.gradient
        if step @ change > 0:
            pairs.append((step, change))
        else:  # concave here, so the old curvature would keep the steps too short
            pairs.clear()
        gain = point.value - trial.value
        # A flat stretch, as of the empty model, would end the descent and may hide a dip before it.
        if gain > 0 and abs(trial.gradient).max() > _FLAT:
            point, radius = trial, min(max(radius, 2 * length), STRIDE)
        else:
            radius = length / 2
        idle = idle + 1 if abs(gain) < tol else 0
        if idle == 2 or radius < _SHORTEST_STEP:
            return point, True
    return point, False


def _inverse_hessian_times(vector: np.ndarray, pairs: deque) -> np.ndarray:
    if not pairs:
        return vector
    factors = []
    for step, change in reversed(pairs):
        factors.append(step @ vector / (step @ change))
        vector = vector - factors[-1] * change
    step, change = pairs[-1]
    vector = vector * (step @ change) / (change @ change)
    for (step, change), factor in zip(pairs, reversed(factors)):
        vector = vector + (factor - change @ vector / (step @ change)) * step
    return vector
