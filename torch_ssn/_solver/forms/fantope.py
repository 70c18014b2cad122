"""Sparse matrices in a Fantope, and the principal submatrices that hold them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import gather
from ...atoms import L1
from ...atoms._internal import anchor
from ...operators import Identity
from ..model import Iterate, Model
from .base import Form, present


class PenalisedFantope(Form):
    """min ⟨cost, X⟩ + Σ wᵢⱼ|Xᵢⱼ| over a set of low-rank matrices. The solution has empty rows."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.order = model.p.shape[-1]
        self.cost: Tensor = present(model.c)

    @staticmethod
    def matches(model: Model) -> bool:
        if not (isinstance(model.K, Identity) and model.g.sign_symmetric and model.g.homogeneous):
            return False
        if model.Q is not None or model.c is None or model.p.on_submatrix(1) is None:
            return False
        return type(model.g) is L1 or model.g.as_kink() is not None

    def weights(self) -> Tensor:
        """w, (B or 1, order² or 1)."""
        return present(self.model.g.as_kink()).right

    def least_rank(self, like: Tensor) -> int:
        """Of the matrices in the set, which is their trace; the largest in the batch."""
        diagonal = anchor(self.model.p, self.model.zeros(like).x)[:, :: self.order + 1]
        return math.ceil(float(diagonal.sum(-1).max()) - 1e-6)


class Submatrix:
    """The rows and columns `rows`, (B, k), of each item's flat matrices of `order`."""

    def __init__(self, rows: Tensor, order: int) -> None:
        self.order = rows.shape[-1]
        self.places = torch.add(rows.unsqueeze(-2), rows.unsqueeze(-1), alpha=order).flatten(1)

    def of(self, values: Tensor) -> Tensor:
        return values if values.shape[-1] == 1 else gather(values, self.places)

    def model(self, whole: Model) -> Model:
        problem = PenalisedFantope(whole)
        shape = (self.order, self.order)
        weights = self.of(problem.weights())
        one = weights.new_ones(1, 1)
        return whole.replace(
            p=whole.p.on_submatrix(self.order),
            g=L1().replace(shape=shape, lam=one, weights=weights, finite=whole.g.finite),
            K=whole.K.replace(shape=shape, out_shape=shape),
            c=self.of(problem.cost),
        )

    def point(self, whole: Iterate) -> Iterate:
        return whole.map_tensors(self.of)

    def embedded(self, part: Iterate, around: Iterate) -> Iterate:
        pairs = zip(around.tensors(), part.tensors())
        return Iterate(*(whole.scatter(-1, self.places, own) for whole, own in pairs))


def used_rows(z: Tensor, order: int, tol: float) -> Tensor:
    """(B, order): the rows of the ℓ1 term's copy of X that are not empty."""
    Z = z.unflatten(-1, (order, order))
    diagonal = Z.diagonal(dim1=-2, dim2=-1)
    return ((Z != 0).sum(-1) > (diagonal != 0)) | (diagonal > tol)


def leading_rows(chosen: Tensor, score: Tensor, count: int) -> Tensor:
    """`count` rows for each item, in order: the `chosen`, and then those of the highest `score`."""
    return score.masked_fill(chosen, math.inf).topk(count, sorted=False).indices.sort().values


def used_submatrix(model: Model, x: Tensor, z: Tensor, tol: float) -> Tensor:
    """The rows that hold each item's solution, and at least one more."""
    order = model.p.shape[-1]
    used, score = used_rows(z, order, tol), x[:, :: order + 1].nan_to_num(0.0)
    return leading_rows(used, score, min(int(used.sum(-1).max()) + 1, order))
