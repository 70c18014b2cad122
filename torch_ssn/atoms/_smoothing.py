"""The `smoothing` setting: log barriers of a fixed weight μ in place of the constraints."""

from __future__ import annotations

from torch import Tensor

from ..jacobians import Jacobian
from ._barriers import Barrier
from ._base import Atom
from ._calculus import Wrapper, map_leaves
from ._l2 import Ball


class Smoothable(Atom):
    """A set whose own prox knows of μ, so that a subclass which builds on it is smoothed too.

    Its `value` stays 0, so that the objective leaves the barrier out.
    """

    _mu: Tensor | None = None

    def nearest_to_origin(self, zeros: Tensor) -> Tensor:
        return Atom.nearest_to_origin(self.replace(_mu=None), zeros)


class _Smoothed(Wrapper):
    """Any other set that has a barrier."""

    def __init__(self, atom: Atom, mu: Tensor) -> None:
        super().__init__(atom)
        self.mu = mu

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        return self.atom.smooth_prox(u, step, self.mu)

    def nearest_to_origin(self, zeros: Tensor) -> Tensor:
        return self.atom.nearest_to_origin(zeros)

    def _barrier(self, like: Tensor) -> Barrier | None:
        return self.atom._barrier(like)

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.atom.domain_support(w)

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return self.atom.recession(d)


def smoothed(atom: Atom, mu: Tensor | None) -> Atom:
    """The bound atom, with a barrier of weight `mu`, (1, 1), on each of its boxes and cones."""

    def soften(leaf: Atom) -> Atom:
        if isinstance(leaf, Smoothable):
            return leaf.replace(_mu=mu)
        is_set = leaf.indicator and not (leaf.finite or isinstance(leaf, Ball))
        return _Smoothed(leaf, mu) if mu is not None and is_set and leaf._barrier(mu) else leaf

    return map_leaves(atom, soften)
