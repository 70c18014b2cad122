"""The compiled active-set method, on a model that the prepared call did not take or finish."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._compiled import ABSENT, NO_STACK, Crew, records, solve
from ..._core import from_host, host_array
from ..budget import Budget
from ..forms import DenseLeastSquares, KeptFactor, KernelFactor, QuadraticProgram, present
from ..goal import Goal
from ..kernels import KernelSizes, gram_for, most_rounds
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
        room = self.sizes.room_for_factors() if self.goal.keeps_factors else 0
        crew = Crew(torch.get_num_threads(), self.budget.deadline)
        found = solve(data, request, batch, room, crew)
        if room and isinstance(data, records.LeastSquaresData):
            self.kept = [KernelFactor(data._replace(gram=NO_STACK), found)]
        elif room:
            self.kept = [KernelFactor(data.A, found)]

        answers = found.answers
        has_point = (answers.verdict != records.ABANDONED)[:, None]
        x = self._tensor(np.where(has_point, answers.x, 0.0))
        if not is_program:
            self.current = self.model.fit_at(x)
        elif self.sizes.rows:
            y = self._tensor(np.where(has_point, answers.y, 0.0))
            self.current = Iterate(self._within_bounds(x), y, self.model.K.forward(x))
        else:
            self.current = self.model.zeros(self.like).replace(x=self._within_bounds(x))
        self.iterations = from_host(answers.rounds[:, None], torch.long, self.like.device)
        self.is_exact = found.accepted == batch
        self.finished = True
        return int(answers.rounds.max())

    def point(self) -> Iterate:
        return self.current

    def factors(self) -> list[KeptFactor]:
        return self.kept

    def _within_bounds(self, x: Tensor) -> Tensor:
        bounds = self.model.p.as_box()
        return x if bounds is None else x.clamp(*bounds)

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
        no_rows = np.empty((1, 0, self.sizes.columns))
        return records.QuadraticData(
            self._array(program.Q.to_dense(self.like)),
            self._array(model.c),
            self._array(model.K.to_dense(self.like)) if rows else no_rows,
            *map(self._array, rows or (None, None)),
            *map(self._array, model.p.as_box() or (None, None)),
        )

    def _array(self, tensor: Tensor | None) -> np.ndarray:
        if tensor is None:
            return ABSENT
        return host_array(tensor, tuple(tensor.shape), copy=self.goal.keeps_factors)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return from_host(array, self.like.dtype, self.like.device)
