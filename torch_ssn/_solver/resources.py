"""How a solve stores its data, cuts its batch, and spends beyond its tolerance."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core import Frame
from .._linalg import Mixing
from ..operators import Operator, Sparse
from ..operators._internal import BoundDense, Narrow
from .forms import KeptFactor, MatrixFreeFit
from .model import Model
from .outcome import Outcome
from .settings import Settings
from .thresholds import (
    CACHED_ENTRIES,
    CHUNK_ENTRIES,
    FIT_PATIENCE,
    KEPT_ENTRIES,
    KEPT_PER_DATUM,
    LEAST_MATRIX_FREE,
    MIXED_FORMED,
    MIXED_ORDER,
    REFINEMENT_NEWTON,
    REFINEMENT_OTHER,
    SMALL_MATRIX,
)


def mixing_for(settings: Settings, frame: Frame) -> Mixing | None:
    """By default, for large matrices in a float64 solve of narrower data."""
    if frame.dtype != torch.float64 or settings.mixed_precision not in (None, True):
        return None
    if settings.mixed_precision:
        return Mixing()
    return None if frame.result_dtype == frame.dtype else Mixing(MIXED_ORDER, MIXED_FORMED)


def allowance_to_refine(found: Outcome, taken: int) -> tuple[int, int]:
    """Newton steps and others. At a steady rate, the three more digits take half as many again."""
    return REFINEMENT_NEWTON + int(found.iterations.max()), REFINEMENT_OTHER + 2 * taken


def fit_patience(rows: int, columns: int) -> int:
    """Steps that may go into halving the residual of a matrix-free fit; 0 if it is too small."""
    order = min(rows, columns)
    # With more, factoring at every Newton step is cheaper.
    return min(order // 2, FIT_PATIENCE) if order >= LEAST_MATRIX_FREE else 0


def matrix_free_patience(model: Model) -> int:
    """The same, and 0 for any other problem."""
    patience = fit_patience(*model.K.size)
    return patience if patience and MatrixFreeFit.matches(model) else 0


def unpacked(model: Model, like: Tensor) -> Model:
    """With small or full sparse matrices stored densely, which saves many small operations."""
    if model.mixing is None and isinstance(model.K, Narrow):  # no product will be in float32
        return model.replace(K=BoundDense(model.K.to_dense(like)))

    def unpack(op: Operator) -> Operator:
        is_worthwhile = math.prod(op.size) <= SMALL_MATRIX or op.is_dense
        return (
            BoundDense(op.to_dense(like).contiguous())
            if isinstance(op, Sparse) and is_worthwhile
            else op
        )

    if (
        model.linear_solver == "sparse"
        or model.K.size[1] ** 2 > SMALL_MATRIX
        and not model.K.is_dense
    ):
        return model
    K, Q = unpack(model.K), model.Q and unpack(model.Q)
    return model if K is model.K and Q is model.Q else model.replace(K=K, Q=Q)


def chunk_size(model: Model, is_factored: bool) -> int:
    return max(CHUNK_ENTRIES // (is_factored * _factor_entries(model) + 30 * sum(model.K.size)), 1)


def _factor_entries(model: Model) -> int:
    m, n = model.K.size
    return min(n * (m if model.Q is None else m + n), int(model.K.cost) + n * n)


def chunks(model: Model, like: Tensor, is_factored: bool = True) -> list[Tensor | None]:
    """Sets of items whose factorisations fit in memory together; [None] if all of them do."""
    size = chunk_size(model, is_factored)
    per_item = is_factored * _factor_entries(model)
    if len(like) * per_item > CACHED_ENTRIES and like.is_cpu and model.K.batch_size() > 1:
        size = min(size, max(CACHED_ENTRIES // per_item, 16))
    if len(like) <= size:
        return [None]
    return list(torch.arange(len(like), device=like.device).tensor_split(-(-len(like) // size)))


def worth_keeping(factors: list[KeptFactor], model: Model) -> bool:
    """Whether backward should get these factors, and not make its own."""
    kept = sum(factor.entries for factor in factors)
    return kept <= KEPT_ENTRIES or kept <= KEPT_PER_DATUM * sum(t.numel() for t in model.tensors())
