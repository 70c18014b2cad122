"""Small pieces that several atoms share."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._inputs import as_array, real_input, value_range
from ..jacobians import Segments
from ._base import Atom


class Penalty(Atom):
    """An atom with a nonnegative factor `lam`, which subclasses list in `parameters`."""

    def __init__(self, lam: Any = 1.0) -> None:
        self.lam = real_input(lam, "lam", nonnegative=True)


class Indicator(Atom):
    """A closed convex set. Its prox is the projection, whatever the step."""

    indicator = True
    finite = False

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))


def optional_weights(weights: Any, *, allow_inf: bool = False) -> Any:
    if weights is None:
        return None
    return real_input(weights, "weights", nonnegative=True, allow_inf=allow_inf)


def all_finite(weights: Any) -> bool:
    return weights is None or 0 in weights.shape or math.isfinite(value_range(weights)[1])


def whole_numbers(values: Any, name: str) -> Tensor:
    array = as_array(values, name)
    tensor = array.detach() if isinstance(array, Tensor) else torch.from_numpy(array.copy())
    if tensor.is_floating_point() and (tensor.frac() != 0).any():
        raise ValueError(f"{name} must hold integers")
    return tensor.long()


def safe_sqrt(squares: Tensor) -> Tensor:
    """The square root, with all its derivatives 0 at 0."""
    if not squares.requires_grad:
        return squares.sqrt()
    zero = squares == 0
    return squares.masked_fill(zero, 1.0).sqrt().masked_fill(zero, 0.0)


def nonzero(denominator: Tensor) -> Tensor:
    """`denominator` with 1 in place of 0."""
    return denominator.masked_fill(denominator == 0, 1.0)


def signs_of(u: Tensor) -> Tensor:
    """±1, never 0, so that `signs * u` is a magnitude whose derivative has no hole at 0."""
    return torch.ones_like(u).masked_fill_(u < 0, -1.0)


def unit(pattern: Tensor, dim: int = -1) -> Tensor:
    """Normalise vectors of 0 and ±1. Zero vectors stay zero."""
    return pattern * pattern.abs().sum(dim, keepdim=True).clamp_min(1).rsqrt()


def rank_one(base: Tensor, direction: Tensor, eigenvalue: Tensor | float) -> Segments:
    """diag(base), except for the `eigenvalue` along one unit (or zero) `direction`."""
    if not isinstance(eigenvalue, Tensor):
        eigenvalue = direction.new_full((1, 1), eigenvalue)
    labels = torch.zeros_like(direction[:1], dtype=torch.long)
    base, eigenvalue = (t.to(direction.dtype).expand_as(direction) for t in (base, eigenvalue))
    return Segments(base, labels, 1, (direction,), (eigenvalue,))
