"""What the loop asks of an algorithm."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, TypeVar

from torch import Tensor

from ..._core import Batched
from ..forms import KeptFactor
from ..goal import Goal
from ..model import Iterate, Task

M = TypeVar("M", bound="Method")


class Method(Batched, ABC):
    """It starts in its constructor, and takes one step before any other call, if it may take any.

    A method either says when it is `finished`, or is monitored through its `estimate`.
    """

    name: ClassVar[str]
    is_exact = False
    """A point of it that passes the test solves the linear equations of its active set."""
    has_inner_solves: ClassVar[bool] = False
    """Its constructor takes a `Solve` as the keyword `solve`."""
    needs_budget: ClassVar[bool] = False
    """One step of it is many, so its constructor takes the `Budget` as the keyword `budget`."""

    finished = False
    gains: Tensor | None = None  # (B, 1): progress in the last step that the estimate does not show
    iterations: Tensor | None = None  # Newton steps per item, where the loop cannot count them

    def __init__(self, task: Task, goal: Goal) -> None:
        self.model = task.model
        self.like = task.like
        self.goal = goal
        self.solvers: set[str] = set()  # for the trace

    def select(self: M, items: Tensor) -> M:
        """With the model's units, which the test of the remaining items would work out again."""
        part = super().select(items)
        if (units := self.model.if_cached("units")) is not None:
            part.model.cached("units", lambda: units.select(items))
        return part

    @abstractmethod
    def step(self) -> int:
        """Go on until it is worth a look. Returns the number of steps in that."""

    @abstractmethod
    def point(self) -> Iterate:
        """The present answer, whose x is in the domain of p."""

    def estimate(self) -> Tensor:
        """A cheap relative residual, (B, 1), which tells when the real test is worth its cost."""
        return self.like

    def factors(self) -> list[KeptFactor]:
        """Those that backward can use. A later one overrules the earlier ones on its items."""
        return []
