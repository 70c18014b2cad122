"""Differentiable convex optimisation layers on a semismooth Newton core."""

from . import atoms, jacobians, operators
from ._solution import Solution, SolverError, SolverWarning, Status

__version__ = "0.1.0"
