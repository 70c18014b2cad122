"""Differentiable convex optimisation layers on a semismooth Newton core."""

from . import atoms, functional, jacobians, nn, operators
from ._core import SolverError, SolverWarning, Status
from ._problem import Constraint, Problem, Solution, Term, solve
from ._problem.problem import Block as _Block
from ._problem.solution import WarmStart as _WarmStart
from ._solver import StageRecord, precompile
from ._storage import publish as _publish
from ._storage import unpickle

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
    "unpickle",
]

_publish(__name__, Block=_Block, WarmStart=_WarmStart)
