"""A step of the plan: a method or a driver, and the terms on which it runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .drivers import Driver
from .methods import Method
from .model import Task
from .outcome import RUNNING


@dataclass(frozen=True)
class Step:
    stage: type[Method] | Driver
    limit: int
    """The most steps that a method may take, or rounds that a driver may."""
    options: dict[str, Any] = field(default_factory=dict)
    """Keywords for the stage."""
    verify: bool = True
    """If not, its point only starts the next stage."""
    admits: tuple[int, ...] = (RUNNING,)
    """The statuses of the items that it takes."""
    polished: bool = False
    """A later stage takes the items that this one solves."""
    hands_on: bool = True
    """Its point starts the next stage; if not, the start that it was given does."""
    is_newton: bool = False
    """Its steps count against `max_iter`."""

    # For a method whose progress is monitored
    patience: int = 0
    """Steps without progress after which an item is handed on; 0 if the stage ends by itself."""
    progress: float = 0.99
    """The factor by which the estimate or the residual must fall to count as progress."""
    test_at: float = 1.0
    """Times tol, the estimate at which the test is first applied."""
    retest: float = 1.0
    """After a failed test, the estimate need fall by no more than this factor before the next."""
    enough: float = 0.0
    """The estimate at which an item is handed on, whatever the test says."""
    cost_of_switching: Callable[[Task], float] | None = None
    """What the next stage would need from a point, in steps of this one. Slower items move on."""
    certify_every: int = 0
    """Steps between searches for a certificate, while some item makes no progress."""

    @property
    def name(self) -> str:
        """In the trace: a method's `name`, or that of a driver's function."""
        return getattr(self.stage, "name", self.stage.__name__)
