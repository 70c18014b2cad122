"""Finding out whether a scalar function is a fraction of two linear ones, by calling it on one."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ._base import ScalarFunction


class Fraction:
    """s ↦ (a + bs)/(c + ds). It has just the arithmetic under which that form is kept."""

    def __init__(self, a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> None:
        self.a, self.b, self.c, self.d, self.ndim = a, b, c, d, a.ndim

    def through(self, function: ScalarFunction) -> Fraction | None:
        """`function` of this; None if it uses any other arithmetic."""
        try:
            result = 1 / self if function is Tensor.reciprocal else function(self)  # type: ignore[arg-type]
        except (TypeError, AttributeError):
            return None
        return result if isinstance(result, Fraction) else None

    def __add__(self, other: Any) -> Fraction:
        if isinstance(other, Fraction):
            return NotImplemented
        return Fraction(self.a + other * self.c, self.b + other * self.d, self.c, self.d)

    def __mul__(self, other: Any) -> Fraction:
        if isinstance(other, Fraction):
            return NotImplemented
        return Fraction(other * self.a, other * self.b, self.c, self.d)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> Fraction:
        return self * -1 + other

    def __truediv__(self, other: Any) -> Fraction:
        if not isinstance(other, Fraction):
            return self * (1 / other)
        if self.c is not other.c or self.d is not other.d:
            return NotImplemented
        return Fraction(self.a, self.b, other.a, other.b)

    def __rtruediv__(self, other: Any) -> Fraction:
        return Fraction(other * self.c, other * self.d, self.a, self.b)
