"""What is left of an atom far from the origin, and what is left without its finite parts.

The searches for a ray of descent and for a feasible point are posed in these terms.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._barriers import without_huge
from ._base import Atom
from ._box import Box
from ._calculus import BlockSum, Clipped, OnOrthant, Shifted, Zero
from ._kinked import Slopes, wall_if
from ._smoothing import Smoothable, smoothed


def recession_function(atom: Atom, like: Tensor) -> Atom:
    """d ↦ lim f(x + td)/t. Where that is not known it is the set {0}, which allows no ray."""
    if isinstance(atom, BlockSum):
        return BlockSum(tuple(recession_function(part, like) for part in atom.parts))
    if isinstance(atom, Shifted):
        return recession_function(atom.atom, like)
    if isinstance(atom, OnOrthant):
        return OnOrthant(recession_function(atom.atom, like))
    if isinstance(atom, Clipped):
        return Clipped(recession_function(atom.atom, like), *_cone_of(atom.lower, atom.upper))
    atom = smoothed(atom, None)
    if (known := atom._recession_function()) is not None:
        return known
    if (box := atom.as_box()) is not None:
        return _box(atom, *_cone_of(*box))
    if atom.homogeneous or isinstance(atom, Smoothable | Zero):
        return atom
    if (kink := atom.as_kink()) is not None:
        wall = like.new_zeros(1, 1) if kink.ridge is None else wall_if(kink.ridge)
        return Slopes.on(atom.shape, kink.left - wall, kink.right + wall, finite=False)
    return _box(atom, like.new_zeros(1, 1), like.new_zeros(1, 1))


def domain_of(atom: Atom, like: Tensor) -> Atom:
    """The atom without its finite parts and its smoothing."""
    if isinstance(atom, BlockSum):
        return BlockSum(tuple(domain_of(part, like) for part in atom.parts))
    if atom.finite:
        return Zero().replace(shape=atom.shape)
    if isinstance(atom, Shifted):
        return Shifted(domain_of(atom.atom, like), atom.shift)
    if isinstance(atom, Clipped):
        return _box(atom, atom.lower, atom.upper)
    if isinstance(atom, OnOrthant) and atom.atom.finite:
        return _box(atom, like.new_zeros(1, 1), like.new_full((1, 1), math.inf))
    if not atom.indicator and (kink := atom.as_kink()) is not None:
        lower = torch.zeros_like(kink.left).masked_fill(kink.left.isfinite(), -math.inf)
        upper = torch.zeros_like(kink.right).masked_fill(kink.right.isfinite(), math.inf)
        return _box(atom, lower, upper)
    return smoothed(atom, None)._domain()


def _cone_of(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The sides of a box's recession cone."""
    lower, upper = without_huge(lower, upper)
    return lower.where(lower.isinf(), 0.0), upper.where(upper.isinf(), 0.0)


def _box(atom: Atom, lower: Tensor, upper: Tensor) -> Box:
    return Box().replace(shape=atom.shape, lower=lower, upper=upper)
