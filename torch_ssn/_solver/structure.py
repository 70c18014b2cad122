"""What the plan knows of a problem without looking at its values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..atoms._internal import parts_of
from ..operators._internal import Columnwise, sharded_part
from .forms import FORMS, Form, SmoothFit
from .model import Task


class Design(NamedTuple):
    """The matrix A of a fit whose K is X ↦ AX, for X of `responses` columns. Otherwise K itself."""

    rows: int
    columns: int
    is_dense: bool
    responses: int


@dataclass(frozen=True)
class Structure:
    """Of min p(x) + g(Kx) + ⟨c, x⟩ + ½⟨x, Qx⟩. Equal structures have the same plan."""

    forms: frozenset[type[Form]]
    """All that the problem matches, from `Composite` down to the most special."""
    batch: int
    dtype: torch.dtype
    device: torch.device
    linear_solver: str
    is_smoothed: bool

    # K
    rows: int
    columns: int
    product_cost: float
    """Rough multiplications in Kx; 0 if there is no g."""
    is_dense: bool
    is_selection: bool
    shards: int
    """The processes that hold K; 0 unless it is sharded."""
    design: Design

    # The terms
    has_linear_term: bool
    has_Q: bool
    has_dense_Q: bool
    p_is_indicator: bool
    p_is_costly: bool
    """The prox of some block decomposes a matrix."""
    g_is_indicator: bool
    g_is_finite: bool
    g_is_quadratic: bool


def analyse(task: Task) -> Structure:
    """It reads no tensor's values, so it never waits for the device."""
    model = task.model
    K = model.K
    forms = frozenset(form for form in FORMS if form.matches(model))
    sharded = sharded_part(K)
    product = Columnwise.within(K) if SmoothFit in forms else None
    A = K if product is None else product.op
    return Structure(
        forms=forms,
        batch=len(task.like),
        dtype=task.like.dtype,
        device=task.like.device,
        linear_solver=model.linear_solver,
        is_smoothed=bool(model.smoothing),
        rows=K.size[0],
        columns=K.size[1],
        product_cost=K.cost,
        is_dense=K.is_dense,
        is_selection=K.is_selection,
        shards=0 if sharded is None else len(sharded.view.sizes),
        design=Design(*A.size, A.is_dense, 1 if product is None else product.count),
        has_linear_term=model.c is not None,
        has_Q=model.Q is not None,
        has_dense_Q=model.Q is not None and model.Q.is_dense,
        p_is_indicator=model.p.indicator,
        p_is_costly=any(part.costly for part in parts_of(model.p)[0]),
        g_is_indicator=model.g.indicator,
        g_is_finite=model.g.finite,
        g_is_quadratic=model.g.quadratic,
    )
