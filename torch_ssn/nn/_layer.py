"""The module that wraps any problem."""

from __future__ import annotations

from typing import Any

import torch

from .._core import checks_together, is_transformed, refuse_tracing, uncompiled
from .._problem import Problem, Solution, solve
from .._solver import Settings
from .._storage import Stored
from ..functional._internal import SolverSettings, Unpack
from ._help import documented


@documented
class CompositeLayer(Stored, torch.nn.Module):
    """A layer that solves `self.problem(*inputs)`. Subclass it and write `problem`.

    Example:
        >>> class Projection(ssn.nn.CompositeLayer):
        ...     def problem(self, v):
        ...         distance = ssn.Term(ssn.atoms.SquaredL2(), shift=v)
        ...         return ssn.Problem(v.shape[-1], terms=[distance], bounds=(0, 1))
        >>> Projection()(torch.tensor([-1.0, 0.25, 2.0]))
        tensor([0.0000, 0.2500, 1.0000])
    """

    def __init__(self, *, warm_start: bool = False, **settings: Unpack[SolverSettings]) -> None:
        super().__init__()
        if not isinstance(warm_start, bool):
            raise TypeError("a module's warm_start is True or False; functions take a Solution")
        self.warm_start = warm_start
        self.settings: dict[str, Any] = dict(settings)
        Settings.of(self.settings)
        self._last: Solution | None = None  # no buffer: DDP would broadcast it

    def problem(self, *inputs: Any, **named: Any) -> Problem:
        """Build the problem of one call. A named model has no need of it.

        Args:
            *inputs: The positional arguments of the call.
            **named: Its keywords.

        Returns:
            A `Problem`. Gradients reach the tensors that it was built from.
        """
        raise NotImplementedError(f"{type(self).__name__} must define problem(self, ...)")

    def forward(self, *inputs: Any, **named: Any) -> Any:
        """Solve for the minimiser.

        Args:
            *inputs: The arguments of `problem`.
            **named: Its keywords.

        Returns:
            x, of shape (..., *shape), or a dict of them if the problem has named blocks.
        """
        return self.solve(*inputs, **named).x

    def solve(self, *inputs: Any, **named: Any) -> Solution:
        """Solve as a call of the layer does.

        Args:
            *inputs: The arguments of `problem`.
            **named: Its keywords.

        Returns:
            The whole `Solution`, with the duals, the objective and the status.
        """
        return self._solve_eagerly(inputs, named)

    @uncompiled
    def _solve_eagerly(self, inputs: tuple, named: dict[str, Any]) -> Solution:
        refuse_tracing()
        solution = self._solve(inputs, named, self._last if self.warm_start else None)
        if self.warm_start and not is_transformed():  # a transform's tensors must not outlive it
            self._last = solution._as_start()
        return solution

    def reset_warm_start(self) -> None:
        """Forget the last solution, so that the next call starts afresh."""
        self._last = None

    @checks_together
    def _solve(self, inputs: tuple, named: dict[str, Any], start: Solution | None) -> Solution:
        return solve(self.problem(*inputs, **named), warm_start=start, **self.settings)

    def extra_repr(self) -> str:
        shown = {"warm_start": self.warm_start, **self.settings}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())
