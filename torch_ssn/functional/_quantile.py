"""Regression on a quantile."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._core import anywhere, checks_together, eager, real_input, typical, value_range
from .._problem import Constraint, Problem, Solution, Term, solve
from ..atoms import L1, Pinball
from ..operators._internal import Transposed
from ._design import Design, regress
from ._help import documented
from ._keywords import RegressionOptions, Unpack


class QuantileDesign(Design):
    def __init__(self, A: Any, b: Any, sample_weight: Any = None, quantile: Any = 0.5) -> None:
        super().__init__(A, b, sample_weight)
        self.quantile = real_input(quantile, "quantile")
        for end in value_range(self.quantile) if math.prod(self.quantile.shape) else ():
            if not 0 < end < 1:
                raise ValueError(
                    f"quantile must lie strictly between 0 and 1, but it holds {end:g}"
                )

    def loss(self) -> Term:
        mirrored = 1 - self.frame.tensor(self.quantile)  # the term's argument is minus the residual
        return Term(Pinball(mirrored, weights=self.sample_weight), self.op, self.b)

    def least_penalty(
        self, fit: Solution, weights: Any, intercept: bool, positive: bool, **settings: Any
    ) -> Tensor | None:
        """`lambda_max`, given the `fit` of what is not penalised; None if its multiplier is unique.

        A row that is fitted exactly leaves the loss a choice of slopes. The choice that needs the
        least penalty solves a linear program.
        """
        design, tensor = self.centred("median") if intercept else self, self.frame.tensor
        b = tensor(design.b).detach()
        error = tensor(fit.arguments[0]) - b
        rounding = torch.finfo(fit.x.dtype).eps * b.abs()
        blur = torch.finfo(b.dtype).eps ** 0.5 * typical(b.abs()).nan_to_num(0.0) + rounding
        if not anywhere((error.abs() <= blur).sum(-1) > intercept):
            return None
        share = tensor(1.0 if self.sample_weight is None else self.sample_weight)
        below = tensor(self.quantile).unsqueeze(-1)
        least, most = (
            share * (is_above * 1 - below) for is_above in (error > blur, error >= -blur)
        )

        weights = tensor(1.0 if weights is None else weights) * b.new_ones(self.n)
        is_free, is_pinned = weights == 0, weights.isinf()
        gradient = Transposed(design.op, (self.n,))
        column = weights.masked_fill(is_pinned, 0.0).unsqueeze(-1)

        def side(applies: Tensor, otherwise: float) -> Tensor:
            return torch.where(applies, 0.0, tensor(otherwise))

        # No entry may gain more than its penalty by rising, nor by falling where it is able to.
        is_level = is_free & (fit.x > 0) if positive else is_free
        sides = side(~is_pinned, -math.inf), side(is_level, math.inf)
        rows = [Constraint({"slopes": gradient, "lam": column}, *sides)]
        if not positive:
            upper = side(~(is_pinned | is_free), math.inf)
            rows.append(Constraint({"slopes": gradient, "lam": -column}, upper=upper))
        if intercept:
            rows.append(Constraint({"slopes": b.new_ones(1, self.m)}, 0.0, 0.0))
        bounds = {"slopes": (least, most), "lam": (0.0, None)}
        problem = Problem(
            {"slopes": self.m, "lam": 1}, c={"lam": 1.0}, constraints=rows, bounds=bounds
        )
        return solve(problem, **settings).objective


@documented
@eager
@checks_together
def quantile_lasso(
    A: Any,
    b: Any,
    lam: Any,
    quantile: Any = 0.5,
    *,
    weights: Any = None,
    sample_weight: Any = None,
    **options: Unpack[RegressionOptions],
) -> Solution:
    """min Σ max(q rᵢ, (q − 1) rᵢ) + lam Σ wᵢ|xᵢ|, with the residuals r = b − Ax.

    Args:
        quantile: q, strictly between 0 and 1, (...). Its axes are batch axes, so one call fits
            several quantiles.

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...).

    Example:
        >>> A, b = torch.ones(5, 1), torch.tensor([1.0, 2.0, 3.0, 4.0, 100.0])
        >>> F.quantile_lasso(A, b, 0.1, quantile=[0.5, 0.75]).x
        tensor([[3.],
                [4.]])
    """
    design = QuantileDesign(A, b, sample_weight, quantile)
    return regress(design, QuantileDesign.loss, L1(lam, weights), **options)
