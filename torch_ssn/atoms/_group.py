"""Sums of Euclidean norms over ragged groups."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._core import (
    SCALAR,
    VECTOR,
    Frame,
    Shape,
    all_finite,
    nonzero,
    optional_weights,
    real_input,
    safe_sqrt,
    take,
    whole_numbers,
)
from ..jacobians import Jacobian, Segments
from ._common import Penalty
from ._l1 import soft_threshold, survives, weigh
from ._l2 import shrinkage
from ._partition import Partition


class Group(Penalty):
    """lam Σ w_g ‖x_g‖₂, over groups that do not overlap.

    Args:
        lam: The factor, not negative, (...).
        groups: One integer label per entry, in any order, (n,). The batch shares them.
        weights: w, one per group in the order of the sorted labels, (..., groups); √size by
            default. A weight of 0 frees its group, and one of inf pins it to 0.
    """

    parameters = {"lam": SCALAR, "weights": VECTOR}
    sign_symmetric = homogeneous = True

    def __init__(self, lam: Any = 1.0, groups: Any = None, weights: Any = None) -> None:
        super().__init__(lam)
        labels = whole_numbers(groups, "groups")
        names, labels = labels.unique(return_inverse=True)
        self.groups, self.groups_shape = Partition(labels.reshape(1, -1), len(names)), labels.shape
        self.weights = optional_weights(weights, allow_inf=True)
        self.finite = all_finite(self.weights)
        if self.weights is None:
            return
        if self.weights.ndim == 0:
            self.weights = self.weights[None]
        if self.weights.shape[-1] not in (1, len(names)):
            raise ValueError(
                f"weights needs one value for each of the {len(names)} groups, but its shape is "
                f"{tuple(self.weights.shape)}"
            )

    def bind(self, shape: Shape, frame: Frame) -> Group:
        if self.groups_shape not in (shape, (math.prod(shape),)):
            raise ValueError(
                f"groups needs one label per entry, shape {shape}, not {tuple(self.groups_shape)}"
            )
        bound = super().bind(shape, frame)
        bound.groups = self.groups.map_tensors(lambda index: index.to(frame.device))
        if self.weights is None:
            bound.weights = frame.tensor(bound.groups.sizes).sqrt()
        return bound

    def value(self, x: Tensor) -> Tensor:
        return (weigh(self.lam, self.weights).nan_to_num(posinf=0.0) * self._norms(x)).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        groups, norms, threshold = self.groups, self._norms(u), self._threshold(step)
        factor = groups.spread(shrinkage(norms, threshold))
        direction = u / groups.spread(nonzero(norms))
        radial = groups.spread(survives(norms, threshold).to(u.dtype))
        return factor * u, Segments(factor, groups.labels, groups.count, (direction,), (radial,))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self.groups.spread(shrinkage(self._norms(u), self._threshold(step))) * u

    def tie(self, values: Tensor) -> Tensor:
        return self.groups.average(values)

    def widen(self, chosen: Tensor) -> Tensor:
        return self.groups.spread(self.groups.sum(chosen[None].long()))[0] > 0

    def restrict(self, index: Tensor) -> Group:
        kept, labels = self.groups.labels[:, index].unique(return_inverse=True)
        groups = Partition(labels, len(kept))
        return self.replace(shape=(len(index),), groups=groups, weights=take(self.weights, kept))

    def _norms(self, x: Tensor) -> Tensor:
        return safe_sqrt(self.groups.sum(x.square()))

    def _threshold(self, step: Tensor) -> Tensor:
        step = self.groups.heads(step)
        if torch.is_grad_enabled():
            return step * weigh(self.lam, self.weights)
        return step * self.cached("penalty", lambda: weigh(self.lam, self.weights))


class SparseGroup(Group):
    """lam_group Σ w_g ‖x_g‖₂ + lam_l1 ‖x‖₁.

    Args:
        lam_group: The factor of the groups' norms, not negative, (...).
        lam_l1: The factor of ‖x‖₁, not negative, (...).
        groups: One integer label per entry, in any order, (n,). The batch shares them.
        weights: w, (..., groups), as in `Group`.
    """

    parameters = {**Group.parameters, "lam_l1": SCALAR}

    def __init__(
        self, lam_group: Any = 1.0, lam_l1: Any = 1.0, groups: Any = None, weights: Any = None
    ) -> None:
        super().__init__(real_input(lam_group, "lam_group", nonnegative=True), groups, weights)
        self.lam_l1 = real_input(lam_l1, "lam_l1", nonnegative=True)

    def value(self, x: Tensor) -> Tensor:
        return super().value(x) + (self.lam_l1 * x.abs()).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        threshold = step * self.lam_l1
        x, jacobian = super().linearize(soft_threshold(u, threshold), step)
        return x, jacobian.masked(survives(u, threshold))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return super().prox(soft_threshold(u, step * self.lam_l1), step)
