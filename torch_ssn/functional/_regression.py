"""Penalised regression."""

from __future__ import annotations

from typing import Any

from .._core import checks_together, eager, real_input
from .._problem import Solution
from ..atoms import L1, Atom, Fused, Group, SortedL1, SparseGroup, TopKAbsSum
from ._design import Design, regress
from ._flat_form import in_flat_form
from ._help import documented
from ._keywords import LeastSquaresOptions, RegressionOptions, Unpack
from ._prepared import elastic_net_call, lasso_call, prepared
from ._sharded import shardable


def _least_squares(
    A: Any, b: Any, penalty: Atom, *, sample_weight: Any = None, **options: Any
) -> Solution:
    return regress(Design(A, b, sample_weight), Design.squared_loss, penalty, **options)


@documented
@prepared(lasso_call)
@eager
@shardable
@checks_together
def lasso(
    A: Any,
    b: Any,
    lam: Any,
    *,
    weights: Any = None,
    shape: Any = None,
    **options: Unpack[LeastSquaresOptions],
) -> Solution:
    """min ½‖Ax − b‖² + lam Σ wᵢ|xᵢ|.

    The loss is not divided by the number of rows m, so scikit-learn's alpha is lam/m.

    Args:
        A: The features, (..., m, n), dense or sparse, or an operator. It may be complex.
        b: The targets, (..., m), real or complex.

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...). Both are complex if A or
        b is.

    Example:
        >>> A, b = torch.tensor([[0.0], [1.0], [2.0]]), torch.tensor([1.0, 3.0, 5.0])
        >>> lam = torch.tensor(1.0, requires_grad=True)
        >>> fit = F.lasso(A, b, lam, intercept=True)
        >>> fit.x.detach(), fit.intercept.detach()
        (tensor([1.5000]), tensor(1.5000))
        >>> fit.x.sum().backward()
        >>> lam.grad
        tensor(-0.5000)
    """
    return in_flat_form(_least_squares, A, b, L1(lam, weights), shape, **options)


@documented
@prepared(elastic_net_call)
@eager
@shardable
@checks_together
def elastic_net(
    A: Any,
    b: Any,
    lam1: Any,
    lam2: Any,
    *,
    weights: Any = None,
    **options: Unpack[LeastSquaresOptions],
) -> Solution:
    """min ½‖Ax − b‖² + lam1 Σ wᵢ|xᵢ| + ½ lam2 ‖x‖².

    Args:
        lam1: The ℓ1 penalty, (...).
        lam2: The ridge penalty, (...). `weights` do not act on it.

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...).

    Example:
        >>> A, b = torch.eye(3), torch.tensor([3.0, -2.0, 0.5])
        >>> F.elastic_net(A, b, 1.0, 1.0).x
        tensor([ 1.0000, -0.5000,  0.0000])
    """
    lam1 = real_input(lam1, "lam1", nonnegative=True)
    lam2 = real_input(lam2, "lam2", nonnegative=True)
    return _least_squares(A, b, L1(lam1, weights, ridge=lam2), **options)


@documented
@eager
@shardable
@checks_together
def group_lasso(
    A: Any,
    b: Any,
    lam: Any,
    groups: Any,
    *,
    weights: Any = None,
    shape: Any = None,
    **options: Unpack[LeastSquaresOptions],
) -> Solution:
    """min ½‖Ax − b‖² + lam Σ w_g ‖x_g‖, which selects whole groups of features.

    Args:
        A: The features, (..., m, n), dense or sparse, or an operator. It may be complex.
        b: The targets, (..., m), real or complex.
        weights: w, one for each group in the order of the sorted labels, (..., groups); √size by
            default. A weight of 0 frees its group, and inf pins it to 0.

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...). Both are complex if A or
        b is.

    Example:
        >>> A, b = torch.eye(3), torch.tensor([3.0, 4.0, 0.5])
        >>> F.group_lasso(A, b, 1.0, groups=[0, 0, 1], weights=[1.0, 1.0]).x
        tensor([2.4000, 3.2000, 0.0000])
    """
    return in_flat_form(_least_squares, A, b, Group(lam, groups, weights), shape, **options)


@documented
@eager
@checks_together
def sparse_group_lasso(
    A: Any,
    b: Any,
    lam_group: Any,
    lam_l1: Any,
    groups: Any,
    *,
    weights: Any = None,
    **options: Unpack[LeastSquaresOptions],
) -> Solution:
    """min ½‖Ax − b‖² + lam_group Σ w_g ‖x_g‖ + lam_l1 ‖x‖₁.

    Args:
        lam_group: The penalty on the groups, (...).
        lam_l1: The penalty on single entries, (...).
        weights: w, one for each group in the order of the sorted labels, (..., groups); √size by
            default.

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...).

    Example:
        >>> A, b = torch.eye(3), torch.tensor([4.0, 5.0, 1.5])
        >>> F.sparse_group_lasso(A, b, 1.0, 1.0, groups=[0, 0, 1], weights=[1.0, 1.0]).x
        tensor([2.4000, 3.2000, 0.0000])
    """
    return _least_squares(A, b, SparseGroup(lam_group, lam_l1, groups, weights), **options)


