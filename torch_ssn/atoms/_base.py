"""What the solver asks of a convex function."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core import Parametrized
from ..jacobians import Jacobian
from ._barriers import Barrier, BoxBarrier, KinkBarrier, ProxBarrier, centre_in_box, without_huge

# These restate the prox, so a subclass with a prox of its own does not inherit them.
_RESTATEMENTS = (
    "as_box",
    "as_kink",
    "smooth_prox",
    "on_submatrix",
    "hessian",
    "domain_support",
    "recession",
    "_barrier",
    "_domain",
    "_recession_function",
    "_shifted_prox",
    "_expansion",
    "_is_nearly_quadratic",
)


class Kink(NamedTuple):
    """Σ max(left xᵢ, right xᵢ) + ½ ridge xᵢ², with left ≤ right. An infinite slope is a wall.

    Args:
        left: The slopes below 0, (B or 1, n or 1).
        right: The slopes above 0, likewise.
        ridge: The curvature, likewise, or None.
    """

    left: Tensor
    right: Tensor
    ridge: Tensor | None = None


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

    homogeneous: bool = False
    """f(tx) = t f(x) for t ≥ 0, and f is no set: a norm or a gauge."""

    costly: ClassVar[bool] = False
    """The prox decomposes a matrix."""

    _is_nearly_quadratic: ClassVar[bool] = False
    """Its `curvature` mostly describes it, so its `hessian` is only for when other steps stall."""

    traceable: ClassVar[bool] = True
    """Autograd through `prox` gives its derivatives in u. If not, the Jacobian supplies the first
    derivative, and a second is an error unless there is an `_expansion`. Parameters always get
    theirs by autograd."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "prox" in vars(cls) or "linearize" in vars(cls):
            for name in _RESTATEMENTS:
                if name not in vars(cls):
                    setattr(cls, name, vars(Atom)[name])

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """f(x), of shape (B,), for x in the domain."""

    @abstractmethod
    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        """argmin f(x) + ½ Σ (xᵢ − uᵢ)²/stepᵢ, and its Jacobian in u.

        Args:
            u: The points, (B, n).
            step: Positive, with u's batch or 1, and either one column or as `tie` returns it.

        Returns:
            The minimiser, (B, n), and a `torch_ssn.jacobians.Jacobian`.
        """

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        """The first result of `linearize`. Override it where that alone is cheaper."""
        return self.linearize(u, step)[0]

    def _shifted_prox(self, u: Tensor, shift: Tensor, step: Tensor) -> Tensor | None:
        """prox(u − shift) + shift, where there is a form that a far shift does not round."""
        return None

    def _expansion(self, u: Tensor, step: Tensor) -> Tensor:
        """For a prox that is not `traceable`, a function that is, and agrees to second order."""
        raise NotImplementedError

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

    def hessian(self, x: Tensor) -> Jacobian | None:
        """∇²f(x), if f is smooth and offers it. Its `curvature` may then be a typical size."""
        return None

    quadratic: bool = False
    """The Hessian is diag(`curvature`) everywhere."""

    # Bounds

    def clips_to(self, lower: Tensor, upper: Tensor) -> bool:
        """Whether clipping the prox of f to these bounds gives the prox of f within them."""
        return self.separable

    # Entrywise forms. Either gives the atom a barrier, certificates and active-set steps.

    def as_box(self) -> tuple[Tensor, Tensor] | None:
        """(lower, upper), if f is the set between them."""
        return None

    def as_kink(self) -> Kink | None:
        """The slopes on either side of 0, if that is the only kink of each entry."""
        return None

    # Path following and smoothing

    def smooth_prox(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Jacobian]:
        """`linearize`, for f plus `mu` times a log barrier that rounds its kinks and edges."""
        if (box := self.as_box()) is None:
            raise NotImplementedError
        return centre_in_box(u, step * mu, *box)

    def barrier_degree(self) -> float:
        """The number of logarithms in that barrier."""
        return math.prod(self.shape)

    def _barrier(self, like: Tensor) -> Barrier | None:
        """What path following keeps of f, if f has a barrier. `like` is any tensor of the solve."""
        size = math.prod(self.shape)
        if (box := self.as_box()) is not None:
            return BoxBarrier(*box, size)
        if (kink := self.as_kink()) is not None and kink.ridge is None:
            infinity = like.new_full((1, 1), math.inf)
            return KinkBarrier(kink.left, kink.right, -infinity, infinity, size)
        return None if type(self).smooth_prox is Atom.smooth_prox else ProxBarrier(self)

    # Certificates. The defaults can hide that there is no solution, but never claim it falsely.

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """(terms, excess) such that ⟨w − excess, x⟩ ≤ Σ terms for every x in the domain."""
        if (box := self.as_box()) is not None:
            return box_support(w, *box)
        if (kink := self.as_kink()) is not None:
            return torch.zeros_like(w[:, :1]), w * _side(w, kink.left, kink.right).isfinite()
        return torch.zeros_like(w[:, :1]), w

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        """(terms, ray): a direction near d along which f grows with a slope of Σ terms."""
        if (box := self.as_box()) is not None:
            return torch.zeros_like(d[:, :1]), box_ray(d, *box)
        if (kink := self.as_kink()) is not None:
            slope = _side(d, kink.left, kink.right)
            is_open = slope.isfinite() & (True if kink.ridge is None else kink.ridge == 0)
            return torch.where(is_open, slope * d, 0.0), d * is_open
        if self.homogeneous:
            tiny = d.new_full((1, 1), torch.finfo(d.dtype).tiny ** 0.5)
            ray = d if self.finite else self.prox(d, tiny)  # the nearest point of the domain
            return self.value(ray).unsqueeze(-1), ray
        if (asymptote := self._recession_function()) is not None:
            return asymptote.recession(d)
        return torch.zeros_like(d[:, :1]), torch.zeros_like(d)

    def _domain(self) -> Atom:
        """The set on which f is finite, or f itself if that has no simpler form."""
        return self

    def _recession_function(self) -> Atom | None:
        """d ↦ lim f(x + td)/t, unless `as_box`, `as_kink` or `homogeneous` tells it."""
        return None

    # Working sets

    def restrict(self, index: Tensor) -> Atom | None:
        """f on the sorted entries `index`, the others being 0; None if that cannot be written.

        Only an f that makes its argument sparse should offer this. `index` comes from `widen`.
        """
        return None

    def widen(self, chosen: Tensor) -> Tensor:
        """The mask `chosen`, (n,), grown until `restrict` can take it, as to whole groups."""
        return chosen

    def on_submatrix(self, order: int) -> Atom | None:
        """For a set of low-rank symmetric matrices, those that vanish off a principal submatrix."""
        return None


def box_support(w: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    side = _side(w, *without_huge(lower, upper))
    return side.nan_to_num(0, 0, 0) * w, w * side.isinf()


def box_ray(d: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return d * _side(d, *without_huge(lower, upper)).isinf()


def _side(direction: Tensor, below: Tensor, above: Tensor) -> Tensor:
    return torch.where(direction > 0, above, below)
