"""The prepared call of a dense least-squares fit under an ℓ1 or elastic-net penalty."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..._compiled import (
    ABSENT,
    LEAST_SQUARES,
    Found,
    centred,
    differentiate,
    records,
)
from ..._core import ENTRYWISE, MATRIX, SCALAR, centre
from ..._solver import Settings, crew, gram_for
from ...atoms import L1, SquaredL2
from ..problem import Problem, Term
from ..solution import Solution
from .call import Prepared, Role, Unsuited, sum_of_outer_products

_ROLES = {
    "A": Role(MATRIX, is_data=True),
    "b": Role(ENTRYWISE, is_data=True),
    "loss_factor": Role(SCALAR, is_nonnegative=True),
    "row_weights": Role(ENTRYWISE, is_nonnegative=True),
    "ridge": Role(SCALAR, is_nonnegative=True),
    "lam": Role(SCALAR, is_nonnegative=True),
    "weights": Role(ENTRYWISE, is_nonnegative=True, is_finite=False),
}
_ONE, _INFINITY = np.ones((1, 1)), np.full((1, 1), math.inf)
_DEFAULTS = ABSENT, _ONE, _ONE, ABSENT, np.zeros((1, 1)), _ONE  # of the slots after A


class Fit(Prepared):
    """Its slots are those of `_ROLES`. The options are `positive`, and `has_intercept`."""

    family = LEAST_SQUARES

    def __init__(
        self, slots: Sequence[Any], options: tuple, settings: Settings, backend: str
    ) -> None:
        A, b, _, row_weights, *_ = slots
        self.positive, self.has_intercept = options
        if np.ndim(A) < 2:
            raise Unsuited
        m, n = A.shape[-2:]
        for per_row in [b] if row_weights is None else [b, row_weights]:
            if tuple(np.shape(per_row)[-1:]) != (m,):
                raise Unsuited
        self.in_place = -1 if self.has_intercept else 0
        self.duals = ((m,),)
        super().__init__(slots, [(m, n), (m,), (), (m,), (), (), (n,)], (m, n), settings, backend)

    @staticmethod
    def roles(count: int) -> Sequence[Role]:
        return tuple(_ROLES.values())

    def has_ridge(self) -> bool:
        return self.slots[4] is not None

    def data(self, values: Sequence[Any], for_gradient: bool) -> records.LeastSquaresData:
        A = self.slots[0].array(values[0])
        b, loss_factor, row_weights, ridge, lam, weights = (
            default if slot is None else slot.array(value, for_gradient)
            for slot, value, default in zip(self.slots[1:], values[1:], _DEFAULTS)
        )
        A_mean = b_mean = ABSENT
        if self.has_intercept:
            A, A_mean = centred(A, row_weights)
            b, b_mean = centred(b.reshape(*b.shape, 1), row_weights)
            b = b.reshape(b.shape[:2])
        gram = gram_for(A, row_weights, loss_factor, self.sizes.batch)
        left_weights = _INFINITY if self.positive else weights
        return records.LeastSquaresData(
            A,
            b,
            loss_factor,
            row_weights,
            ABSENT,
            ridge,
            lam,
            left_weights,
            weights,
            gram,
            A_mean,
            b_mean,
        )

    def gradients(
        self, kept: Any, found: Found, given: records.Cotangents, wanted: Sequence[bool]
    ) -> tuple[list[Tensor | None], np.ndarray | None]:
        names = {name for name, is_wanted in zip(_ROLES, wanted) if is_wanted}
        sums_A = "A" in names and self.slots[0].is_summed
        own, count = differentiate(kept, found, given, names - {"A"} if sums_A else names, crew())
        in_A = own.A
        if sums_A:
            in_A = sum_of_outer_products((found.answers.y, own.adjoint), (-own.b, found.answers.x))
        in_loss_factor, in_ridge, in_lam = own.scalars
        arrays = in_A, own.b, in_loss_factor, own.row_weights, in_ridge, in_lam, own.weights
        tensors = [s.gradient(g) if w else None for s, g, w in zip(self.slots, arrays, wanted)]
        return tensors, None if count == self.sizes.batch else own.verdict

    def in_general(self, values: Sequence[Any], solve: Callable[[Problem], Solution]) -> Solution:
        A, b, loss_factor, row_weights, ridge, lam, weights = values
        if self.has_intercept:
            tensor = self.frame.tensor
            share = tensor(np.ones(self.sizes.rows) if row_weights is None else row_weights)
            share = share / share.sum(-1, keepdim=True)
            A, A_mean = centre(tensor(A), share)
            b, b_mean = (part.squeeze(-1) for part in centre(tensor(b).unsqueeze(-1), share))
        loss = SquaredL2(1.0 if loss_factor is None else loss_factor, row_weights)
        penalty = L1(0.0 if lam is None else lam, weights, ridge=ridge)
        bounds = (0.0, None) if self.positive else None
        problem = Problem(self.sizes.columns, p=penalty, terms=[Term(loss, A, b)], bounds=bounds)
        solution = solve(problem)
        if not self.has_intercept:
            return solution
        return dataclasses.replace(solution, intercept=b_mean - (A_mean * solution.x).sum(-1))
