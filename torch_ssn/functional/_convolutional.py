"""Convolutional sparse coding."""

from __future__ import annotations

from typing import Any

from .._core import checks_together, eager, real_input
from .._problem import Problem, Solution, Term, solve
from ..atoms import L1, SquaredL2
from ..operators._internal import FilterBank
from ._arrays import check_axes
from ._help import documented
from ._keywords import CallSettings, Unpack


@documented
@eager
@checks_together
def conv_sparse_coding(
    b: Any,
    filters: Any,
    lam: Any,
    *,
    ridge: Any = None,
    weights: Any = None,
    **settings: Unpack[CallSettings],
) -> Solution:
    """min ½‖conv2d(x, filters, padding="same") − b‖² + lam Σ wᵢ|xᵢ| + ½ ridge ‖x‖².

    Args:
        b: Images, (..., channels, H, W).
        filters: The dictionary, (..., channels, codes, h, w), as `conv2d` takes its weight.
        ridge: If given, (...). It makes x unique, and the solve and its gradient faster.
        weights: w, which broadcasts to (..., codes, H, W); (codes, 1, 1) weighs each filter.

    Returns:
        A `Solution` whose `x` holds the codes, (..., codes, H, W), and whose dual is the
        reconstruction less b.

    Example:
        >>> images, filters = torch.randn(2, 3, 8, 8), torch.randn(3, 4, 3, 3)
        >>> F.conv_sparse_coding(images, filters, 2.0, ridge=0.1).x.shape
        torch.Size([2, 4, 8, 8])
    """
    op, b = FilterBank(filters), check_axes(real_input(b, "b"), "b", 3)
    channels, codes = op.filters.shape[-4:-2]
    if b.shape[-3] != channels:
        raise ValueError(
            f"b must have shape (..., {channels}, H, W) to match filters, which is "
            f"(channels, codes, h, w) = {tuple(op.filters.shape[-4:])}, not {tuple(b.shape)}"
        )
    fit, penalty = Term(SquaredL2(), op, b), L1(lam, weights, ridge=ridge)
    return solve(Problem((codes, *b.shape[-2:]), p=penalty, terms=[fit]), **settings)
