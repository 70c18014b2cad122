"""Regression on classes and on counts, by penalised likelihood."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from .._core import (
    ENTRYWISE,
    VECTOR,
    Input,
    check_fits,
    checks_together,
    describe,
    eager,
    integer_input,
    optional_weights,
    settle_checks,
    value_range,
    whole_numbers,
)
from .._problem import Solution, Term
from ..atoms import L1, Atom
from ..atoms._internal import CrossEntropy, Poisson
from ._design import Design, regress
from ._help import documented
from ._keywords import RegressionOptions, Unpack


class _LikelihoodDesign(Design):
    """Its targets stay as they are. Instead, the loss starts from the fit of an intercept alone."""

    def _targets(self, values: Any, name: str) -> Input:
        return describe(name, self._per_row(values, name, nonnegative=True), VECTOR, ())

    def centred(self, targets: str | None) -> Design:
        design = super().centred(None)
        # Any constant will do, so it needs no gradient. A mean of 0 has no finite fit.
        means = self._means().detach()
        design.b_mean = means.masked_fill(means == 0, torch.finfo(means.dtype).eps ** 2).log()
        return design

    def _means(self) -> Tensor:
        return (self.shares() * self.frame.tensor(self.b)).sum(-1)

    def _offset(self) -> Tensor:
        return self.frame.tensor(0.0) if self.b_mean is None else self.b_mean


class PoissonDesign(_LikelihoodDesign):
    def __init__(self, A: Any, y: Any, sample_weight: Any = None) -> None:
        super().__init__(A, y, sample_weight, target="y")

    def loss(self) -> Term:
        weights = self.frame.tensor(1.0) if self.sample_weight is None else self.sample_weight
        return Term(Poisson(self.b, weights, self._offset()), self.op)


class MultinomialDesign(_LikelihoodDesign):
    def __init__(self, A: Any, y: Any, sample_weight: Any = None, classes: Any = None) -> None:
        super().__init__(A, y, sample_weight, target="y")
        settle_checks()
        labels = self.frame.tensor(whole_numbers(self.b, "y"), torch.long)
        least = int(value_range(self.b)[1]) + 1 if labels.numel() else 1
        count = max(least, 2) if classes is None else integer_input(classes, "classes", minimum=2)
        if count < least:
            raise ValueError(f"y holds the label {least - 1}, but classes is {count}")
        # The iterate has x and two sets of scores, and the solver keeps two copies of it.
        entries = 2 * max(self.frame.batch_size, 1) * (self.n + 2 * self.m) * count
        cause = f"y holds the label {least - 1}" if classes is None else f"classes is {count}"
        check_fits(
            entries * self.frame.dtype.itemsize,
            self.frame.device,
            lambda: f"{cause}, and labels count from 0, so the {count:,} classes",
        )
        self.outputs = (count,)
        self.one_hot = labels.unsqueeze(-1) == torch.arange(count, device=labels.device)

    def norm(self, lam: Any, weights: Any) -> Atom:
        if (weights := optional_weights(weights, allow_inf=True)) is None:
            return L1(lam)
        describe("weights", weights, ENTRYWISE, (self.n,))
        return L1(lam, weights[..., None])

    def loss(self) -> Term:
        offset = self._offset().unsqueeze(-2) if self.b_mean is not None else self._offset()
        return Term(CrossEntropy(self.one_hot, self.sample_weight, offset), self.applied(self.op))

    def _means(self) -> Tensor:
        return (self.shares().unsqueeze(-1) * self.one_hot).sum(-2)

    def canonical(self, solution: Solution, may_shift_rows: bool) -> Solution:
        """Adding a constant to all the classes' scores changes no probability, so choose one.

        A row of X costs least when its median is 0. An even number of classes leaves an interval
        of such shifts, and only a fixed rule among them gives X a derivative.
        """
        x, intercept, count = solution.x, solution.intercept, self.outputs[0]
        if may_shift_rows:
            x = x - x.sort(-1).values[..., (count - 1) // 2 : count // 2 + 1].mean(-1, keepdim=True)
        assert intercept is not None
        is_seen = (self.computing_in(x.dtype).shares().unsqueeze(-1) * self.one_hot).any(-2)
        mean = (intercept * is_seen).sum(-1, True) / is_seen.sum(-1, True).clamp_min(1)
        return dataclasses.replace(solution, x=x, intercept=intercept - mean)


@documented
@eager
@checks_together
def poisson_lasso(
    A: Any,
    y: Any,
    lam: Any,
    *,
    weights: Any = None,
    sample_weight: Any = None,
    **options: Unpack[RegressionOptions],
) -> Solution:
    """min Σ (exp (Ax)ᵢ − yᵢ(Ax)ᵢ) + lam Σ wᵢ|xᵢ|, for counts y with the means exp(Ax).

    Args:
        y: The counts or rates, (..., m). They are not negative, and need not be integers.
        sample_weight: The weight of each row's loss, (..., m). For rates, it is their exposure.

    Returns:
        A `Solution` whose `x` is (..., n) and whose `intercept` is (...).

    Example:
        >>> F.poisson_lasso(torch.eye(2), torch.tensor([4.5, 1.5]), 1.0).x.exp()
        tensor([3.5000, 1.0000])
    """
    design = PoissonDesign(A, y, sample_weight)
    return regress(design, PoissonDesign.loss, L1(lam, weights), **options)


@documented
@eager
@checks_together
def multinomial_lasso(
    A: Any,
    y: Any,
    lam: Any,
    *,
    classes: int | None = None,
    weights: Any = None,
    sample_weight: Any = None,
    **options: Unpack[RegressionOptions],
) -> Solution:
    """min Σᵢ (log Σₖ exp (AX)ᵢₖ − (AX)ᵢ,yᵢ) + lam Σⱼₖ wⱼ|Xⱼₖ|, for the probabilities softmax(AX).

    Of the solutions that differ by a constant in a row, it returns the one whose rows have a median
    of 0, unless x is constrained. The intercepts of the classes that occur sum to 0.

    Args:
        y: The labels, from 0 to C − 1, (..., m).
        classes: C. By default it is the largest label in the batch plus 1, and at least 2.
        weights: One for each feature, (..., n). 0 frees its row of X, and inf pins it to 0.

    Returns:
        A `Solution` whose `x` is (..., n, C) and whose `intercept` is (..., C).

    Example:
        >>> A = torch.tensor([[1.0], [-1.0]])
        >>> (A @ F.multinomial_lasso(A, [1, 0], 0.5).x).softmax(-1)
        tensor([[0.2500, 0.7500],
                [0.7500, 0.2500]])
    """
    design = MultinomialDesign(A, y, sample_weight, classes)
    solution = regress(design, MultinomialDesign.loss, design.norm(lam, weights), **options)
    return design.canonical(solution, not (options.get("positive") or options.get("constraints")))
