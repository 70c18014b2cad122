"""The ℓ1 norm."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, SCALAR, all_finite, real_input, take
from ..jacobians import Diagonal, Jacobian
from ._base import Atom, Kink


def soft_threshold(u: Tensor, threshold: Tensor) -> Tensor:
    if not torch.is_grad_enabled():
        return u - u.clamp(-threshold, threshold)
    # At a tie `clamp` would split the gradient; this agrees with `survives`.
    kept = survives(u, threshold)
    return torch.where(kept, u - u.sign() * torch.where(kept, threshold, 0.0), 0.0)


def survives(u: Tensor, threshold: Tensor) -> Tensor:
    """Where soft thresholding has slope 1."""
    return (u.abs() > threshold) | (threshold == 0)


def weigh(lam: Tensor, weights: Tensor | None) -> Tensor:
    """lam · weights, where an infinite weight stays infinite and passes no gradient."""
    if weights is None:
        return lam
    infinite = weights.isinf()
    return torch.where(infinite, torch.inf, lam * torch.where(infinite, 0.0, weights))


class L1(Atom):
    """lam Σ wᵢ|xᵢ| + ½ ridge ‖x‖².

    Args:
        lam: The factor, not negative, (...).
        weights: w, not negative; broadcasts to (..., *shape). All 1 by default. A weight of 0 frees
            its entry, and one of inf pins it to 0.
        ridge: Not negative, (...); None for no such term.
    """

    parameters = {"lam": SCALAR, "weights": ENTRYWISE, "ridge": SCALAR}
    separable = sign_symmetric = True

    def __init__(self, lam: Any = 1.0, weights: Any = None, *, ridge: Any = None) -> None:
        self.lam = real_input(lam, "lam", nonnegative=True)
        self.weights = self.ridge = None
        self.homogeneous = ridge is None
        if weights is not None:
            self.weights = real_input(weights, "weights", nonnegative=True, allow_inf=True)
            self.finite = all_finite(self.weights)
        if ridge is not None:
            self.ridge = real_input(ridge, "ridge", nonnegative=True)

    def _upgrade(self, state: dict[str, Any], version: int) -> None:
        state.setdefault("homogeneous", state.get("ridge") is None)

    def value(self, x: Tensor) -> Tensor:
        terms = weigh(self.lam, self.weights).nan_to_num(posinf=0.0) * x.abs()
        if self.ridge is not None:
            terms = terms + self.ridge / 2 * x.square()
        return terms.sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        threshold = self._threshold(step)
        x = self._damp(soft_threshold(u, threshold), step)
        return x, Diagonal(self._damp(survives(u, threshold).to(u.dtype), step))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self._damp(soft_threshold(u, self._threshold(step)), step)

    def _shifted_prox(self, u: Tensor, shift: Tensor, step: Tensor) -> Tensor | None:
        threshold = self._threshold(step)
        return shift.clamp(u - threshold, u + threshold) if self.ridge is None else None

    def as_kink(self) -> Kink:
        penalty = weigh(self.lam, self.weights)
        return Kink(-penalty, penalty, self.ridge)

    def restrict(self, index: Tensor) -> L1:
        weights = None if self.weights is None else take(self.weights, index)
        return self.replace(shape=(len(index),), weights=weights)

    def _threshold(self, step: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return step * weigh(self.lam, self.weights)
        return step * self.cached("penalty", lambda: weigh(self.lam, self.weights))

    def _damp(self, x: Tensor, step: Tensor) -> Tensor:
        return x if self.ridge is None else x / (1 + step * self.ridge)