@documented
@eager
@checks_together
def fused_lasso(
    A: Any, b: Any, lam1: Any, lam2: Any, **options: Unpack[LeastSquaresOptions]
) -> Solution:
    """min ½‖Ax − b‖² + lam1 ‖x‖₁ + lam2 Σ |xᵢ₊₁ − xᵢ|.

    Args:
        lam1: The penalty on the entries, (...).
        lam2: The penalty on the differences of neighbours, (...).

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...).

    Example:
        >>> F.fused_lasso(torch.eye(3), torch.tensor([1.0, 1.5, 6.0]), 0.0, 1.0).x
        tensor([1.7500, 1.7500, 5.0000])
    """
    return _least_squares(A, b, Fused(lam1, lam2), **options)


@documented
@eager
@checks_together
def slope(
    A: Any, b: Any, lam: Any, weights: Any, **options: Unpack[LeastSquaresOptions]
) -> Solution:
    """min ½‖Ax − b‖² + lam Σ wᵢ|x|₍ᵢ₎, where |x|₍₁₎ ≥ |x|₍₂₎ ≥ … are the sorted magnitudes.

    Args:
        weights: w, one for each rank, (..., n). They are finite and nonnegative, and do not
            increase.

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...).

    Example:
        >>> A, b = torch.eye(3), torch.tensor([3.0, -2.0, 0.5])
        >>> F.slope(A, b, 1.0, weights=[1.5, 1.0, 0.75]).x
        tensor([ 1.5000, -1.0000,  0.0000])
    """
    return _least_squares(A, b, SortedL1(lam, weights), **options)


@documented
@eager
@checks_together
def topk_lasso(
    A: Any, b: Any, lam: Any, k: int, **options: Unpack[LeastSquaresOptions]
) -> Solution:
    """min ½‖Ax − b‖² + lam · (the sum of the k largest |xᵢ|).

    Args:
        k: How many entries the penalty sums.

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...).

    Example:
        >>> F.topk_lasso(torch.eye(3), torch.tensor([5.0, -2.0, 0.5]), 1.0, k=1).x
        tensor([ 4.0000, -2.0000,  0.5000])
    """
    return _least_squares(A, b, TopKAbsSum(k, lam), **options)


@documented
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
    **options: Unpack[RegressionOptions],
) -> Solution:
    """min ‖Ax − b‖ + lam ‖x‖₁ + lam_group Σ w_g ‖x_g‖.

    Args:
        lam_group: The penalty on the groups, (...). Give it and `groups`, or neither.
        weights: With `groups`, one for each group, (..., groups), and √size by default. Otherwise
            one for each entry of the ℓ1 norm, (..., n).
        sample_weight: The weight of each row's squared error under the root, (..., m).

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...).

    Example:
        >>> F.sqrt_lasso(torch.eye(2), torch.tensor([3.0, 0.6]), 0.8).x
        tensor([2.2000, 0.0000])
    """
    if (lam_group is None) != (groups is None):
        raise ValueError("lam_group and groups go together; give both or neither")
    lam = real_input(lam, "lam", nonnegative=True)
    penalty = L1(lam, weights) if groups is None else SparseGroup(lam_group, lam, groups, weights)
    return regress(Design(A, b, sample_weight), Design.root_loss, penalty, **options)


@documented
@eager
@shardable
@checks_together
def logistic_lasso(
    A: Any,
    y: Any,
    lam: Any,
    *,
    weights: Any = None,
    sample_weight: Any = None,
    **options: Unpack[RegressionOptions],
) -> Solution:
    """min Σ log(1 + exp(−yᵢ(Ax)ᵢ)) + lam Σ wᵢ|xᵢ|, for the probabilities sigmoid(Ax).

    Args:
        y: The labels, (..., m): −1 and 1, or 0 and 1, where 0 stands for −1.

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...).

    Example:
        >>> A = torch.tensor([[1.0], [-1.0]])
        >>> (A @ F.logistic_lasso(A, [1, 0], 0.5).x).sigmoid()
        tensor([0.7500, 0.2500])
    """
    design = Design(A, y, sample_weight, target="y")
    return regress(design, Design.logistic_loss, L1(lam, weights), **options)


@documented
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
    **options: Unpack[RegressionOptions],
) -> Solution:
    """min Σ h((Ax − b)ᵢ) + lam Σ wᵢ|xᵢ|, where h(t) is t²/2 up to |t| = delta and linear beyond.

    Args:
        delta: The positive size of residual from which on a row counts as an outlier, (...).

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...).

    Example:
        >>> F.huber_lasso(torch.ones(3, 1), torch.tensor([1.0, 1.0, 100.0]), 0.5, delta=1.0).x
        tensor([1.2500])
    """
    design = Design(A, b, sample_weight)
    return regress(design, lambda data: data.huber_loss(delta), L1(lam, weights), **options)
