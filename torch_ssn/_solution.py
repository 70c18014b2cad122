"""What a solve returns, and how it reports failure."""

from __future__ import annotations

import enum
import sys
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

_LIBRARIES = ("torch", "torch_ssn")


class Status(enum.IntEnum):
    """How one item's solve ended."""

    SOLVED = 0
    INACCURATE = 1
    MAX_ITER = 2
    TIME_LIMIT = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    NUMERICAL_ERROR = 6

    @property
    def message(self) -> str:
        """What happened, and what may help."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "the residual is within tol",
    Status.INACCURATE: "progress stopped short of tol; loosen tol or rescale the data",
    Status.MAX_ITER: "the best iterate is returned; raise max_iter or loosen tol",
    Status.TIME_LIMIT: "the best iterate is returned; raise time_limit or loosen tol",
    Status.INFEASIBLE: "no point meets the constraints; check them and the bounds",
    Status.UNBOUNDED: "the objective has no lower bound; add bounds or a penalty",
    Status.NUMERICAL_ERROR: "the iteration overflowed; rescale the data",
}


class SolverWarning(RuntimeWarning):
    """An item was not solved, or a gradient may be inaccurate."""


def warn(message: str) -> None:
    """A `SolverWarning`, attributed to the first caller outside this package and torch."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolverWarning, stacklevel=level)


class SolverError(RuntimeError):
    """An item was not solved, and `on_failure` is "raise"."""


class WarmStart(NamedTuple):
    """The solver's last iterate, flat and detached."""

    x: Tensor
    y: Tensor
    z: Tensor


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve. Every tensor starts with the batch shape."""

    x: Any
    """The minimiser; a dict of tensors if the problem has named blocks."""
    duals: tuple[Tensor, ...]
    """One multiplier ν per constraint, then one per term, with 0 ∈ ∂p + c + Qx + Σ opᵀν."""
    objective: Tensor
    status: Tensor
    """Codes of `Status`."""
    residual: Tensor
    """The largest relative KKT residual or gap."""
    iterations: Tensor
    """Newton steps."""
    intercept: Tensor | None = None
    """Of a regression model; zero unless one was fitted."""
    _state: WarmStart | None = field(default=None, repr=False)

    @property
    def solved(self) -> Tensor:
        return self.status == Status.SOLVED

    def _as_start(self) -> Solution:
        """A copy that holds no autograd graph, and only what a warm start reads."""
        parts: dict[str, Any] = {
            name: value.detach() if isinstance(value, Tensor) and not name.startswith("_") else None
            for name, value in vars(self).items()
        }
        return replace(self, **{**parts, "x": None, "_state": self._state})
