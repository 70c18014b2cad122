"""What path following asks of a smoothed prox, and how such proxes combine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import Batched, join, split
from ..jacobians import BlockDiagonal, Diagonal, Jacobian


@dataclass(eq=False)
class Linearization(Batched):
    value: Tensor
    jacobian: Jacobian
    rate: Tensor  # the derivative in μ


class Barrier(Batched, ABC):
    """Vectors are (B, size) and μ is (B, 1); `prox` and `norms` also take more leading axes."""

    size: int
    cost = 1.0  # of a prox, per entry, relative to that of a box

    @abstractmethod
    def prox(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor: ...

    @abstractmethod
    def linearize(self, u: Tensor, step: Tensor, mu: Tensor) -> Linearization: ...

    @abstractmethod
    def degree(self) -> Any:
        """The duality gap over μ: a number, or (B, 1)."""

    def norms(self, v: Tensor) -> Tensor:
        """For each entry, the 2-norm of v over its cone."""
        return v.abs()

    def balance(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The prox, and the step that balances each cone's slack against its multiplier."""
        at = self.linearize(u, step, mu)
        slope = at.jacobian.diagonal()
        return at.value, step * slope / (1 - slope).clamp_min(1e-16)

    def compliance(self, jacobian: Jacobian, step: Tensor, rho: Tensor) -> Jacobian:
        """step · D/(1 − D), with `rho` added to its inverse."""
        if isinstance(jacobian, Diagonal):
            slope = jacobian.entries
            return Diagonal(slope / ((1 - slope) / step + rho * slope))
        stiffness = jacobian.map(lambda d: (1 - d) / d).scaled(1 / (step * rho))
        return stiffness.map(lambda k: 1 / (1 + k)).scaled(1 / rho)

    def neutral(self, step: Tensor) -> Jacobian:
        """The compliance for a least-squares start: `step` wherever the entry can move."""
        return Diagonal(step)

    def landmarks(self, zeros: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The domain's point nearest the origin, and each entry's finite bounds, or 0."""
        return zeros, zeros, zeros

    def slope(self, x: Tensor) -> Tensor:
        """The size of the function's subgradient around x."""
        return torch.zeros_like(x)


class ShiftedBarrier(Barrier):
    def __init__(self, inner: Barrier, shift: Tensor) -> None:
        self.inner, self.shift, self.size, self.cost = inner, shift, inner.size, inner.cost

    def prox(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        return self.inner.prox(u - self.shift, step, mu) + self.shift

    def linearize(self, u: Tensor, step: Tensor, mu: Tensor) -> Linearization:
        at = self.inner.linearize(u - self.shift, step, mu)
        return at.replace(value=at.value + self.shift)

    def degree(self) -> Any:
        return self.inner.degree()

    def norms(self, v: Tensor) -> Tensor:
        return self.inner.norms(v)

    def balance(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        value, local_step = self.inner.balance(u - self.shift, step, mu)
        return value + self.shift, local_step

    def compliance(self, jacobian: Jacobian, step: Tensor, rho: Tensor) -> Jacobian:
        return self.inner.compliance(jacobian, step, rho)

    def neutral(self, step: Tensor) -> Jacobian:
        return self.inner.neutral(step)

    def landmarks(self, zeros: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nearest, lower, upper = self.inner.landmarks(zeros)
        return nearest + self.shift, lower, upper

    def slope(self, x: Tensor) -> Tensor:
        return self.inner.slope(x - self.shift)


class BarrierSum(Barrier):
    """Barriers on consecutive blocks. Its Jacobians have one part per block."""

    def __init__(self, parts: tuple[Barrier, ...]) -> None:
        self.parts, self.sizes = parts, tuple(part.size for part in parts)
        self.size = sum(self.sizes)
        self.cost = sum(part.cost * part.size for part in parts) / self.size

    def _each(self, method: str, *arguments: Any) -> list:
        columns = [
            value.parts if isinstance(value, BlockDiagonal) else split(value, self.sizes)
            for value in arguments
        ]
        return [getattr(part, method)(*own) for part, *own in zip(self.parts, *columns)]

    def prox(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        return torch.cat(self._each("prox", u, step, mu), -1)

    def linearize(self, u: Tensor, step: Tensor, mu: Tensor) -> Linearization:
        parts = self._each("linearize", u, step, mu)
        return Linearization(
            torch.cat([part.value for part in parts], -1),
            BlockDiagonal(tuple(part.jacobian for part in parts), self.sizes),
            torch.cat([part.rate for part in parts], -1),
        )

    def degree(self) -> Any:
        return sum(part.degree() for part in self.parts)

    def norms(self, v: Tensor) -> Tensor:
        return torch.cat(self._each("norms", v), -1)

    def balance(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        values, local_steps = zip(*self._each("balance", u, step, mu))
        return torch.cat(values, -1), torch.cat(local_steps, -1)

    def compliance(self, jacobian: Jacobian, step: Tensor, rho: Tensor) -> Jacobian:
        return BlockDiagonal.of(tuple(self._each("compliance", jacobian, step, rho)), self.sizes)

    def neutral(self, step: Tensor) -> Jacobian:
        return BlockDiagonal.of(tuple(self._each("neutral", step)), self.sizes)

    def landmarks(self, zeros: Tensor) -> Any:
        return tuple(join(list(each), self.sizes) for each in zip(*self._each("landmarks", zeros)))

    def slope(self, x: Tensor) -> Tensor:
        return torch.cat(self._each("slope", x), -1)
