"""The steps and the time that a solve may spend. Its inner solves share them."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .._compiled import seconds_loading
from .._core import Status


class Budget:
    def __init__(self, max_iter: int, time_limit: float | None) -> None:
        self.newton_steps_left = max_iter
        self.other_steps_left: float = math.inf
        self.steps_taken = 0  # of either kind
        limit = math.inf if time_limit is None else time_limit
        self._deadline = time.perf_counter() + limit - seconds_loading()

    @property
    def deadline(self) -> float:
        """Loading or compiling a kernel puts it off."""
        return self._deadline + seconds_loading()

    def limit_reached(self) -> Status | None:
        if min(self.newton_steps_left, self.other_steps_left) <= 0:
            return Status.MAX_ITER
        return Status.TIME_LIMIT if time.perf_counter() >= self.deadline else None

    def spend(self, steps: int, is_newton: bool) -> None:
        self.steps_taken += steps
        if is_newton:
            self.newton_steps_left -= steps
        else:
            self.other_steps_left -= steps

    @contextmanager
    def restricted(self, newton_steps: int, other_steps: int) -> Iterator[None]:
        self.newton_steps_left = min(self.newton_steps_left, newton_steps)
        self.other_steps_left = other_steps
        yield
        self.other_steps_left = math.inf
