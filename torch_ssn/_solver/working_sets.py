"""The columns that a sparse solution needs, by their prices."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import first_positive, largest
from ..atoms._internal import can_sieve
from .model import Iterate, Model

_LARGE, _SPARSE = 3e5, 0.5  # entries of K; the share of its columns that is worth picking out


class Prices(NamedTuple):
    """A proximal gradient step on all the columns. From a solution, it moves no entry from 0."""

    pull: Tensor  # its size
    strongest: Tensor  # (B, 1)
    excess: Tensor  # the force that p cannot take up, on the entries that are 0


def prices(model: Model, at: Iterate) -> Prices:
    return at.cached(("prices", model), lambda: _prices(model, at, model.pull(at.y, None)))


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
