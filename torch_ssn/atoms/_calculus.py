"""Atoms made of other atoms. They are built from bound atoms, and so are bound themselves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import accumulate

import torch
from torch import Tensor

from .._core import anywhere, clip, is_varied, join, split, take
from ..jacobians import BlockDiagonal, Diagonal, Jacobian
from ._barriers import Barrier, BoxBarrier, KinkBarrier, ShiftedBarrier, joined
from ._base import Atom, Kink, box_ray, box_support


class Zero(Atom):
    """f(x) = 0."""

    separable = sign_symmetric = indicator = True

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        return u, Diagonal(torch.ones_like(u))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return u

    def _barrier(self, like: Tensor) -> Barrier:
        infinity = like.new_full((1, 1), math.inf)
        return BoxBarrier(-infinity, infinity, math.prod(self.shape))

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(d[:, :1]), d


class Wrapper(Atom):
    """An atom that modifies one other."""

    def __init__(self, atom: Atom) -> None:
        self.atom, self.shape = atom, atom.shape
        self.separable, self.finite, self.indicator = atom.separable, atom.finite, atom.indicator

    def value(self, x: Tensor) -> Tensor:
        return self.atom.value(x)

    def tie(self, values: Tensor) -> Tensor:
        return self.atom.tie(values)

    def widen(self, chosen: Tensor) -> Tensor:
        return self.atom.widen(chosen)


class Shifted(Wrapper):
    """f(x − shift)."""

    def __init__(self, atom: Atom, shift: Tensor) -> None:
        super().__init__(atom)
        self.shift, self.quadratic = shift, atom.quadratic

    def value(self, x: Tensor) -> Tensor:
        return self.atom.value(x - self.shift)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, jacobian = self.atom.linearize(u - self.shift, step)
        exact = None if torch.is_grad_enabled() else self.atom._shifted_prox(u, self.shift, step)
        return x + self.shift if exact is None else exact, jacobian

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        exact = None if torch.is_grad_enabled() else self.atom._shifted_prox(u, self.shift, step)
        return self.atom.prox(u - self.shift, step) + self.shift if exact is None else exact

    def as_box(self) -> tuple[Tensor, Tensor] | None:
        box = self.atom.as_box()
        return box and (box[0] + self.shift, box[1] + self.shift)

    def _barrier(self, like: Tensor) -> Barrier | None:
        inner = self.atom._barrier(like)
        return inner and ShiftedBarrier(inner, self.shift)

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        terms, excess = self.atom.domain_support(w)
        return torch.cat([terms, (w - excess) * self.shift], -1), excess

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return self.atom.recession(d)

    def curvature(self) -> Tensor | None:
        return self.atom.curvature()

    def gradient(self, x: Tensor) -> Tensor:
        return self.atom.gradient(x - self.shift)

    def hessian(self, x: Tensor) -> Jacobian | None:
        return self.atom.hessian(x - self.shift)


class Clipped(Wrapper):
    """f within bounds, where `f.clips_to` them."""

    def __init__(self, atom: Atom, lower: Tensor, upper: Tensor) -> None:
        super().__init__(atom)
        self.lower, self.upper, self.finite = lower, upper, False

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, jacobian = self.atom.linearize(u, step)
        inside = (x > self.lower) & (x < self.upper)
        return clip(x, self.lower, self.upper), jacobian.masked(inside)

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return clip(self.atom.prox(u, step), self.lower, self.upper)

    def nearest_to_origin(self, zeros: Tensor) -> Tensor:
        """Not by a short prox step, whose tiny move along f's slope would pass for a datum."""
        return clip(zeros, self.lower, self.upper)

    def as_kink(self) -> Kink | None:
        kink = self.atom.as_kink()
        return kink and with_walls(kink, self.lower, self.upper)

    def _barrier(self, like: Tensor) -> Barrier | None:
        if (kink := self.atom.as_kink()) is None or kink.ridge is not None:
            return None
        return KinkBarrier(kink.left, kink.right, self.lower, self.upper, math.prod(self.shape))

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return box_support(w, self.lower, self.upper)

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return self.atom.recession(box_ray(d, self.lower, self.upper))

    def restrict(self, index: Tensor) -> Atom | None:
        atom = self.atom.restrict(index)
        if atom is None or (self.lower > 0).any() or (self.upper < 0).any():
            return None
        return Clipped(atom, take(self.lower, index), take(self.upper, index))


