"""First derivatives of a reduced problem's solution, from the factors that forward left.

On its active set the solution meets linear equations, so the gradients are outer products.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import eager, partition, pull_back
from .._solver import Iterate, KeptFactor, Model, QuadraticProgram, present, slopes_of
from ..operators._internal import sharded_part
from .doubts import warn_of_ambiguity

_Gradient = tuple[Any, Callable[[], Tensor]]  # a function of θ, or None, and the gradient in it


@eager
def from_factors(
    skeleton: Model,
    theta: list[Tensor],
    wanted: list[int],
    factors: list[KeptFactor],
    at: Iterate,
    pulls: list,
) -> tuple[list, Any]:
    """The gradients in θ, for the `pulls` on x, y and z, and the items that are left to do.

    Those are indices, or True for all, or False for none.
    """
    leaves = [t.detach().requires_grad_(k in wanted) for k, t in enumerate(theta)]
    model, is_dual = skeleton.with_tensors(leaves), factors[0].is_dual
    x_pull, y_pull, z_pull = pulls
    weight: Any = None if is_dual else model.g.curvature()
    rows = _combined(z_pull, None if weight is None or y_pull is None else weight * y_pull)
    pull = torch.zeros_like(at.x) if x_pull is None else x_pull
    pull = pull if rows is None else pull + model.K.adjoint(rows)
    dx, moves, w, is_left = _adjoints(factors, pull, y_pull if is_dual else None)
    left = int(is_left.sum())
    if left:
        dx, moves = dx.masked_fill(is_left, 0.0), moves.masked_fill(is_left, 0.0)
        y_pull, z_pull = (v if v is None else v.masked_fill(is_left, 0.0) for v in (y_pull, z_pull))
        at = at.map_tensors(lambda v: v.masked_fill(is_left, 0.0))

    if is_dual:
        dy, own = moves[:, : at.y.shape[-1]], []
        with torch.enable_grad():
            sides: Any = QuadraticProgram(model).sides(dx)
    else:
        dz = model.K.forward(dx) if y_pull is None else model.K.forward(dx) + y_pull
        dy, moves = weight * dz, -dx
        with torch.enable_grad():
            sides, slope = slopes_of(model.p, dx), model.g.gradient(at.z.detach())
        if sides is None:  # its bounds are learned
            return [None] * len(theta), True
        own = [(slope, dz.neg), (sides.ridge, lambda: moves * at.x)]
    dy = _combined(dy, z_pull)
    with torch.enable_grad():
        K = None
        if sharded_part(model.K) is not None:  # no process has K, so products carry the gradient
            own += [(model.K.forward(dx), lambda: at.y), (model.K.forward(at.x.detach()), dy.neg)]
        elif model.K.cost:
            K = model.K.to_dense(dx[:, :1])
        Q = None if model.Q is None else model.Q.to_dense(dx[:, :1])
    own += [
        (sides[0], lambda: moves * (w <= 0)),
        (sides[1], lambda: moves * (w > 0)),
        (model.c, dx.neg),
        (K, lambda: _outer([at.y, -dy], [dx, at.x], len(present(K)))),
        (Q, lambda: _outer([-dx], [at.x], len(present(Q)))),
    ]
    return _in_leaves(leaves, own), left > 0 and partition(is_left, left)[0]


def _combined(plus: Any, minus: Any) -> Any:
    return plus if minus is None else -minus if plus is None else plus - minus


def _adjoints(factors: list[KeptFactor], pull: Tensor, y_pull: Tensor | None) -> list[Tensor]:
    """The adjoints of x and w, w itself, and the items whose factor cannot be trusted."""
    results: list[Tensor] = []
    for factor in factors:  # a later one holds fewer items, and overrules the earlier ones
        if factor.is_dual != factors[0].is_dual:  # it has another w
            continue
        items = factor.items
        own, own_y = (v if v is None or items is None else v[items] for v in (pull, y_pull))
        found = factor.adjoints(present(own), own_y)
        if found.ambiguous:
            warn_of_ambiguity(found.ambiguous, len(pull))
        is_left = found.is_left if factor.is_stale is None else found.is_left | factor.is_stale
        parts = [found.of_x, found.of_w, found.w, is_left]
        if items is not None and not results:
            results = [part.new_ones(len(pull), part.shape[-1]) for part in parts]
        results = (
            parts
            if items is None
            else [old.index_copy(0, items, new) for old, new in zip(results, parts)]
        )
    return results


def _outer(lefts: list[Tensor], rights: list[Tensor], count: int) -> Tensor:
    """Σ left rightᵀ for each item, or summed over the batch if `count` is 1."""
    if count == 1:
        return (torch.cat(lefts).T @ torch.cat(rights)).unsqueeze(0)
    if len(lefts) == 1:
        return lefts[0].unsqueeze(2) * rights[0].unsqueeze(1)
    return torch.stack(lefts, 2) @ torch.stack(rights, 1)


def _in_leaves(leaves: list[Tensor], gradients: list[_Gradient]) -> list:
    """Most of the tensors are leaves themselves, and need no pass of autograd."""
    totals: dict[int, Tensor] = {}
    outputs, weights = [], []
    for tensor, gradient in gradients:
        if tensor is None or not tensor.requires_grad:
            continue
        own = gradient().sum_to_size(tensor.shape)
        if tensor.grad_fn is None:
            totals[id(tensor)] = own
        else:
            outputs.append(tensor)
            weights.append(own)
    if outputs:
        wanted = [leaf for leaf in leaves if leaf.requires_grad]
        for leaf, own in zip(wanted, pull_back(outputs, wanted, weights)):
            if own is not None:
                totals[id(leaf)] = own + totals[id(leaf)] if id(leaf) in totals else own
    return [totals.get(id(leaf)) for leaf in leaves]
