"""Penalised regression. LS is ½ Σ sample_weightᵢ (Ax + intercept − b)ᵢ².

Every model here takes `intercept=False`, `positive=False`, `sample_weight=None`, `constraints=()`,
`warm_start=None` and the settings of `solve` as keywords.
"""

from __future__ import annotations

from typing import Any

from .._core import checks_together, eager, real_input
from .._problem import Solution
from ..atoms import L1, Atom, Fused, Group, SortedL1, SparseGroup, TopKAbsSum
from ._design import Design, regress
from ._flat_form import in_flat_form
from ._sharded import shardable


def _least_squares(
    A: Any, b: Any, penalty: Atom, *, sample_weight: Any = None, **options: Any
) -> Solution:
    return regress(Design(A, b, sample_weight), Design.squared_loss, penalty, **options)


@eager
@shardable
@checks_together
def lasso(
    A: Any, b: Any, lam: Any, *, weights: Any = None, shape: Any = None, **options: Any
) -> Solution:
    """min LS + lam Σ wᵢ|xᵢ|. A weight may be 0 or inf.

    A and b may be complex, and A an operator on an x of `shape`.
    """
    return in_flat_form(_least_squares, A, b, L1(lam, weights), shape, **options)


@eager
@shardable
@checks_together
def elastic_net(
    A: Any, b: Any, lam1: Any, lam2: Any, *, weights: Any = None, **options: Any
) -> Solution:
    """min LS + lam1 Σ wᵢ|xᵢ| + ½ lam2 ‖x‖²."""
    lam1 = real_input(lam1, "lam1", nonnegative=True)
    lam2 = real_input(lam2, "lam2", nonnegative=True)
    return _least_squares(A, b, L1(lam1, weights, ridge=lam2), **options)


@eager
@shardable
@checks_together
def group_lasso(
    A: Any, b: Any, lam: Any, groups: Any, *, weights: Any = None, shape: Any = None, **options: Any
) -> Solution:
    """min LS + lam Σ w_g ‖x_g‖. `groups` labels each feature; w_g is √size by default.

    A and b may be complex, and A an operator on an x of `shape`.
    """
    return in_flat_form(_least_squares, A, b, Group(lam, groups, weights), shape, **options)


@eager
@checks_together
def sparse_group_lasso(
    A: Any, b: Any, lam_group: Any, lam_l1: Any, groups: Any, *, weights: Any = None, **options: Any
) -> Solution:
    """min LS + lam_group Σ w_g ‖x_g‖ + lam_l1 ‖x‖₁."""
    return _least_squares(A, b, SparseGroup(lam_group, lam_l1, groups, weights), **options)


@eager
@checks_together
def fused_lasso(A: Any, b: Any, lam1: Any, lam2: Any, **options: Any) -> Solution:
    """min LS + lam1 ‖x‖₁ + lam2 Σ |xᵢ₊₁ − xᵢ|."""
    return _least_squares(A, b, Fused(lam1, lam2), **options)


@eager
@checks_together
def slope(A: Any, b: Any, lam: Any, weights: Any, **options: Any) -> Solution:
    """min LS + lam Σ wᵢ|x|₍ᵢ₎, where the largest weight goes with the largest magnitude."""
    return _least_squares(A, b, SortedL1(lam, weights), **options)


@eager
@checks_together
def topk_lasso(A: Any, b: Any, lam: Any, k: int, **options: Any) -> Solution:
    """min LS + lam · (the sum of the k largest |xᵢ|)."""
    return _least_squares(A, b, TopKAbsSum(k, lam), **options)


@eager
@checks_together
def sqrt_lasso(
    A: Any,
    b: Any,
    lam: Any,
    *,
    lam_group: Any = None,
    groups: Any = None,
    weights: Any = None,
    sample_weight: Any = None,
    **options: Any,
) -> Solution:
    """min √(2 LS) + lam ‖x‖₁ + lam_group Σ w_g ‖x_g‖.

    `weights` are per group if there are `groups`, and else weigh the entries of the ℓ1 norm.
    """
    if (lam_group is None) != (groups is None):
        raise ValueError("lam_group and groups go together; give both or neither")
    lam = real_input(lam, "lam", nonnegative=True)
    penalty = L1(lam, weights) if groups is None else SparseGroup(lam_group, lam, groups, weights)
    return regress(Design(A, b, sample_weight), Design.root_loss, penalty, **options)


@eager
@shardable
@checks_together
def logistic_lasso(
    A: Any, y: Any, lam: Any, *, weights: Any = None, sample_weight: Any = None, **options: Any
) -> Solution:
    """min Σ log(1 + exp(−yᵢ(Ax)ᵢ)) + lam Σ wᵢ|xᵢ|, for labels ±1 or 0/1."""
    design = Design(A, y, sample_weight, target="y")
    return regress(design, Design.logistic_loss, L1(lam, weights), **options)


@eager
@checks_together
def huber_lasso(
    A: Any,
    b: Any,
    lam: Any,
    delta: Any,
    *,
    weights: Any = None,
    sample_weight: Any = None,
    **options: Any,
) -> Solution:
    """min Σ h((Ax − b)ᵢ) + lam Σ wᵢ|xᵢ|, where h(t) is t²/2 up to |t| = delta and linear beyond."""
    design = Design(A, b, sample_weight)
    return regress(design, lambda data: data.huber_loss(delta), L1(lam, weights), **options)
