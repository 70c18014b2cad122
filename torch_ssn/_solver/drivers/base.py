"""What a driver is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..budget import Budget
from ..goal import Goal
from ..model import Iterate, Task
from ..outcome import Outcome, Solve


class Proposal(NamedTuple):
    """A driver's answer, which the loop tests."""

    point: Iterate
    """Its x is in the domain of p."""
    ray: Iterate | None = None
    """A direction that may prove that there is no solution."""


Driver = Callable[..., Proposal]


class InnerSolver:
    """A driver's `solve`. It counts the rounds, and each item's Newton steps in them."""

    def __init__(self, solve: Solve, goal: Goal, budget: Budget, most_rounds: int) -> None:
        self.goal = goal
        self.budget = budget
        self.rounds = 0
        self.iterations: Tensor | None = None
        self._solve = solve
        self._most_rounds = most_rounds
        self._is_in_round = False

    def next_round(self) -> bool:
        """Begin a round, if the plan and the budget allow one more."""
        self.end_round()
        self._is_in_round = self.rounds < self._most_rounds and not self.budget.limit_reached()
        self.rounds += self._is_in_round
        return self._is_in_round

    def end_round(self) -> None:
        if self._is_in_round:
            self.budget.spend(1, is_newton=False)
        self._is_in_round = False

    def __call__(self, task: Task, **changes: Any) -> Outcome:
        """Solve a problem for each of the driver's items, with these `changes` to its goal."""
        outcome = self.uncounted(task, **changes)
        self.count(outcome.iterations)
        return outcome

    def uncounted(self, task: Task, **changes: Any) -> Outcome:
        """The same for some of the items. The driver must `count` their Newton steps."""
        return self._solve(task, self.goal.inner(**changes))

    def count(self, iterations: Tensor) -> None:
        self.iterations = iterations if self.iterations is None else self.iterations + iterations
