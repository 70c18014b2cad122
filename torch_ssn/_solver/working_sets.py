"""The parts of a problem that a sparse solution leaves: some columns, or a principal submatrix."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import first_positive, gather, largest
from ..atoms import L1
from ..atoms._internal import anchor, can_sieve
from ..operators import Identity
from .model import Iterate, Model

_LARGE, _SPARSE = 3e5, 0.5  # entries of K; the share of its columns that is worth picking out


class Prices(NamedTuple):
    """A proximal gradient step on all the columns. From a solution, it moves no entry from 0."""

    pull: Tensor  # its size
    strongest: Tensor  # (B, 1)
    excess: Tensor  # the force that p cannot take up, on the entries that are 0


def prices(model: Model, at: Iterate) -> Prices:
    return at.cached("prices", lambda: _prices(model, at, model.pull(at.y, None)))


def rough_prices(model: Model, at: Iterate) -> Prices:
    """From a float32 product, where K is stored so. They may choose columns, but prove nothing."""
    if model.mixing is None or not model.K.is_narrow:
        return prices(model, at)
    unit = first_positive(at.y.abs().sum(-1, keepdim=True))  # so that no sum overflows
    pull = unit * model.K.adjoint((at.y / unit).float())
    return _prices(model, at, pull if model.c is None else pull - model.c)


def _prices(model: Model, at: Iterate, pull: Tensor) -> Prices:
    size = pull.abs()
    strongest = size.amax(-1, keepdim=True).clamp_min_(torch.finfo(size.dtype).tiny ** 0.5)
    # Any step will do; a short one leaves the order within x alone, which keeps the prox cheap.
    step = first_positive(1e-3 * largest(at.x)) / strongest
    moved = model.p.prox(torch.addcmul(at.x, step, pull), step).abs() / step
    return Prices(size, strongest, moved.masked_fill_(at.x != 0, 0.0))


class Part(NamedTuple):
    model: Model
    point: Iterate


def relevant_columns(model: Model, at: Iterate) -> Part | None:
    """A large problem without the columns that are 0 and stay so. No test of them could fail."""
    n = model.K.size[1]
    if model.Q is not None or model.K.cost < _LARGE or not can_sieve(model.p, at.x.device):
        return None
    used = at.x.any(0)
    if used.sum() > _SPARSE * n:
        return None
    used |= prices(model, at).excess.any(0)
    used[0] = True
    index = model.p.widen(used).nonzero().squeeze(-1)
    part = model.restricted(index) if len(index) <= _SPARSE * n else None
    return None if part is None else Part(part, at.replace(x=at.x[:, index]))


def has_submatrices(model: Model) -> bool:
    """min ⟨c, X⟩ + Σ wᵢⱼ|Xᵢⱼ| over a set of low-rank matrices, whose solution has empty rows."""
    if not (isinstance(model.K, Identity) and model.g.sign_symmetric and model.g.homogeneous):
        return False
    if model.Q is not None or model.c is None or model.p.on_submatrix(1) is None:
        return False
    return model.g.as_kink() is not None


def least_rank(model: Model, like: Tensor) -> int:
    """Of the matrices in such a set, which is their trace; the largest in the batch."""
    diagonal = anchor(model.p, model.zeros(like).x)[:, :: model.p.shape[-1] + 1]
    return math.ceil(float(diagonal.sum(-1).max()) - 1e-6)


class Submatrix:
    """The rows and columns `rows`, (B, k), of each item's flat matrices of `order`."""

    def __init__(self, rows: Tensor, order: int) -> None:
        self.order = rows.shape[-1]
        self.places = torch.add(rows.unsqueeze(-2), rows.unsqueeze(-1), alpha=order).flatten(1)

    def of(self, values: Tensor) -> Tensor:
        return values if values.shape[-1] == 1 else gather(values, self.places)

    def model(self, whole: Model) -> Model:
        p, kink, shape = whole.p.on_submatrix(self.order), whole.g.as_kink(), (self.order,) * 2
        assert kink is not None and whole.c is not None
        one, weights = torch.ones_like(kink.right[:1, :1]), self.of(kink.right)
        g = L1().replace(shape=shape, lam=one, weights=weights, finite=whole.g.finite)
        K = whole.K.replace(shape=shape, out_shape=shape)
        return whole.replace(p=p, g=g, K=K, c=self.of(whole.c))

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
