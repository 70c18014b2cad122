"""Stages that only drive inner solves: functions `(task, solve, **options) -> Proposal`."""

from .base import Driver, InnerSolver
from .chunked import chunked
from .lift import lift
from .no_solution import feasibility, recession
from .secant import secant
from .sieve import sieve
from .submatrix import submatrix

__all__ = [
    "Driver",
    "InnerSolver",
    "chunked",
    "feasibility",
    "lift",
    "recession",
    "secant",
    "sieve",
    "submatrix",
]
