"""The penalty from which on a sparse model is empty."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, Frame, anywhere, describe, eager
from .._problem import Term
from .._solver import Settings
from ..atoms import L1, Atom, Group
from ..atoms._internal import as_autograd_node, dual_norm
from ._design import Design, regress
from ._flat_form import FlatForm, is_flat
from ._help import documented
from ._likelihoods import MultinomialDesign, PoissonDesign
from ._multi_task import MultiTaskDesign
from ._quantile import QuantileDesign
from ._sharded import shardable


@documented
@eager
@shardable
def lambda_max(
    A: Any,
    b: Any,
    *,
    weights: Any = None,
    groups: Any = None,
    penalty: Atom | None = None,
    loss: str = "squared",
    delta: Any = 1.0,
    quantile: Any = 0.5,
    classes: int | None = None,
    intercept: bool = False,
    positive: bool = False,
    sample_weight: Any = None,
    shape: Any = None,
    compute_dtype: torch.dtype | None = None,
) -> Tensor:
    """The least lam at which every penalised coefficient is zero.

    The keywords describe the model. Its penalty is the weighted ℓ1 norm, the group norm if there
    are `groups`, or the norm `penalty`.

    Args:
        A: The features, (..., m, n), dense or sparse. With the squared loss, it may be complex or
            an operator.
        b: The targets, labels or counts, (..., m), or (..., m, tasks) for "multi_task".
        weights: One for each feature, (..., n), or for each group, (..., groups).
        penalty: A norm, such as `atoms.SortedL1(1, weights)`, in place of `weights` and `groups`.
        loss: "squared", "sqrt", "logistic", "huber", "poisson", "quantile", "multinomial" or
            "multi_task". The last one's penalty sums the norms of rows, and "quantile" takes
            neither `groups` nor `penalty`.
        delta: That of the loss "huber", (...).
        quantile: That of the loss "quantile", (...).
        classes: Their number, for the loss "multinomial".
        intercept: Whether the model fits an unpenalised constant.
        compute_dtype: Of the arithmetic, as in `solve`.

    Returns:
        A differentiable tensor of the batch's shape, (...).

    Example:
        >>> A, b = torch.eye(3), torch.tensor([3.0, -2.0, 0.5])
        >>> F.lambda_max(A, b)
        tensor(3.)
    """
    losses: dict[str, Callable[[Any], Term]] = {
        "squared": Design.squared_loss,
        "sqrt": Design.root_loss,
        "logistic": Design.logistic_loss,
        "huber": partial(Design.huber_loss, delta=delta),
        "poisson": PoissonDesign.loss,
        "quantile": QuantileDesign.loss,
        "multinomial": MultinomialDesign.loss,
        "multi_task": Design.squared_loss,
    }
    designs: dict[str, Callable[..., Design]] = {
        "poisson": PoissonDesign,
        "quantile": partial(QuantileDesign, quantile=quantile),
        "multinomial": partial(MultinomialDesign, classes=classes),
        "multi_task": MultiTaskDesign,
    }
    if loss not in losses:
        raise ValueError(f"loss must be one of {tuple(losses)}, not {loss!r}")
    check_penalty(penalty)
    if penalty is not None and (weights is not None or groups is not None):
        raise ValueError("penalty stands in place of weights and groups; give one or the other")
    if loss == "quantile" and (penalty is not None or groups is not None):
        raise ValueError("the quantile loss takes weights only, and no groups or penalty")
    Settings(compute_dtype=compute_dtype)
    if loss == "squared" and not is_flat(A, b, shape):  # complex data, or an operator
        norm = penalty or (L1(1.0, weights) if groups is None else Group(1.0, groups, weights))
        options = {"intercept": intercept, "positive": positive, "sample_weight": sample_weight}
        form = FlatForm(A, b, norm, shape, compute_dtype=compute_dtype, **options)
        top = lambda_max(form.A, form.b, penalty=form.penalty, **form.options)
        return top.to(form.frame.result_dtype)
    design = designs.get(loss, Design)(A, b, sample_weight).computing_in(compute_dtype)
    dtype, shape = design.frame.dtype, design.shape
    norm = penalty or (design.norm(1.0, weights) if groups is None else Group(1.0, groups, weights))

    # Fit what is not penalised; the multiplier is then the loss's gradient there.
    held = _pinned(norm, design)
    if not norm.sign_symmetric and (positive or anywhere(held.weights == 0)):
        raise ValueError(
            "penalty depends on the signs of x, so it must be a norm and positive must be False"
        )
    settings: dict = {"tol": 1e-10 if dtype == torch.float64 else None, "compute_dtype": dtype}
    fit = regress(design, losses[loss], held, intercept=intercept, positive=positive, **settings)
    if isinstance(design, QuantileDesign):
        least = design.least_penalty(fit, weights, intercept, positive, **settings)
        if least is not None:
            return least.to(design.frame.result_dtype)
    dual = fit.duals[0]
    op = losses[loss](design).op
    rows = (design.m, *design.outputs)
    inputs = [*op.inputs(shape), *norm.inputs(shape), describe("b", dual, len(rows), ())]
    frame = Frame.of(inputs, dtype)
    dual = frame.flatten(dual, ENTRYWISE, rows).expand(frame.batch_size, math.prod(rows))
    pull = -op.bind(shape, frame).adjoint(dual)
    pull = torch.where(frame.flatten(held.weights, ENTRYWISE, shape) > 0, pull, 0.0)
    result = dual_norm(norm.bind(shape, frame), pull.relu() if positive else pull)
    return result.reshape(frame.batch_shape).to(design.frame.result_dtype)


def check_penalty(penalty: Any) -> None:
    if penalty is not None and (not isinstance(penalty, Atom) or penalty.indicator):
        raise TypeError(f"penalty must be a norm such as atoms.L1(), not {penalty!r}")


def _pinned(norm: Atom, design: Design) -> L1:
    """The limit of lam · norm as lam grows: it pins the penalised entries to zero."""
    shape = design.shape
    anchor = describe("b", design.frame.tensor([0.0]), 1, ())
    frame = Frame.of([*norm.inputs(shape), anchor], design.frame.dtype)
    ones = frame.tensor(1.0).expand(frame.batch_size, math.prod(shape))
    with torch.no_grad():
        bound = norm.bind(shape, frame)
        free = as_autograd_node(lambda atom, u: atom.prox(u, u[:, :1] * 1e30), bound, ones) == 1
    return L1(1.0, torch.where(free, 0.0, ones * math.inf).reshape(frame.batch_shape + shape))
