"""Differentiable convex optimisation layers on a semismooth Newton core."""

from . import atoms, functional, jacobians, nn, operators
from ._core import SolverError, SolverWarning, Status
from ._problem import Constraint, Problem, Solution, Term, solve
from ._solver import StageRecord, precompile

__version__ = "0.1.0"

__all__ = [
    "Constraint",
    "Problem",
    "Solution",
    "SolverError",
    "SolverWarning",
    "StageRecord",
    "Status",
    "Term",
    "atoms",
    "functional",
    "jacobians",
    "nn",
    "operators",
    "precompile",
    "solve",
]
