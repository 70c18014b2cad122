"""What a solve is asked for. Beside the problem's structure, it is all that the plan looks at."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

CERTIFICATE_DRIVERS = frozenset(["feasibility", "recession"])
DRIVERS = CERTIFICATE_DRIVERS | {"secant", "submatrix", "sieve", "chunked", "lift"}


class Start(Enum):
    """What is known of a task's start, if it has one."""

    UNKNOWN = auto()
    """It may be anything from the solution to useless, so the plan measures or tries it."""
    NEARBY = auto()
    """It solves a nearby problem, but not this one, as in the next round of a working set."""


@dataclass(frozen=True)
class Goal:
    tol: float
    method: str = "auto"
    """The setting of that name."""
    rounding: float = 0.0
    """The relative rounding error of the data as they were given."""
    backend: str = "torch"
    """The setting of that name; "torch" too if the other settings rule the kernels out."""
    cancelled: float = 1e-4
    """Where large forces cancel, the least share of them that an error is compared with."""
    verify: bool = True
    """If not, a digit or two will do, and the answer need not be tested."""
    start: Start = Start.UNKNOWN
    drivers: frozenset[str] = DRIVERS
    """Those that are still allowed. None may run within itself."""
    is_exhaustive: bool = True
    """Whether unlimited Newton steps follow when the interior point method has failed."""
    keeps_factors: bool = False
    """Whether backward may ask for them."""

    def inner(self, **changes: Any) -> Goal:
        """For a solve within this one. `verify`, `start` and `keeps_factors` are not inherited."""
        fresh: dict[str, Any] = {"verify": True, "start": Start.UNKNOWN, "keeps_factors": False}
        return replace(self, **fresh | changes)

    def without(self, *drivers: str) -> Goal:
        return replace(self, drivers=self.drivers.difference(drivers))
