"""What a method that solves an active set exactly can leave for backward."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeVar

from torch import Tensor

F = TypeVar("F", bound="KeptFactor")


class Adjoints(NamedTuple):
    """For each item of a factor. w is x in a fit, and the multipliers in a program."""

    of_x: Tensor
    of_w: Tensor
    w: Tensor  # or anything with its signs
    is_left: Tensor  # (B, 1): the factor is too near to singular
    ambiguous: int = 0  # items whose gradient depends on a choice among their solutions


class KeptFactor(ABC):
    is_dual: bool
    items: Tensor | None = None  # its places in a batch
    is_stale: Tensor | None = None  # (B, 1): the items whose solution has another active set

    @property
    @abstractmethod
    def entries(self) -> int:
        """That it holds in memory."""

    @abstractmethod
    def adjoints(self, x_cotangent: Tensor, y_cotangent: Tensor | None) -> Adjoints:
        """For the gradients of a loss in its items' x and, in a program, y."""

    def within(self: F, items: Tensor | None) -> F:
        """Place it in a larger batch, of which its own is the part `items`."""
        if items is not None:
            self.items = items if self.items is None else items[self.items]
        return self

    def mark_stale(self, among_all: Tensor) -> None:
        own = among_all if self.items is None else among_all[self.items]
        self.is_stale = own if self.is_stale is None else own | self.is_stale
