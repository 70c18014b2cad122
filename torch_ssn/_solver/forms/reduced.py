"""A dense quadratic problem in one variable: min ½wᵀHw + ⟨r, w⟩ + φ(w), with a unit diagonal in H.

For a least-squares fit, w is x and φ is p. For a definite Q under linear constraints, x is
eliminated: w is the multiplier, and φ is the support function of the constraints' sides.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..._core import Derived, times
from ...atoms import Atom
from ..model import Iterate, Model
from .base import present

# From this many columns per row, and in all, two thin products beat one with H.
_WIDE = 1.6
_NARROW = 48
_GRAM_BLOCK = 256  # columns, from which on it pays to skip the blocks below the diagonal


class Reduced(Derived, ABC):
    """φ is Σ max(left wᵢ, right wᵢ) + ½ ridge wᵢ², or else `atom` at scale · w."""

    scale: Tensor
    left: Tensor | None = None
    right: Tensor | None = None
    ridge: Tensor | None = None
    has_sign_constraints = False  # whether a slope may be infinite
    atom: Atom | None = None
    gram: Tensor | None = None  # H
    linear: Tensor | None = None  # r, less what `target` accounts for
    # If `is_wide`, the quadratic is ½‖columnsᵀw − target‖² + ⟨linear, w⟩.
    is_wide = False
    columns: Tensor
    target: Tensor

    @abstractmethod
    def variable(self, model: Model, at: Iterate) -> Tensor: ...

    @abstractmethod
    def point(self, model: Model, w: Tensor) -> Iterate: ...

    def slopes(self) -> tuple[Tensor, Tensor]:
        """`left` and `right`, unless φ is an `atom`."""
        return present(self.left), present(self.right)

    def quadratic(self) -> tuple[Tensor, Tensor]:
        """H and r, unless it `is_wide`."""
        return present(self.gram), present(self.linear)

    def state_at(self, model: Model, at: Iterate) -> tuple[Tensor, Tensor]:
        """w, and the negative gradient there."""

        def compute() -> tuple[Tensor, Tensor]:
            w = self.variable(model, at).nan_to_num_(0.0, 0.0, 0.0)
            if self.has_sign_constraints:
                left, right = self.slopes()
                w.mul_(torch.where(w > 0, right, left).isfinite())
            return w, self.descent(w)

        return at.cached(("state", self), compute)

    def for_backward(self) -> Reduced:
        """Without what only the steps need."""
        return self.replace(gram=None, linear=None, target=None, left=None, right=None)

    def descent(self, w: Tensor) -> Tensor:
        """The negative gradient of the smooth part."""
        if self.is_wide:
            descent = times(self.target - times(w, self.columns), self.columns.mT)
            descent = descent if self.linear is None else descent.sub_(self.linear)
        else:
            gram, linear = self.quadratic()
            descent = times(w, gram).add_(linear).neg_()
        return descent if self.ridge is None else descent.addcmul_(self.ridge, w, value=-1)

    def some_columns(self, index: Tensor | None) -> Tensor:
        if index is None:
            return self.columns
        columns = self.columns.expand(len(index), -1, -1)
        return columns.gather(1, index.unsqueeze(-1).expand(-1, -1, columns.shape[-1]))

    def block(self, index: Tensor | None) -> Tensor:
        """Each item's rows and columns `index` of H; all of them for None."""
        if self.gram is None:
            return gram_of(self.some_columns(index))
        if index is None:
            return self.gram
        places = torch.add(index.unsqueeze(1), index.unsqueeze(2), alpha=self.gram.shape[-1])
        return self.gram.flatten(1).unsqueeze(1).expand(*index.shape, -1).gather(-1, places)


def is_wide(rows: int, columns: int) -> bool:
    return columns > max(_WIDE * rows, _NARROW)


def gram_of(columns: Tensor) -> Tensor:
    size = columns.shape[1]
    if size < _GRAM_BLOCK:
        return columns @ columns.mT
    first, second = columns.tensor_split(2, 1)
    across = first @ second.mT
    rows = torch.cat([gram_of(first), across], 2), torch.cat([across.mT, gram_of(second)], 2)
    return torch.cat(rows, 1)
