"""What the solver asks of a Jacobian."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from .._core import Batched

ScalarFunction = Callable[[Tensor], Tensor]


class Jacobian(Batched, ABC):
    """A batch of symmetric positive semidefinite n×n matrices. Vectors are (..., B, n)."""

    @abstractmethod
    def apply(self, v: Tensor) -> Tensor:
        """The product with `v`, (..., B, n), in the same shape."""

    @abstractmethod
    def map(self, function: ScalarFunction) -> Jacobian:
        """The same eigenvectors, with `function` applied to the eigenvalues."""

    @abstractmethod
    def scaled(self, step: Tensor) -> Jacobian:
        """diag(step) times this, for a `step`, (B, 1) or (B, n), that commutes with it."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The diagonal, (B, n). Preconditioners use it, so an estimate will do."""

    def factor(self) -> Factor:
        """A matrix W with WWᵀ equal to this one, as thin as the form allows."""
        return SquareRoot(self)

    def masked(self, keep: Tensor) -> Jacobian:
        """diag(keep) times this, for a 0/1 mask that commutes with it."""
        return self.scaled(keep)

    @property
    def cost(self) -> float:
        """Rough floating-point operations per entry in `apply`."""
        return 1.0


class Factor(Batched, ABC):
    """A batch of n×width matrices W. Items of lower rank are padded with zero columns."""

    width: int

    @abstractmethod
    def expand(self, s: Tensor) -> Tensor:
        """W s."""

    @abstractmethod
    def reduce(self, v: Tensor) -> Tensor:
        """Wᵀv."""

    @abstractmethod
    def reduce_diagonal(self, d: Tensor) -> Tensor:
        """The diagonal of Wᵀdiag(d)W, or an estimate of it."""

    def preconditioner(self, d: Tensor) -> Callable[[Tensor], Tensor]:
        """A map near (I + Wᵀdiag(d)W)⁻¹."""
        return (1 + self.reduce_diagonal(d)).reciprocal().mul

    congruence_cost = math.inf
    """Multiplications in `congruence`, for the factors that have it."""

    def congruence(self, d: Tensor) -> Tensor:
        """Wᵀdiag(d)W, as (B, width, width), without forming W."""
        raise NotImplementedError

    support: Tensor | None = None
    """If known, (B, k) indices outside which the rows of W vanish."""

    def reduce_support(self, v: Tensor) -> Tensor:
        """Wᵀv, given only the entries of v at `support`."""
        raise NotImplementedError


class SquareRoot(Factor):
    """The symmetric square root: the factor of a form that has no thinner one."""

    def __init__(self, matrix: Jacobian) -> None:
        self.root = matrix.map(Tensor.sqrt)
        self.squares = matrix.diagonal()
        self.width = self.squares.shape[-1]

    def expand(self, s: Tensor) -> Tensor:
        return self.root.apply(s)

    def reduce(self, v: Tensor) -> Tensor:
        return self.root.apply(v)

    def reduce_diagonal(self, d: Tensor) -> Tensor:
        return self.squares * d
