"""Entrywise bounds."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from .._core import ENTRYWISE, clip, real_input
from ..jacobians import Diagonal, Jacobian
from ._base import Atom


class Box(Atom):
    """The set lower ≤ x ≤ upper. A bound may be None or infinite, and the two may be equal."""

    parameters = {"lower": ENTRYWISE, "upper": ENTRYWISE}
    separable = indicator = True
    finite = False

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = real_input(-math.inf if lower is None else lower, "lower", allow_inf=True)
        self.upper = real_input(math.inf if upper is None else upper, "upper", allow_inf=True)

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        return self.prox(u, step), Diagonal(((u > self.lower) & (u < self.upper)).to(u.dtype))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return clip(u, self.lower, self.upper)


class Nonnegative(Box):
    """The set x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)
