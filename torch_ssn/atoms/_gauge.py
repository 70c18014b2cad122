"""The dual of any norm, from its prox alone."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core import AutogradNode, dot, largest, nonzero
from ._base import Atom
from ._traced import traced

_MAX_STEPS = 100
_TRACED_STEPS = 6


def dual_norm(norm: Atom, pull: Tensor) -> Tensor:
    """max ⟨pull, x⟩/norm(x), (B, 1), for a bound atom."""
    return as_autograd_node(_dinkelbach, norm, pull) if len(pull) else pull[:, :1]


def as_autograd_node(function: Callable[[Atom, Tensor], Tensor], atom: Atom, u: Tensor) -> Tensor:
    """`function(atom, u)`, in a form that `torch.func` can transform."""
    skeleton, own = atom.taken_apart()
    node = AutogradNode(lambda u, *tensors: [function(skeleton.with_tensors(tensors), u)])
    return node(u, *own)[0]


def _dinkelbach(norm: Atom, pull: Tensor) -> Tensor:
    """The prox of t·norm at `pull` has a ratio above t, until t is the maximum and it is zero."""

    def ratio(x: Tensor) -> Tensor:
        size = norm.value(x).unsqueeze(-1)
        return dot(pull, x) / torch.where(size > 0, size, math.inf)

    limits = torch.finfo(pull.dtype)
    with torch.no_grad():
        best = norm.prox(pull, torch.full_like(pull[:, :1], limits.tiny**0.5))
        level = ratio(best)
        for _ in range(_MAX_STEPS):
            x = norm.prox(pull, level.clamp_min(limits.tiny))
            better = (ratio(x) > level) & (largest(x) > limits.eps * largest(pull))
            if not better.any():
                break
            best, level = torch.where(better, x, best), torch.where(better, ratio(x), level)
    if torch.is_grad_enabled():
        # Second derivatives need those of the maximiser, which is a fixed point of this map. For a
        # small x the map contracts so strongly that a few steps give them.
        size = limits.eps**0.2 * largest(pull.detach())
        best = size * (best / largest(best).clamp_min(limits.tiny))
        for _ in range(_TRACED_STEPS):
            level = nonzero(ratio(best))  # kept out of the step, which may meet an infinite weight
            best = level * traced(norm).prox((best + pull) / level, torch.ones_like(level))
    return ratio(best)
