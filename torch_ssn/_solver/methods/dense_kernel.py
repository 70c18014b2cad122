"""The compiled active-set method, on a model that the prepared call did not take or finish."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._compiled import ABSENT, records, solve
from ..._core import from_host, host_array
from ..budget import Budget
from ..forms import DenseLeastSquares, KeptFactor, KernelFactor, QuadraticProgram, present
from ..goal import Goal
from ..kernels import KernelSizes, crew, gram_for, most_rounds, shares_gram
from ..model import Iterate, Task
from .base import Method

_ONE = np.ones((1, 1))


class DenseKernel(Method):
    name = "dense-kernel"
    needs_budget = True

    def __init__(self, task: Task, goal: Goal, budget: Budget, sizes: KernelSizes) -> None:
        super().__init__(task, goal)
        self.solvers.add("dense")
        self.budget = budget
        self.sizes = sizes
        self.start = task.start
        self.current = task.origin()
        self.kept: list[KeptFactor] = []

    def step(self) -> int:
        batch = len(self.like)
        is_program = QuadraticProgram.matches(self.model)
        data = self._program() if is_program else self._fit()
        has_ridge = isinstance(data, records.LeastSquaresData) and len(data.ridge) > 0
        request = records.Request(
            self.goal.tol,
            self.sizes.most_active(self.goal.backend, has_ridge),
            most_rounds(self.budget.newton_steps_left),
            self._array(None if self.start is None else self.start.x),
            self._array(None if self.start is None else self.start.y),
        )
        room = self.sizes.room_for_factors() if self.goal.keeps_factors else None
        found = solve(data, request, batch, room, crew(self.budget.deadline))
        if self.goal.keeps_factors:
            self.kept = [KernelFactor(data, found)]

        answers = found.answers
        has_point = from_host(
            answers.verdict[:, None] != records.ABANDONED, torch.bool, self.like.device
        )
        self.current = self._point(answers, is_program).where(has_point, self.current)
        if bounds := self.model.p.as_box():  # a point must lie in the domain of p
            self.current = self.current.replace(x=self.current.x.clamp(*bounds))
        self.iterations = from_host(answers.rounds[:, None], torch.long, self.like.device)
        self.is_exact = found.accepted == batch
        self.finished = True
        return int(answers.rounds.max())

    def point(self) -> Iterate:
        return self.current

    def factors(self) -> list[KeptFactor]:
        return self.kept

    def _point(self, answers: records.Answers, is_program: bool) -> Iterate:
        model = self.model
        x = self._tensor(answers.x)
        if not is_program:
            return model.fit_at(x)
        if not self.sizes.rows:
            return model.zeros(self.like).replace(x=x)
        return Iterate(x, self._tensor(answers.y), model.K.forward(x))

    def _fit(self) -> records.LeastSquaresData:
        model = self.model
        fit = DenseLeastSquares(model)
        kink = present(fit.slopes(self.like))
        weights = fit.curvature()
        gradient_at_0 = model.g.gradient(self.like.new_zeros(len(self.like), self.sizes.rows))
        A = self._array(model.K.to_dense(self.like))
        row_weights = self._array(weights)
        return records.LeastSquaresData(
            A=A,
            b=self._array(torch.where(weights > 0, -gradient_at_0 / weights, 0.0)),
            loss_factor=_ONE,
            row_weights=row_weights,
            c=self._array(model.c),
            ridge=self._array(kink.ridge),
            lam=_ONE,
            left_weights=self._array(-kink.left),
            right_weights=self._array(kink.right),
            gram=gram_for(A, row_weights, _ONE, len(self.like)),
            A_mean=ABSENT,
            b_mean=ABSENT,
        )

    def _program(self) -> records.QuadraticData:
        model = self.model
        program = QuadraticProgram(model)
        rows = model.g.as_box() if program.row_count else None
        bounds = model.p.as_box()
        Q = self._array(program.Q.to_dense(self.like))
        A = self._array(model.K.to_dense(self.like)) if rows else np.empty((1, 0, Q.shape[-1]))
        lower, upper = map(self._array, rows or (None, None))
        low, high = map(self._array, bounds or (None, None))
        shares = shares_gram(Q, A, bounds is not None, len(self.like))
        c = self._array(model.c)
        return records.QuadraticData(Q, c, A, lower, upper, low, high, 0.0, shares)

    def _array(self, tensor: Tensor | None) -> np.ndarray:
        if tensor is None:
            return ABSENT
        return host_array(tensor, tuple(tensor.shape), copy=self.goal.keeps_factors)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return from_host(array, self.like.dtype, self.like.device)
