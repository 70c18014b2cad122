"""The module that wraps any problem."""

from __future__ import annotations

from typing import Any

import torch

from .._core import checks_together, is_transformed, uncompiled
from .._problem import Problem, Solution, solve
from .._solver import Settings


class CompositeLayer(torch.nn.Module):
    """A layer that solves `self.problem(*inputs)`. Subclass it and write `problem`.

    With `warm_start`, each call starts from the last one's solution where that helps. The other
    keywords are the settings of `solve`.
    """

    def __init__(self, *, warm_start: bool = False, **settings: Any) -> None:
        super().__init__()
        if not isinstance(warm_start, bool):
            raise TypeError("a module's warm_start is True or False; functions take a Solution")
        Settings.of(settings)
        self.warm_start, self.settings = warm_start, settings
        self._last: Solution | None = None  # no buffer: DDP would broadcast it

    def problem(self, *inputs: Any, **named: Any) -> Problem:
        raise NotImplementedError(f"{type(self).__name__} must define problem(self, ...)")

    def forward(self, *inputs: Any, **named: Any) -> Any:
        """The minimiser x."""
        return self.solve(*inputs, **named).x

    def solve(self, *inputs: Any, **named: Any) -> Solution:
        """The whole `Solution`."""
        return self._solve_eagerly(inputs, named)

    @uncompiled
    def _solve_eagerly(self, inputs: tuple, named: dict[str, Any]) -> Solution:
        solution = self._solve(inputs, named, self._last if self.warm_start else None)
        if self.warm_start and not is_transformed():  # a transform's tensors must not outlive it
            self._last = solution._as_start()
        return solution

    def reset_warm_start(self) -> None:
        self._last = None

    @checks_together
    def _solve(self, inputs: tuple, named: dict[str, Any], start: Solution | None) -> Solution:
        return solve(self.problem(*inputs, **named), warm_start=start, **self.settings)

    def extra_repr(self) -> str:
        shown = {"warm_start": self.warm_start, **self.settings}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())
