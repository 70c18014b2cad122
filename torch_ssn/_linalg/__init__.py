"""The quasi-definite system behind every Newton step and every gradient."""

from .choice import build_solver
from .system import LinearSolver, System

__all__ = ["LinearSolver", "System", "build_solver"]
