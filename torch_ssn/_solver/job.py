"""What a solve is asked for, what it may spend, and what it hands back."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from .._core import Batched, Status
from .model import Iterate, Task
from .reduced import Face

RUNNING = -1  # beside the codes of Status
SETTLING = "settling"  # the place of the solves that go beyond tol for a gradient's sake


@dataclass(frozen=True)
class StageRecord:
    """One entry of `Solution.trace`."""

    name: str
    """The stage."""
    linear_solver: str | None
    """The ways in which its linear systems were solved, joined by "+"; None if it had none."""
    items: int
    """How many items entered it."""
    steps: int
    """Its own steps, for the item that stayed longest; rounds, if it holds inner solves."""
    seconds: float
    """Its time, without that of the stages within it, which follow it in the trace."""

    def __str__(self) -> str:
        return (
            f"{self.name:<17} {self.linear_solver or '-':<14} {self.items:6d} {self.steps:6d} "
            f"{self.seconds:9.4f}"
        )


TRACE_HEADER = f"{'stage':<17} {'linear solver':<14} {'items':>6} {'steps':>6} {'seconds':>9}"


class Ledger:
    """The one budget and the one trace of a solve, which inner solves share."""

    def __init__(self, max_iter: int, time_limit: float | None) -> None:
        self.steps_left = max_iter  # Newton steps
        self.other_steps_left: float = math.inf
        self.deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
        self.records: dict[tuple, StageRecord] = {}
        self.steps, self.seconds = 0, 0.0  # in all the records

    def limit_reached(self) -> Status | None:
        if min(self.steps_left, self.other_steps_left) <= 0:
            return Status.MAX_ITER
        return Status.TIME_LIMIT if time.perf_counter() >= self.deadline else None

    def spend(self, steps: int, is_newton: bool) -> None:
        if is_newton:
            self.steps_left -= steps
        else:
            self.other_steps_left -= steps

    @contextmanager
    def restricted(self, newton_steps: int, other_steps: int) -> Iterator[None]:
        self.steps_left, self.other_steps_left = min(self.steps_left, newton_steps), other_steps
        yield
        self.other_steps_left = math.inf

    def open(self, place: tuple, name: str) -> None:
        """Keep a stage's place ahead of those that run within it."""
        self.records.setdefault(place, StageRecord(name, None, 0, 0, 0.0))

    def note(self, place: tuple, solvers: set[str], items: int, steps: int, seconds: float) -> None:
        """An inner stage runs once a round, on the same items; an outer one once a chunk."""
        old = self.records[place]
        solvers = solvers.union(old.linear_solver.split("+") if old.linear_solver else ())
        items = old.items + items if len(place) == 1 else max(old.items, items)
        self.steps, self.seconds = self.steps + steps, self.seconds + seconds
        self.records[place] = StageRecord(
            old.name,
            "+".join(sorted(solvers)) or None,
            items,
            old.steps + steps,
            old.seconds + seconds,
        )


@dataclass(frozen=True)
class Job:
    tol: float
    method: str
    ledger: Ledger
    run: Callable[[Task, Job], Outcome]
    rounding: float = 0.0  # relative, of the data as they were given
    place: tuple = ()  # the stages that this solve runs within
    rough: bool = False  # a digit or two will do, untested
    trusted: bool = False  # the start solves a problem nearby, but not this one

    def solve(self, task: Task, **changes: Any) -> Outcome:
        """An inner solve, with a plan of its own."""
        return self.run(task, replace(self, **{"rough": False, "trusted": False, **changes}))

    def is_within(self, stage: str) -> bool:
        return any(name == stage for _, name in self.place)


@dataclass(eq=False)
class Outcome(Batched):
    """Per item; all but the iterate are (B, 1)."""

    iterate: Iterate
    status: Tensor
    residual: Tensor
    objective: Tensor
    iterations: Tensor

    # On the host
    statuses: frozenset[int] = frozenset()
    faces: list[Face] = field(default_factory=list)
    is_exact: bool = False  # every item solves the linear equations of its piece
    in_doubt: int = 0  # items that may lie on another piece than their solutions
