"""The penalty from which on a sparse model is empty."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, Frame, Kernel, anywhere, describe, dot, eager, largest, nonzero
from .._problem import Term
from .._solver import Settings
from ..atoms import L1, Atom, Group
from ..atoms._internal import traced
from ._design import Design, regress

_MAX_STEPS = 100
_TRACED_STEPS = 6


@eager
def lambda_max(
    A: Any,
    b: Any,
    *,
    weights: Any = None,
    groups: Any = None,
    penalty: Atom | None = None,
    loss: str = "squared",
    delta: Any = 1.0,
    intercept: bool = False,
    positive: bool = False,
    sample_weight: Any = None,
    compute_dtype: torch.dtype | None = None,
) -> Tensor:
    """The least lam at which every penalised coefficient is zero.

    The penalty is the weighted ℓ1 norm, the group norm if there are `groups`, or the norm
    `penalty`. `loss` is "squared", "sqrt", "logistic" or "huber" (with `delta`).
    """
    losses: dict[str, Callable[[Design], Term]] = {
        "squared": Design.squared_loss,
        "sqrt": Design.root_loss,
        "logistic": Design.logistic_loss,
        "huber": partial(Design.huber_loss, delta=delta),
    }
    if loss not in losses:
        raise ValueError(f"loss must be one of {tuple(losses)}, not {loss!r}")
    check_penalty(penalty)
    if penalty is not None and (weights is not None or groups is not None):
        raise ValueError("penalty stands in place of weights and groups; give one or the other")
    Settings(compute_dtype=compute_dtype)
    design = Design(A, b, sample_weight).computing_in(compute_dtype)
    dtype = design.frame.dtype
    norm = penalty or (L1(1.0, weights) if groups is None else Group(1.0, groups, weights))
    shape = (design.n,)

    # Fit what is not penalised; the multiplier is then the loss's gradient there.
    held = _pinned(norm, design)
    if not norm.sign_symmetric and (positive or anywhere(held.weights == 0)):
        raise ValueError(
            "penalty depends on the signs of x, so it must be a norm and positive must be False"
        )
    settings: dict = {"tol": 1e-10 if dtype == torch.float64 else None, "compute_dtype": dtype}
    fit = regress(design, losses[loss], held, intercept=intercept, positive=positive, **settings)
    dual = fit.duals[0]
    op = losses[loss](design).op
    frame = Frame.of([*op.inputs(shape), *norm.inputs(shape), describe("b", dual, 1, ())], dtype)
    dual = frame.flatten(dual, ENTRYWISE, (design.m,)).expand(frame.batch_size, design.m)
    pull = -op.bind(shape, frame).adjoint(dual)
    pull = torch.where(frame.flatten(held.weights, ENTRYWISE, shape) > 0, pull, 0.0)
    result = dual_norm(norm.bind(shape, frame), pull.relu() if positive else pull)
    return result.reshape(frame.batch_shape).to(design.frame.result_dtype)


def check_penalty(penalty: Any) -> None:
    if penalty is not None and (not isinstance(penalty, Atom) or penalty.indicator):
        raise TypeError(f"penalty must be a norm such as atoms.L1(), not {penalty!r}")


def _pinned(norm: Atom, design: Design) -> L1:
    """The limit of lam · norm as lam grows: it pins the penalised entries to zero."""
    shape = (design.n,)
    anchor = describe("b", design.frame.tensor([0.0]), 1, ())
    frame = Frame.of([*norm.inputs(shape), anchor], design.frame.dtype)
    ones = frame.tensor(1.0).expand(frame.batch_size, design.n)
    with torch.no_grad():
        bound = norm.bind(shape, frame)
        free = _call(lambda atom, u: atom.prox(u, u[:, :1] * 1e30), bound, ones) == 1
    return L1(1.0, torch.where(free, 0.0, ones * math.inf).reshape(*frame.batch_shape, design.n))


def dual_norm(norm: Atom, pull: Tensor) -> Tensor:
    """max ⟨pull, x⟩/norm(x), (B, 1), for a bound atom."""
    return _call(_dinkelbach, norm, pull) if len(pull) else pull[:, :1]


def _call(function: Callable[[Atom, Tensor], Tensor], atom: Atom, u: Tensor) -> Tensor:
    """`function(atom, u)`, in a form that `torch.func` can transform."""
    skeleton = atom.skeleton()
    kernel = Kernel(lambda u, *tensors: [function(skeleton.with_tensors(tensors), u)])
    return kernel(u, *atom.tensors())[0]


def _dinkelbach(norm: Atom, pull: Tensor) -> Tensor:
    """The prox of t·norm at `pull` has a ratio above t, until t is the maximum and it is zero."""

    def ratio(x: Tensor) -> Tensor:
        size = norm.value(x).unsqueeze(-1)
        return dot(pull, x) / torch.where(size > 0, size, math.inf)

    limits = torch.finfo(pull.dtype)
    with torch.no_grad():
        best = norm.prox(pull, torch.full_like(pull[:, :1], limits.tiny**0.5))
        level = ratio(best)
        for _ in range(_MAX_STEPS):
            x = norm.prox(pull, level.clamp_min(limits.tiny))
            better = (ratio(x) > level) & (largest(x) > limits.eps * largest(pull))
            if not better.any():
                break
            best, level = torch.where(better, x, best), torch.where(better, ratio(x), level)
    if torch.is_grad_enabled():
        # Second derivatives need those of the maximiser, which is a fixed point of this map. For a
        # small x the map contracts so strongly that a few steps give them.
        size = limits.eps**0.2 * largest(pull.detach())
        best = size * (best / largest(best).clamp_min(limits.tiny))
        for _ in range(_TRACED_STEPS):
            level = nonzero(ratio(best))  # kept out of the step, which may meet an infinite weight
            best = level * traced(norm).prox((best + pull) / level, torch.ones_like(level))
    return ratio(best)
