"""What the regression models share: the data, the intercept and the constraints."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import (
    VECTOR,
    Frame,
    Input,
    Shape,
    anywhere,
    centre,
    describe,
    flag_input,
    real_input,
    settle_checks,
)
from .._problem import Constraint, Problem, Solution, Term, sequence_of, solve
from .._solver import check_keywords, precision
from ..atoms import L1, L2, Atom, Huber, Logistic, SquaredL2
from ..operators import Dense, Identity, Operator, Sparse
from ..operators._internal import CentredSparse, Columnwise, RowScaled, Sharded, as_operator

REGRESSION_OPTIONS = ("intercept", "positive", "sample_weight", "constraints")


class Design:
    """A design matrix and its targets, checked against each other."""

    outputs: Shape = ()  # of one row's prediction, and so of the intercept and of a row of x

    def __init__(self, A: Any, b: Any, sample_weight: Any = None, target: str = "b") -> None:
        if A is None:
            raise TypeError("A must be a matrix, not None")
        self.op = as_operator(A, "A")
        self.m, self.n = _matrix_shape(self.op)
        if self.m == 0 or self.n == 0:
            raise ValueError(f"A needs at least one row and one column, not {self.m}×{self.n}")
        targets = self._targets(b, target)
        self.b, inputs = targets.array, [*self.op.inputs((self.n,)), targets]
        self.sample_weight = None
        if sample_weight is not None:
            self.sample_weight = self._per_row(sample_weight, "sample_weight", nonnegative=True)
            inputs.append(describe("sample_weight", self.sample_weight, VECTOR, (), is_data=False))
        self.inputs, self.frame = inputs, Frame.of(inputs, size=(self.m, self.n))
        self.A_mean: Tensor | None = None
        self.b_mean: Tensor | None = None

    @property
    def shape(self) -> Shape:
        """Of one item's coefficients."""
        return self.n, *self.outputs

    def applied(self, op: Operator) -> Operator:
        """A matrix as it acts on the coefficients, even if they are a single column."""
        return Columnwise(op) if self.outputs else op

    def row_weights(self) -> Any:
        """`sample_weight`, shaped to broadcast with the predictions."""
        weight = self.sample_weight
        return weight[..., None] if self.outputs and weight is not None else weight

    def norm(self, lam: Any, weights: Any) -> Atom:
        """The usual penalty on these coefficients, with one of `weights` for each feature."""
        return L1(lam, weights)

    def _targets(self, values: Any, name: str) -> Input:
        return describe(name, self._per_row(values, name), VECTOR, ())

    def _per_row(self, values: Any, name: str, **checks: bool) -> Any:
        array = real_input(values, name, **checks)
        if tuple(array.shape[-1:]) != (self.m,):
            raise ValueError(
                f"{name} must have shape (..., {self.m}), one entry per row of A, but its shape "
                f"is {tuple(array.shape)}; batch axes come first"
            )
        return array

    def computing_in(self, dtype: torch.dtype | None) -> Design:
        design = copy.copy(self)
        design.frame = dataclasses.replace(self.frame, dtype=dtype or self.frame.dtype)
        return design

    def shares(self) -> Tensor:
        """The rows' weights, scaled to sum to 1."""
        share = self.frame.tensor(1.0).expand(self.m)
        if self.sample_weight is not None:
            share = self.frame.tensor(self.sample_weight)
        return share / share.sum(-1, keepdim=True).clamp_min(torch.finfo(share.dtype).tiny)

    def centred(self, targets: str | None) -> Design:
        """With the weighted means taken from A's dense columns, and the "mean" or "median" from b.

        An intercept absorbs both, and is then well conditioned however large they are.
        """
        share, design = self.shares(), copy.copy(self)
        if isinstance(self.op, Dense):
            A, design.A_mean = centre(self.frame.tensor(self.op.matrix), share)
            design.op = self.op.replace(matrix=A)
        elif isinstance(self.op, Sharded):
            design.op, design.A_mean = self.op.centred(share)
        elif isinstance(self.op, Sparse) and (mean := self._full_column_means(share)) is not None:
            design.op, design.A_mean = CentredSparse(self.op, mean), mean
        if targets == "median":  # of a robust loss, whose outliers must not move the rest
            b = self.frame.tensor(self.b)
            used = torch.where(share > 0, b.detach(), math.inf).sort(-1).values
            middle = ((used < math.inf).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
            median = used.gather(-1, middle).nan_to_num(posinf=0.0)
            design.b, design.b_mean = b - median, median.squeeze(-1)
        elif targets and self.outputs:
            design.b, design.b_mean = centre(self.frame.tensor(self.b), share)
        elif targets:
            b, mean = centre(self.frame.tensor(self.b).unsqueeze(-1), share)
            design.b, design.b_mean = b.squeeze(-1), mean.squeeze(-1)
        return design

    def _full_column_means(self, share: Tensor) -> Tensor | None:
        """Only a column without zeros can lie far from 0 beside its spread, so A stays sparse."""
        op = self.op.bind((self.n,), self.frame)
        is_full = torch.bincount(op.entries(share).columns, minlength=self.n) == self.m
        if not anywhere(is_full):
            return None
        share = self.frame.flatten(share, VECTOR).expand(self.frame.batch_size, -1)
        if self.sample_weight is None:
            share = share[: op.batch_size()]
        # Any constant will do, so it needs no gradient.
        mean = op.map_tensors(Tensor.detach).adjoint(share.detach()) * is_full
        return mean[0] if len(mean) == 1 else mean.reshape(*self.frame.batch_shape, self.n)

    def squared_loss(self) -> Term:
        return Term(SquaredL2(weights=self.row_weights()), self.applied(self.op), self.b)

    def root_loss(self) -> Term:
        if self.sample_weight is None:
            return Term(L2(), self.op, self.b)
        # A zero weight needs a tiny addend for its one-sided derivative, so tiny that the row
        # counts for nothing even beside the lightest other, and whatever placeholders it holds.
        weight = self.frame.tensor(self.sample_weight)
        least = weight.detach().masked_fill(weight == 0, torch.inf).amin(-1, keepdim=True)
        floor = (least.nan_to_num(posinf=1.0) * 1e-100).clamp_min(torch.finfo(weight.dtype).tiny)
        scale = (weight + floor * (weight == 0)).sqrt()
        return Term(L2(), RowScaled(self.op, scale), scale * self.frame.tensor(self.b))

    def huber_loss(self, delta: Any) -> Term:
        return Term(Huber(delta, weights=self.sample_weight), self.op, self.b)

    def logistic_loss(self) -> Term:
        labels = self.frame.tensor(self.b, self.frame.result_dtype).detach()
        one, zero, minus = labels == 1, labels == 0, labels == -1
        if anywhere(~(one | zero | minus).all(-1) | (zero.any(-1) & minus.any(-1))):
            raise ValueError("y must hold the labels −1 and 1, or 0 and 1")
        signs = torch.where(one, 1, -1)
        return Term(Logistic(signs, weights=self.sample_weight), self.op)


def _matrix_shape(op: Operator) -> tuple[int, int]:
    shape = op.matrix.shape[-2:] if isinstance(op, Dense) else getattr(op, "matrix_shape", None)
    if shape is None:
        raise TypeError("A must be a dense or sparse matrix; write a Problem for other operators")
    return shape[0], shape[1]


def regress(
    design: Design,
    loss: Callable[[Any], Term],
    penalty: Atom,
    *,
    intercept: bool = False,
    positive: bool = False,
    constraints: Any = (),
    **settings: Any,
) -> Solution:
    """Minimise loss(Ax + intercept) + penalty(x)."""
    check_keywords(settings, (*REGRESSION_OPTIONS, "warm_start"))
    inputs = [*design.inputs, *penalty.inputs(design.shape)]
    Frame.of(inputs, precision(settings), (design.m, design.n))  # for errors in the caller's names
    design = design.computing_in(precision(settings))
    intercept = flag_input(intercept, "intercept")
    bounds = (0.0, math.inf) if flag_input(positive, "positive") else None
    constraints = sequence_of(Constraint, constraints, "constraints")
    if intercept:
        settle_checks()
        design = design.centred(
            "mean"
            if loss in _LOSSES_AT_THE_MEAN
            else None
            if loss is Design.logistic_loss
            else "median"
        )
        intercept = not isinstance(design.op, Dense) or loss not in _LOSSES_AT_THE_MEAN
    term = loss(design)
    if intercept:
        problem = _with_intercept_block(design, term, penalty, constraints, bounds)
    else:
        problem = Problem(
            design.shape, p=penalty, terms=[term], constraints=constraints, bounds=bounds
        )
    solution = solve(problem, **settings)

    x, features = solution.x, -len(design.shape)
    if intercept:
        x, offset = x["x"], x["intercept"].squeeze(features)
    else:
        offset = x.new_zeros(solution.objective.shape + design.outputs)
    if design.A_mean is not None:
        means = design.A_mean.unsqueeze(-1) if design.outputs else design.A_mean
        offset = offset - (means * x).sum(features)
    if design.b_mean is not None:
        offset = offset + design.b_mean
    return cast(dataclasses.replace(solution, x=x, intercept=offset), design.frame.result_dtype)


# After centring, their best intercept is 0.
_LOSSES_AT_THE_MEAN = (Design.squared_loss, Design.root_loss)


def _with_intercept_block(
    design: Design, term: Term, penalty: Atom, constraints: tuple, bounds: Any
) -> Problem:
    ones: Operator = Dense(design.frame.tensor(1.0, design.frame.result_dtype).expand(design.m, 1))
    if isinstance(term.op, RowScaled):
        ones = RowScaled(ones, term.op.scale)
    term.op = {"x": term.op, "intercept": design.applied(ones)}
    named = [copy.copy(constraint) for constraint in constraints]
    for constraint in named:
        constraint.op = {"x": constraint.op or Identity()}
    return Problem(
        {"x": design.shape, "intercept": (1, *design.outputs)},
        p={"x": penalty},
        terms=[term],
        constraints=named,
        bounds={"x": bounds},
    )


def cast(solution: Solution, dtype: torch.dtype) -> Solution:
    """The solution in the dtype of the user's data, where a model has computed in a wider one."""
    if solution.x.dtype == dtype and (
        solution.intercept is None or solution.intercept.dtype == dtype
    ):
        return solution
    return dataclasses.replace(
        solution,
        x=solution.x.to(dtype),
        duals=tuple(dual.to(dtype) for dual in solution.duals),
        objective=solution.objective.to(dtype),
        residual=solution.residual.to(dtype),
        intercept=None if solution.intercept is None else solution.intercept.to(dtype),
    )
