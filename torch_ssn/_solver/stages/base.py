"""What the loop asks of an algorithm."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from torch import Tensor

from ..._core import Batched
from ..job import RUNNING, Job, Outcome
from ..model import Iterate, Task
from ..reduced import Face

S = TypeVar("S", bound="Stage")


class Stage(Batched, ABC):
    """It starts in its constructor, and takes one step before any other call, if it may take any.

    A stage either says when it is `finished`, or is watched through its `estimate`.
    """

    name: ClassVar[str]
    finished = False
    gains: Tensor | None = None  # (B, 1): progress in the last step that the estimate does not show
    iterations: Tensor | None = None  # Newton steps per item, where the loop cannot count them

    def __init__(self, task: Task, job: Job) -> None:
        self.model, self.like, self.job = task.model, task.like, job
        self.solvers: set[str] = set()  # for the trace

    def select(self: S, items: Tensor) -> S:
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

    def ray(self) -> Iterate | None:
        """A direction that may prove that there is no solution, other than the points' drift."""
        return None

    def faces(self) -> list[Face]:
        """Factorisations that backward can use."""
        return []

    def solve_within(self, task: Task, **changes: Any) -> Outcome:
        outcome = self.job.solve(task, **changes)
        spent = self.iterations
        self.iterations = outcome.iterations if spent is None else spent + outcome.iterations
        return outcome


@dataclass(frozen=True)
class Leg:
    """A stage in a plan, with its terms."""

    stage: type[Stage]
    steps: int
    """The most that it may take."""
    options: dict[str, Any] = field(default_factory=dict)
    """For its constructor."""
    tested: bool = True
    """If not, its point only starts the next stage."""
    is_newton: bool = False
    """Its steps count against `max_iter`."""
    patience: int = 0
    """Steps without progress after which an item is handed on; 0 if the stage ends by itself."""
    progress: float = 0.99
    """The factor by which the estimate or the residual must fall to count as progress."""
    goal: float = 1.0
    """Times tol, the estimate at which the test is first applied."""
    enough: float = 0.0
    """The estimate at which an item is handed on, whatever the test says."""
    rival: Callable[[Task], float] | None = None
    """What the next stage would need from a point, in steps of this one. Slower items move on."""
    certify_every: int = 0
    """Steps between searches for a certificate, while some item makes no progress."""
    admits: tuple[int, ...] = (RUNNING,)
    """The statuses of the items that it takes."""
    retest: float = 1.0
    """After a failed test, the estimate need fall by no more than this factor before the next."""
    polished: bool = False
    """A later stage takes the items that this one solves."""
    hands_on: bool = True
    """Its point starts the next stage; if not, the start that it was given does."""
