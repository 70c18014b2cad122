"""Recovering low-rank matrices and tensors."""

from __future__ import annotations

import dataclasses
import time
from typing import Any

import torch
from torch import Tensor

from .._core import (
    ENTRYWISE,
    Frame,
    anywhere,
    as_array,
    describe,
    eager,
    inspect,
    nonzero,
    real_input,
)
from .._problem import Problem, Solution, Term, solve
from .._solver import Settings
from ..atoms import L1, Nuclear, SquaredL2, TensorNuclear
from ..atoms._internal import saturated, singular_values
from ..jacobians import Unfolding
from ..operators import Diagonal as Mask
from ._arrays import as_tensors, check_axes
from ._help import documented
from ._keywords import CallSettings, Unpack


@documented
@eager
def matrix_completion(M: Any, mask: Any, lam: Any, **settings: Unpack[CallSettings]) -> Solution:
    """min ½‖mask ∘ (X − M)‖² + lam ‖X‖_*, where ‖X‖_* is the sum of the singular values.

    Args:
        M: The matrix, (..., m, n). It may hold anything where `mask` is 0.
        mask: Booleans or nonnegative weights, which broadcast with M. With None, the NaNs of M are
            the missing entries.

    Returns:
        A `Solution` whose `x` is X, (..., m, n).

    Example:
        >>> M = torch.full((3, 3), 2.0).fill_diagonal_(torch.nan)
        >>> F.matrix_completion(M, None, 1.0).x[0]
        tensor([1.5000, 1.5000, 1.5000])
    """
    M, mask = _observed(M, mask, "M", axes=2)
    return solve(Problem(M.shape[-2:], p=Nuclear(lam), terms=[_misfit(M, mask)]), **settings)


@documented
@eager
def robust_pca(
    D: Any, lam: Any = None, *, weights: Any = None, **settings: Unpack[CallSettings]
) -> Solution:
    """min ‖L‖_* + lam Σ wᵢⱼ|Dᵢⱼ − Lᵢⱼ|, which splits D into a low-rank L and sparse outliers.

    Args:
        D: The matrix, (..., m, n).
        lam: The penalty on the outliers, (...); 1/√max(m, n) by default.
        weights: w, one for each entry, (..., m, n); 1 by default.

    Returns:
        A `Solution` whose `x` is L, (..., m, n).

    Example:
        >>> D = torch.full((4, 4), 1.5)
        >>> D[0, 0] = 10.0
        >>> F.robust_pca(D).x[0]
        tensor([1.5000, 1.5000, 1.5000, 1.5000])
    """
    D = check_axes(real_input(D, "D"), "D", 2)
    outliers = L1(max(D.shape[-2:]) ** -0.5 if lam is None else lam, weights)
    return solve(Problem(D.shape[-2:], p=Nuclear(), terms=[Term(outliers, shift=D)]), **settings)


@documented
@eager
def tensor_completion(
    T: Any,
    mask: Any,
    lam: Any,
    *,
    bound: Any = None,
    correction: Any = None,
    **settings: Unpack[CallSettings],
) -> Solution:
    """min ½‖mask ∘ (X − T)‖² + lam (‖X‖_TNN − ⟨correction, X⟩) with |Xᵢⱼₖ| ≤ bound.

    ‖X‖_TNN is `atoms.TensorNuclear`, which takes the FFT along the last axis.

    Args:
        T: The tensor, (..., n₁, n₂, n₃). It may hold anything where `mask` is 0.
        mask: Booleans or nonnegative weights, which broadcast with T. With None, the NaNs of T are
            the missing entries.
        bound: If given, the limit on every entry's magnitude, (...).
        correction: A tensor, (..., n₁, n₂, n₃), None, or "auto". That solves twice: without a
            correction, and then with the `tensor_correction` of that estimate.

    Returns:
        A `Solution` whose `x` is X, (..., n₁, n₂, n₃).

    Example:
        >>> T, seen = torch.full((3, 3, 2), 2.0), 1 - torch.eye(3).unsqueeze(-1)
        >>> F.tensor_completion(T, seen, 1.0).x[0, 0]
        tensor([1.7500, 1.7500])
    """
    if isinstance(correction, str):
        if correction != "auto":
            raise ValueError(f'correction must be a tensor, None or "auto", not {correction!r}')
        return _in_two_stages(T, mask, lam, bound=bound, **settings)
    T, mask = _observed(T, mask, "T", axes=3)
    shape, penalty = tuple(T.shape[-3:]), TensorNuclear(lam)
    c = bounds = None
    if correction is not None:
        correction = real_input(correction, "correction")
        if tuple(correction.shape[-3:]) != shape:
            raise ValueError(f"correction has shape {tuple(correction.shape)}, but T has {shape}")
        Frame.of([describe("correction", correction, ENTRYWISE, shape), *penalty.inputs(shape)])
        c = -_per_item(penalty.lam, T) * as_tensors(T=T, correction=correction)[1]
    if bound is not None:
        bound = _per_item(real_input(bound, "bound", nonnegative=True, allow_inf=True), T)
        bounds = (-bound, bound)
    problem = Problem(shape, p=penalty, terms=[_misfit(T, mask)], c=c, bounds=bounds)
    solution = solve(problem, **settings)
    if bounds is None:
        return solution
    x = solution.x.detach()  # meet the bound exactly, and keep the derivative
    return dataclasses.replace(solution, x=x.clamp(*bounds).detach() + (solution.x - x))


