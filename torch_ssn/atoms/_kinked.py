"""Losses that are linear on either side of one kink in each entry."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, SCALAR, Frame, Shape, optional_weights, real_input, take, value_range
from ..jacobians import Diagonal, Jacobian
from ._base import Atom, Kink
from ._calculus import Shifted
from ._common import Penalty, sign_labels


class _Kinked(Atom):
    """Σ max(left xᵢ, right xᵢ), for the slopes that a subclass gives."""

    separable = True

    @abstractmethod
    def _slopes(self) -> tuple[Tensor, Tensor]: ...

    def value(self, x: Tensor) -> Tensor:
        left, right = self._slopes()
        return (torch.where(x > 0, right, left) * x).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        low, high = (step * slope for slope in self._slopes())
        is_above = u > high
        is_off = is_above | (u < low) | (low == high)
        x = torch.where(is_off, u - torch.where(is_above, high, low), 0.0)
        return x, Diagonal(is_off.to(u.dtype))

    def _shifted_prox(self, u: Tensor, shift: Tensor, step: Tensor) -> Tensor:
        left, right = self._slopes()
        return shift.clamp(u - step * right, u - step * left)

    def as_kink(self) -> Kink:
        return Kink(*self._slopes())


class Slopes(_Kinked):
    """The kink with these slopes, (B, n), bound from the start. An infinite slope is a wall."""

    def __init__(self, left: Tensor, right: Tensor, finite: bool) -> None:
        self.left, self.right, self.finite, self.shape = left, right, finite, (left.shape[-1],)

    @staticmethod
    def on(shape: Shape, left: Tensor, right: Tensor, finite: bool) -> Slopes:
        """For an argument of this `shape`, whose entries may share their slopes."""
        return Slopes(left, right, finite).replace(shape=shape)

    def value(self, x: Tensor) -> Tensor:
        return (torch.where(x > 0, self.right, self.left).nan_to_num(0, 0, 0) * x).sum(-1)

    def _slopes(self) -> tuple[Tensor, Tensor]:
        return self.left, self.right


def wall_if(factor: Tensor) -> Tensor:
    """The limiting slope of `factor` times a function that grows faster than linearly."""
    return factor.masked_fill(factor > 0, math.inf)


class _WeightedKinks(_Kinked, Penalty):
    weights: Any

    def _scale(self) -> Tensor:
        return self.lam if self.weights is None else self.lam * self.weights


class Pinball(_WeightedKinks):
    """lam Σ wᵢ max(q xᵢ, (q − 1) xᵢ), the loss of the quantile q for the residuals x = b − fit.

    A `Term` with `shift=b` has the argument fit − b, and so needs `Pinball(1 - q)`.

    Args:
        quantile: q, from 0 to 1, (...).
        lam: The factor, not negative, (...).
        weights: w, not negative; broadcasts to (..., *shape). All 1 by default.
    """

    parameters = {"quantile": SCALAR, "lam": SCALAR, "weights": ENTRYWISE}
    homogeneous = True

    def __init__(self, quantile: Any = 0.5, lam: Any = 1.0, weights: Any = None) -> None:
        super().__init__(lam)
        self.quantile = real_input(quantile, "quantile", nonnegative=True)
        if math.prod(self.quantile.shape) and (largest := value_range(self.quantile)[1]) > 1:
            raise ValueError(f"quantile must be at most 1, but it holds {largest:g}")
        self.weights = optional_weights(weights)

    def restrict(self, index: Tensor) -> Pinball:
        weights = None if self.weights is None else take(self.weights, index)
        return self.replace(shape=(len(index),), weights=weights)

    def _slopes(self) -> tuple[Tensor, Tensor]:
        scale = self._scale()
        return scale * (self.quantile - 1), scale * self.quantile


class Hinge(_WeightedKinks):
    """lam Σ wᵢ max(0, 1 − labelsᵢ xᵢ), the loss of a support vector machine.

    Args:
        labels: ±1; broadcasts to (..., *shape). All 1 by default. They have no gradient.
        lam: The factor, not negative, (...).
        weights: w, not negative; broadcasts to (..., *shape). All 1 by default.
    """

    parameters = {"labels": ENTRYWISE, "lam": SCALAR, "weights": ENTRYWISE}

    def __init__(self, labels: Any = None, lam: Any = 1.0, weights: Any = None) -> None:
        super().__init__(lam)
        self.labels, self.weights = sign_labels(labels), optional_weights(weights)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        """The kink lies at the label, so the methods here see x − labels."""
        bound = super().bind(shape, frame)
        labels = bound.labels.sign()
        return Shifted(bound.replace(labels=labels), labels)

    def _slopes(self) -> tuple[Tensor, Tensor]:
        scale = self._scale()
        return -scale * (self.labels > 0), scale * (self.labels < 0)
