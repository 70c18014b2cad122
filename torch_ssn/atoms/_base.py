"""What the solver asks of a convex function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from .._core import Parametrized
from ..jacobians import Jacobian


class Atom(Parametrized, ABC):
    """A closed convex function f with an exact prox.

    A subclass lists its inputs in `parameters` and writes `value` and `linearize`. The methods run
    on a bound copy, where arguments are flat, (B, n), `self.shape` is one item's shape, and each
    parameter has a leading axis of length B or 1. An item that holds NaN must not make them raise
    or hang.
    """

    separable: bool = False
    """f is a sum of functions of one entry each."""

    sign_symmetric: bool = False
    """f depends on the magnitudes of the entries only."""

    finite: bool = True
    """f is finite everywhere."""

    indicator: bool = False
    """f is 0 on a set and infinite off it."""

    costly: ClassVar[bool] = False
    """The prox decomposes a matrix."""

    traceable: ClassVar[bool] = True
    """Autograd through `prox` gives its derivatives in u. If not, the Jacobian supplies the first
    derivative, and a second is an error. Parameters always get theirs by autograd."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """f(x), of shape (B,), for x in the domain."""

    @abstractmethod
    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        """argmin f(x) + ½ Σ (xᵢ − uᵢ)²/stepᵢ, and its Jacobian in u.

        `step` is positive, has u's batch or 1, and is either one column or as `tie` returns it.
        """

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        """The first result of `linearize`. Override it where that alone is cheaper."""
        return self.linearize(u, step)[0]

    def approximate(self) -> Atom:
        """A copy for the first-order start, whose prox may trade accuracy for speed."""
        return self

    def nearest_to_origin(self, zeros: Tensor) -> Tensor:
        """The point of the closed domain that is nearest to `zeros`, (B, n)."""
        if self.finite:
            return zeros
        return self.prox(zeros, zeros.new_full((1, 1), torch.finfo(zeros.dtype).tiny ** 0.5))

    def tie(self, values: Tensor) -> Tensor:
        """Average `values` over the entries that must share a step: (B, n), or (B, 1) for all."""
        return values if self.separable else values.mean(-1, keepdim=True)

    # Smooth functions

    def curvature(self) -> Tensor | None:
        """If f is smooth, a diagonal bound on its Hessian, (B, n) or (B, 1)."""
        return None

    def gradient(self, x: Tensor) -> Tensor:
        """∇f(x), if there is a `curvature`."""
        raise NotImplementedError

    quadratic: bool = False
    """The Hessian is diag(`curvature`) everywhere."""

    # Bounds

    def clips_to(self, lower: Tensor, upper: Tensor) -> bool:
        """Whether clipping the prox of f to these bounds gives the prox of f within them."""
        return self.separable

    # Sieving

    def restrict(self, index: Tensor) -> Atom | None:
        """f on the sorted entries `index`, the others being 0; None if that cannot be written.

        Only an f that makes its argument sparse should offer this. `index` comes from `widen`.
        """
        return None

    def widen(self, chosen: Tensor) -> Tensor:
        """The mask `chosen`, (n,), grown until `restrict` can take it, as to whole groups."""
        return chosen
