"""The `smoothing` setting: log barriers with a fixed μ, as atoms in place of the constraints.

Their `value` stays 0, so that the objective leaves the barriers out.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..atoms import PSD, SOC, Atom, Box
from ..atoms._internal import barrier_prox, map_leaves, without_huge
from ..jacobians import Diagonal, Jacobian
from .base import Barrier
from .cones import SecondOrderBarrier, SemidefiniteBarrier

_NEWTON_STEPS = 5  # the equation's slope lies in [1, 2], so these reach full precision


def smoothed(atom: Atom, mu: Tensor) -> Atom:
    """The bound atom, with a barrier of weight `mu`, (1, 1), on each of its boxes and cones."""

    def replace(leaf: Atom) -> Atom:
        for kind, soft in ((Box, _SoftBox), (SOC, _SoftSOC), (PSD, _SoftPSD)):
            if isinstance(leaf, kind):
                return object.__new__(soft).replace(**vars(leaf), mu=mu)
        return leaf

    return map_leaves(atom, replace)


def smoothing_of(*atoms: Atom) -> Tensor | None:
    """The weight of the barriers in these atoms, if there are any."""
    found = []

    def note(leaf: Atom) -> Atom:
        if isinstance(leaf, _Soft):
            found.append(leaf.mu)
        return leaf

    for atom in atoms:
        map_leaves(atom, note)
    return found[0] if found else None


def kind_of(atom: Atom) -> type:
    """The atom's type, or that of the set which it is a barrier for."""
    return type(atom).__bases__[-1] if isinstance(atom, _Soft) else type(atom)


class _Soft(Atom):
    mu: Tensor

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self.linearize(u, step)[0]


class _SoftBox(_Soft, Box):
    """−μ Σ log(xᵢ − lowerᵢ) + log(upperᵢ − xᵢ) over the finite sides. Equalities stay exact."""

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        lower, upper = without_huge(self.lower, self.upper)
        has_lower, has_upper = lower.isfinite(), upper.isfinite()
        lower, upper = torch.where(has_lower, lower, 0.0), torch.where(has_upper, upper, 0.0)
        fixed, free = self.lower >= self.upper, ~(has_lower | has_upper)
        both = has_lower & has_upper & ~fixed
        # Work with the distance to the nearer bound, for which the far one is a small correction.
        from_lower = torch.where(both, 2 * u <= lower + upper, has_lower)
        reach = torch.where(from_lower, u - lower, upper - u)
        strength, width = step * self.mu, torch.where(both, upper - lower, 1.0)
        distance = torch.where(both, barrier_prox(reach, strength)[0].minimum(width / 2), 0.0)
        for _ in range(_NEWTON_STEPS):
            far = width - distance * both
            push = both * strength / far
            image, root = barrier_prox(reach - push, strength)
            gain = 1 + image / root * push / far
            distance = distance + (image - distance) / gain
        x = torch.where(from_lower, lower + distance, upper - distance)
        x = torch.where(free, u, torch.where(fixed, Box.prox(self, u, step), x))
        return x, Diagonal(torch.where(free, 1.0, image / root / gain * ~fixed))


class _SoftCone(_Soft):
    def barrier(self) -> Barrier:
        raise NotImplementedError

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        at = self.barrier().linearize(u, step, self.mu)
        return at.value, at.jacobian


class _SoftSOC(_SoftCone, SOC):
    def barrier(self) -> Barrier:
        return SecondOrderBarrier(self)


class _SoftPSD(_SoftCone, PSD):
    def barrier(self) -> Barrier:
        return SemidefiniteBarrier(self)
