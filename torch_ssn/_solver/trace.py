"""The record of the stages that ran. The solver writes it, and never reads it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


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


@dataclass
class Work:
    """What one run of a stage reports."""

    items: int
    steps: int = 0
    linear_solvers: set[str] = field(default_factory=set)


class Trace:
    """The stages of one plan, each with the trace of the inner solves that it made.

    A stage has one record, however many rounds or chunks run it.
    """

    def __init__(self, parent: Trace | None = None) -> None:
        self._parent = parent
        self._place: tuple = ()  # the number and the name of each stage around this plan
        self._records: dict[tuple, StageRecord] = {} if parent is None else parent._records
        self._inner_seconds = 0.0

    def records(self) -> tuple[StageRecord, ...]:
        return tuple(self._records.values())

    def within(self, number: int, name: str) -> Trace:
        """The trace of the solves inside this plan's step `number`."""
        inner = Trace(self)
        inner._place = (*self._place, (number, name))
        return inner

    @contextmanager
    def recording(self, items: int) -> Iterator[Work]:
        """Time the stage that this trace lies `within`, and add its work to its record."""
        assert self._parent is not None
        name = self._place[-1][1]
        # The record is made now, so that it precedes those of the inner solves.
        old = self._records.setdefault(self._place, StageRecord(name, None, 0, 0, 0.0))
        work = Work(items)
        began = time.perf_counter()
        yield work
        seconds = time.perf_counter() - began
        self._parent._inner_seconds += seconds
        solvers = work.linear_solvers.union(
            old.linear_solver.split("+") if old.linear_solver else ()
        )
        # An outer stage runs once a chunk, on new items; an inner one once a round, on the same.
        is_outer = len(self._place) == 1
        self._records[self._place] = StageRecord(
            name,
            "+".join(sorted(solvers)) or None,
            old.items + items if is_outer else max(old.items, items),
            old.steps + work.steps,
            old.seconds + seconds - self._inner_seconds,
        )
