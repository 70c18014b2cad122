"""What path following asks of a barrier, and how barriers combine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import Batched, split
from ...jacobians import BlockDiagonal, Jacobian


class Move(NamedTuple):
    """A barrier's part of a Newton step. A length of 1/rate reaches the boundary."""

    primal_rate: Tensor
    dual_rate: Tensor
    parts: Any


class Aim(NamedTuple):
    mu: Tensor
    trust: Tensor  # the weight of the predicted move's second-order term


class Barrier(Batched, ABC):
    """The slacks and multipliers of one block P, whose force F is a subgradient as μ falls to 0.

    Its linear model is F + dF = target + dP/compliance. Vectors are (B, size), numbers (B, 1).
    """

    size: int
    degree: Any = 0.0  # the duality gap over μ
    is_linear = True  # P and F may then take steps of different lengths
    needs_force = False  # whether `move` reads it
    stalls_early = False  # rounding shortens its last steps, so exact ones should take over
    cost = 1.0  # of a step, per entry, relative to that of a box

    def movable(self, step: Tensor) -> Tensor:
        """`step`, with zeros at the entries that are fixed."""
        return step

    def inside(self, P: Tensor) -> Tensor:
        """P, without the rounding that took it out of the domain."""
        return P

    @abstractmethod
    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        """Start on the central path, where P + step · F = u. Returns P."""

    @abstractmethod
    def compliance(self, rho: Tensor) -> Jacobian:
        """Begin a step. A proximal term of weight `rho` is added where the form allows."""

    @abstractmethod
    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        """For a step that corrects the `predicted` one; without either, for a step to μ = 0."""

    @abstractmethod
    def move(self, dP: Tensor, force: Tensor) -> Move:
        """For the last target, where `force` is F + dF."""

    @abstractmethod
    def gap(self, move: Move | None = None, *lengths: Tensor) -> Any:
        """Now, or after a `move` of a primal and a dual length."""

    @abstractmethod
    def advance(self, move: Move, primal: Tensor, dual: Tensor) -> None: ...


class BarrierSum(Barrier):
    """Barriers on consecutive blocks. Its compliance has one part per block."""

    def __init__(self, parts: tuple[Barrier, ...]) -> None:
        self.parts, self.sizes = parts, tuple(part.size for part in parts)
        self.size, self.degree = sum(self.sizes), sum(part.degree for part in parts)
        self.is_linear = all(part.is_linear for part in parts)
        self.needs_force = any(part.needs_force for part in parts)
        self.stalls_early = any(part.stalls_early for part in parts)
        self.cost = sum(part.cost * part.size for part in parts) / self.size

    def _blocks(self, *vectors: Tensor) -> Iterator[tuple]:
        return zip(self.parts, *(split(vector, self.sizes) for vector in vectors))

    def _moves(self, move: Move | None) -> Iterator[tuple]:
        return zip(self.parts, move.parts if move else [None] * len(self.parts))

    def movable(self, step: Tensor) -> Tensor:
        return torch.cat([part.movable(own) for part, own in self._blocks(step)], -1)

    def inside(self, P: Tensor) -> Tensor:
        return torch.cat([part.inside(own) for part, own in self._blocks(P)], -1)

    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        return torch.cat([part.centre(*own, mu) for part, *own in self._blocks(u, step)], -1)

    def compliance(self, rho: Tensor) -> Jacobian:
        parts = tuple(part.compliance(own) for part, own in self._blocks(rho))
        return BlockDiagonal.of(parts, self.sizes)

    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        return torch.cat([part.target(aim, own) for part, own in self._moves(predicted)], -1)

    def move(self, dP: Tensor, force: Tensor) -> Move:
        return joint_move([part.move(*own) for part, *own in self._blocks(dP, force)])

    def gap(self, move: Move | None = None, *lengths: Tensor) -> Any:
        return sum(part.gap(own, *lengths) for part, own in self._moves(move))

    def advance(self, move: Move, primal: Tensor, dual: Tensor) -> None:
        for part, own in self._moves(move):
            part.advance(own, primal, dual)


class ShiftedBarrier(BarrierSum):
    def __init__(self, inner: Barrier, shift: Tensor) -> None:
        super().__init__((inner,))
        self.shift = shift

    def inside(self, P: Tensor) -> Tensor:
        inside = self.parts[0].inside(P - self.shift)
        return torch.where(inside == P - self.shift, P, inside + self.shift)

    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        return self.parts[0].centre(u - self.shift, step, mu) + self.shift

    def compliance(self, rho: Tensor) -> Jacobian:
        return self.parts[0].compliance(rho)


def joint_move(moves: list[Move]) -> Move:
    primal, dual, _ = zip(*moves)
    return Move(reduce(torch.maximum, primal), reduce(torch.maximum, dual), moves)