class OnOrthant(Wrapper):
    """A sign-symmetric f on x ≥ 0, whose prox is that of f at the positive part."""

    def __init__(self, atom: Atom) -> None:
        super().__init__(atom)
        self.finite = False

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, jacobian = self.atom.linearize(u.relu(), step)
        return x, jacobian.masked(u > 0)

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self.atom.prox(u.relu(), step)

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(w[:, :1]), w.relu()

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return self.atom.recession(d.relu())

    def restrict(self, index: Tensor) -> Atom | None:
        atom = self.atom.restrict(index)
        return None if atom is None else OnOrthant(atom)


class BlockSum(Atom):
    """Σ fᵢ(xᵢ) over consecutive blocks xᵢ."""

    def __init__(self, parts: tuple[Atom, ...]) -> None:
        self.parts = parts
        self.sizes = tuple(torch.Size(part.shape).numel() for part in parts)
        self.shape = (sum(self.sizes),)
        self.separable = all(part.separable for part in parts)
        self.finite = all(part.finite for part in parts)
        self.indicator = all(part.indicator for part in parts)
        self.quadratic = all(part.quadratic for part in parts)

    @staticmethod
    def of(parts: list[Atom]) -> Atom:
        return parts[0] if len(parts) == 1 else BlockSum(tuple(parts))

    def _with_blocks(self, *vectors: Tensor) -> Iterator[tuple]:
        return zip(self.parts, *(split(vector, self.sizes) for vector in vectors))

    def _with_steps(self, u: Tensor, step: Tensor) -> Iterator[tuple[Atom, Tensor, Tensor]]:
        for part, block, own in self._with_blocks(u, step):
            # Joining the blocks spread a part's single step over its entries.
            yield part, block, own[:, :1] if has_one_step(part) else own

    def value(self, x: Tensor) -> Tensor:
        return torch.stack([part.value(block) for part, block in self._with_blocks(x)]).sum(0)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        blocks, parts = zip(*(f.linearize(v, s) for f, v, s in self._with_steps(u, step)))
        return torch.cat(blocks, -1), BlockDiagonal.of(parts, self.sizes)

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return torch.cat([f.prox(v, s) for f, v, s in self._with_steps(u, step)], -1)

    def tie(self, values: Tensor) -> Tensor:
        return join([part.tie(block) for part, block in self._with_blocks(values)], self.sizes)

    def curvature(self) -> Tensor | None:
        bounds = [bound for part in self.parts if (bound := part.curvature()) is not None]
        return join(bounds, self.sizes) if len(bounds) == len(self.parts) else None

    def gradient(self, x: Tensor) -> Tensor:
        return torch.cat([part.gradient(block) for part, block in self._with_blocks(x)], -1)

    def hessian(self, x: Tensor) -> Jacobian | None:
        parts = tuple(own for f, v in self._with_blocks(x) if (own := f.hessian(v)) is not None)
        return BlockDiagonal.of(parts, self.sizes) if len(parts) == len(self.parts) else None

    def as_box(self) -> tuple[Tensor, Tensor] | None:
        boxes = [box for part in self.parts if (box := part.as_box()) is not None]
        if len(boxes) < len(self.parts):
            return None
        lower, upper = zip(*boxes)
        return join(list(lower), self.sizes), join(list(upper), self.sizes)

    def _barrier(self, like: Tensor) -> Barrier | None:
        barriers = [barrier for part in self.parts if (barrier := part._barrier(like))]
        return joined(barriers) if len(barriers) == len(self.parts) else None

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        terms, excess = zip(*(part.domain_support(own) for part, own in self._with_blocks(w)))
        return torch.cat(terms, -1), torch.cat(excess, -1)

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        terms, ray = zip(*(part.recession(own) for part, own in self._with_blocks(d)))
        return torch.cat(terms, -1), torch.cat(ray, -1)

    def widen(self, chosen: Tensor) -> Tensor:
        blocks = []
        for part, block, sieves in zip(self.parts, chosen.split(self.sizes), self._sieves(chosen)):
            block = block.clone()
            block[0] |= ~block.any()  # no block may be empty
            blocks.append(part.widen(block) if sieves else torch.ones_like(block))
        return torch.cat(blocks)

    def restrict(self, index: Tensor) -> Atom | None:
        sieves = self._sieves(index)
        if not any(sieves):
            return None
        parts = []
        for part, start, size, sieve in zip(
            self.parts, accumulate(self.sizes, initial=0), self.sizes, sieves
        ):
            own = index[(index >= start) & (index < start + size)] - start
            parts.append((part.restrict(own) if sieve else None) or part)
        return BlockSum(tuple(parts))

    def _sieves(self, like: Tensor) -> list[bool]:
        return self.cached("sieves", lambda: [can_sieve(f, like.device) for f in self.parts])


