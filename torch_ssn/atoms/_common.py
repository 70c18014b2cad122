"""Small pieces that several atoms share."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import anywhere, real_input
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


def sign_labels(labels: Any) -> Any:
    """A classifier's labels, checked; 1 for None."""
    labels = real_input(1.0 if labels is None else labels, "labels")
    if anywhere((labels != 1) & (labels != -1)):
        raise ValueError("labels must be 1 or -1; for labels y of 0 and 1, pass 2 * y - 1")
    return labels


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
