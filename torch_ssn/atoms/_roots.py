"""Roots of many scalar equations at once, with their derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

Equation = Callable[[Tensor], tuple[Tensor, Tensor]]  # a value and its slope

_MOST_STEPS = 100  # bisection alone needs about half as many


@torch.no_grad()
def bracketed_root(equation: Equation, start: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Where the value turns positive, or the end of the bracket that is nearest to that.

    Newton's method, with a bisection wherever its steps stop shrinking. Scale the equation so that
    its terms are about 1.
    """
    eps = torch.finfo(start.dtype).eps
    t, is_open = start.clamp(low, high), low < high
    last = older = torch.full_like(t, math.inf)
    for _ in range(_MOST_STEPS):
        value, slope = equation(t)
        is_below = value < 0
        low, high = torch.where(is_below, t, low), torch.where(is_below, high, t)
        newton = (t - value / slope).clamp_(low, high)
        is_sound = (slope > 0) & (2 * (newton - t).abs_() <= older)
        is_open = is_open & (value.abs() > eps)  # which also ends an item that holds NaN
        following = torch.where(is_sound, newton, torch.lerp(low, high, 0.5))
        older, last = last, (following - t).abs_()
        t = torch.where(is_open, following, t)
        is_open = is_open & (last * slope.clamp(1, eps**-0.37) > eps**0.6)
        if not is_open.any():
            break
    return t.detach()


def tracked(equation: Equation, root: Tensor, moves: Tensor | None = None) -> Tensor:
    """`root`, with its first three derivatives in what the equation depends on.

    They come from two Newton steps that leave its value alone. Outside `moves` it is a constant.
    """
    if not torch.is_grad_enabled():
        return root
    for _ in range(2):
        value, slope = equation(root)
        is_moving = slope > 0 if moves is None else moves & (slope > 0)
        root = root - (value - value.detach()) / torch.where(is_moving, slope, 1.0) * is_moving
    return root
