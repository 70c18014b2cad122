"""Which atoms can be smoothed."""

from __future__ import annotations

import math

from torch import Tensor

from ..atoms import L1, PSD, SOC, Atom, Box, LinfBall, Nonnegative, SquaredL2
from ..atoms._internal import BlockSum, Clipped, Shifted, Zero, weigh
from .base import Barrier, BarrierSum, ShiftedBarrier
from .cones import SecondOrderBarrier, SemidefiniteBarrier
from .entrywise import AbsoluteBarrier, BoxBarrier, EqualityBarrier, QuadraticBarrier
from .smoothing import kind_of


def barrier_of(atom: Atom, like: Tensor) -> Barrier | None:
    """The smoothed prox of a bound atom, if it is made of boxes, cones, ℓ1 norms and squares."""
    size, infinity = math.prod(atom.shape), like.new_full((1, 1), math.inf)
    if isinstance(atom, BlockSum):
        parts = [part for part in (barrier_of(own, like) for own in atom.parts) if part]
        return joined(parts) if len(parts) == len(atom.parts) else None
    if isinstance(atom, Shifted):
        inner = barrier_of(atom.atom, like)
        return inner and ShiftedBarrier(inner, atom.shift)
    bounds = -infinity, infinity
    if isinstance(atom, Clipped) and type(atom.atom) is L1:
        bounds = atom.lower, atom.upper
        atom = atom.atom
    # A subclass may be another function, so types must match exactly.
    if type(atom) is L1 and atom.ridge is None:
        return AbsoluteBarrier(weigh(atom.lam, atom.weights), *bounds, size)
    if type(atom) is Zero:
        return BoxBarrier(*bounds, size)
    if isinstance(atom, Box) and kind_of(atom) in (Box, Nonnegative):
        kind = EqualityBarrier if (atom.lower == atom.upper).all() else BoxBarrier
        return kind(atom.lower, atom.upper, size)
    if type(atom) is LinfBall:
        return BoxBarrier(-atom.radius, atom.radius, size)
    if type(atom) is SquaredL2:
        return QuadraticBarrier(atom.curvature(), size)
    if isinstance(atom, SOC) and kind_of(atom) is SOC:
        return SecondOrderBarrier(atom)
    return SemidefiniteBarrier(atom) if isinstance(atom, PSD) and kind_of(atom) is PSD else None


def joined(parts: list[Barrier]) -> Barrier:
    """One barrier on all the blocks. Boxes merge, which saves operations."""
    boxes = [part for part in parts if isinstance(part, BoxBarrier)]
    return BoxBarrier.joined(boxes) if len(boxes) == len(parts) else BarrierSum(tuple(parts))