@documented
@eager
def tensor_correction(estimate: Any, knee: float = 0.1) -> Tensor:
    """The `correction` that spares the large singular values of `estimate` from shrinking.

    It has the singular vectors of the estimate's Fourier slices. With s a singular value over the
    largest of all, its own is (1 + knee²) s²/(s² + knee²).

    Args:
        estimate: A first `x` of `tensor_completion`, (..., n₁, n₂, n₃).
        knee: In (0, 1]. Singular values above about this share of the largest are spared.

    Returns:
        A differentiable tensor of the estimate's shape.

    Example:
        >>> estimate = torch.tensor([[1.0, 0.0], [0.0, 0.1]]).unsqueeze(-1)
        >>> F.tensor_correction(estimate).squeeze(-1).diagonal()
        tensor([1.0000, 0.5050])
    """
    if not 0 < knee <= 1:
        raise ValueError(f"knee must lie in (0, 1], not {knee!r}")
    (given,) = as_tensors(estimate=check_axes(real_input(estimate, "estimate"), "estimate", 3))
    unfolding = Unfolding(tuple(given.shape[-3:]), fourier=True)
    if given.numel() == 0:  # an empty batch, which the FFT refuses
        return given.clone()
    flat = given.reshape(-1, given.shape[-3:].numel())
    flat = flat.to(torch.promote_types(flat.dtype, torch.float32))
    largest = (
        singular_values(flat, unfolding, "tensor_correction").flatten(1).amax(-1, keepdim=True)
    )
    result = saturated(flat / nonzero(largest), unfolding, knee, "tensor_correction")
    return (result * (knee + 1 / knee)).reshape(given.shape).to(given.dtype)


def _in_two_stages(*data: Any, warm_start: Solution | None = None, **options: Any) -> Solution:
    began, budget = (
        time.perf_counter(),
        Settings.of({k: options.get(k) for k in ("max_iter", "time_limit")}),
    )
    first = tensor_completion(*data, warm_start=warm_start, **options)
    # Both solves share the one budget.
    spent = inspect(first.iterations, lambda steps: int(steps.max()) if steps.numel() else 0)
    options["max_iter"] = max(budget.max_iter - spent, 0)
    if budget.time_limit is not None:
        options["time_limit"] = max(budget.time_limit + began - time.perf_counter(), 0.0)
    correction = tensor_correction(first.x.nan_to_num(0.0, 0.0, 0.0))
    second = tensor_completion(
        *data, correction=correction, warm_start=warm_start or first, **options
    )
    return dataclasses.replace(
        second,
        status=torch.where(first.solved, second.status, first.status),
        residual=torch.maximum(first.residual, second.residual),
        iterations=first.iterations + second.iterations,
        trace=first.trace + second.trace,
    )


def _observed(data: Any, mask: Any, name: str, axes: int) -> tuple[Tensor, Tensor]:
    """The data with zeros where it is not observed, and the mask in its dtype."""
    data = check_axes(as_array(data, name), name, axes)
    if mask is None:
        (data,) = as_tensors(**{name: data})
        mask = ~data.isnan()
    data, mask = as_tensors(**{name: data, "mask": real_input(mask, "mask", nonnegative=True)})
    sizes = zip(reversed(mask.shape), reversed(data.shape))
    if any(m not in (1, n) and (k < axes or n != 1) for k, (m, n) in enumerate(sizes)):
        raise ValueError(f"mask has shape {tuple(mask.shape)}, but {name} has {tuple(data.shape)}")
    data = torch.where(mask > 0, data, 0.0)
    if anywhere(~data.isfinite()):
        raise ValueError(f"{name} holds NaN or inf at an entry that mask marks as observed")
    return data, mask


def _misfit(data: Tensor, mask: Tensor) -> Term:
    return Term(SquaredL2(), Mask(mask, name="mask"), shift=mask * data)


def _per_item(scalar: Any, T: Tensor) -> Tensor:
    return as_tensors(T=T, scalar=scalar)[1][..., None, None, None]