def parts_of(atom: Atom) -> tuple[tuple[Atom, ...], tuple[int, ...]]:
    """The blocks of an atom, and their sizes."""
    if isinstance(atom, BlockSum):
        return atom.parts, atom.sizes
    return (atom,), (torch.Size(atom.shape).numel(),)


def map_leaves(atom: Atom, function: Callable[[Atom], Atom]) -> Atom:
    """The same composition, of `function` of each atom that it is made of."""
    if isinstance(atom, BlockSum):
        return atom.replace(parts=tuple(map_leaves(part, function) for part in atom.parts))
    if isinstance(atom, Wrapper):
        return atom.replace(atom=map_leaves(atom.atom, function))
    return function(atom)


def leaves_of(atom: Atom) -> list[Atom]:
    """The atoms that it is made of."""
    if isinstance(atom, BlockSum):
        return [leaf for part in atom.parts for leaf in leaves_of(part)]
    return leaves_of(atom.atom) if isinstance(atom, Wrapper) else [atom]


def anchor(atom: Atom, zeros: Tensor) -> Tensor:
    """A point on the scale of the atom's data: its shift, moved into its domain."""
    if isinstance(atom, BlockSum):
        return torch.cat([anchor(part, block) for part, block in atom._with_blocks(zeros)], -1)
    if isinstance(atom, Shifted):
        return anchor(atom.atom, zeros) + atom.shift
    return atom.nearest_to_origin(zeros)


def has_one_step(atom: Atom) -> bool:
    while isinstance(atom, Wrapper):
        atom = atom.atom
    return not atom.separable and type(atom).tie is Atom.tie


def can_sieve(atom: Atom, device: torch.device) -> bool:
    chosen = torch.zeros(torch.Size(atom.shape).numel(), dtype=torch.bool, device=device)
    chosen[0] = True
    return atom.restrict(atom.widen(chosen).nonzero().squeeze(-1)) is not None


def clearance(atom: Atom, v: Tensor) -> Tensor:
    """Each entry's distance to the nearest of 0, its shift and its bounds, whatever the offset."""
    if isinstance(atom, BlockSum):
        return torch.cat([clearance(part, block) for part, block in atom._with_blocks(v)], -1)
    if isinstance(atom, Shifted):
        return clearance(atom.atom, v - atom.shift).minimum(v.abs())
    if isinstance(atom, Wrapper) and not atom.indicator and atom.atom.indicator:
        return clearance(atom.atom, v)  # a set that may be left at a price
    size = v.abs()
    for side in (atom.lower, atom.upper) if isinstance(atom, Clipped) else atom.as_box() or ():
        size = size.minimum((v - side).abs_())
    return size


def barrier_of(p: Atom, g: Atom, like: Tensor) -> Barrier | None:
    """The barrier of both, on (x, z)."""
    first = p._barrier(like)
    second = first and g._barrier(like)
    return first and second and joined([first, second])


def with_walls(kink: Kink, lower: Tensor, upper: Tensor) -> Kink | None:
    """Bounds that only fix signs, as infinite slopes. None for other or learned bounds."""
    if is_varied(lower) or is_varied(upper):
        return None
    if anywhere(((lower != 0) & (lower > -math.inf)) | ((upper != 0) & (upper < math.inf))):
        return None
    left = torch.where(lower == 0, -math.inf, kink.left)
    return Kink(left, torch.where(upper == 0, math.inf, kink.right), kink.ridge)


def approximate(atom: Atom) -> Atom:
    return map_leaves(atom, lambda leaf: leaf.approximate())
