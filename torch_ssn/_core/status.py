"""How a solve ends, and how failure is reported."""

from __future__ import annotations

import enum
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_LIBRARIES = ("torch", "torch_ssn")
_collecting = threading.local()


class Status(enum.IntEnum):
    """How one item's solve ended. `Solution.status` holds these codes."""

    SOLVED = 0
    """The residual is within `tol`."""
    INACCURATE = 1
    """Progress stopped short of `tol`. x is the best iterate."""
    MAX_ITER = 2
    """The steps ran out. x is the best iterate."""
    TIME_LIMIT = 3
    """The time ran out. x is the best iterate."""
    INFEASIBLE = 4
    """No point meets the constraints. x passes a zero gradient."""
    UNBOUNDED = 5
    """The objective has no lower bound. x passes a zero gradient."""
    NUMERICAL_ERROR = 6
    """The iteration overflowed. x passes a zero gradient."""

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
    Status.UNBOUNDED: "the objective has no lower bound; check the data, or raise the penalty "
    "or add bounds where the model has them",
    Status.NUMERICAL_ERROR: "the iteration overflowed; rescale the data",
}


class SolverWarning(RuntimeWarning):
    """An item was not solved, or a gradient may be inaccurate."""


def warn(message: str) -> None:
    """A `SolverWarning`, attributed to the first caller outside this package and torch."""
    if (messages := getattr(_collecting, "messages", None)) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolverWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Within it, this thread's `warn` only appends to the list.

    `warnings.catch_warnings` would change the filters of all threads, and can leave them changed.
    """
    outer = getattr(_collecting, "messages", None)
    _collecting.messages = []
    try:
        with torch.autograd.set_multithreading_enabled(False):  # a GPU's backward stays here too
            yield _collecting.messages
    finally:
        _collecting.messages = outer


class SolverError(RuntimeError):
    """An item was not solved, and `on_failure` is "raise"."""
