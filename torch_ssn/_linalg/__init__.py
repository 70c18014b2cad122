"""The quasi-definite system behind every Newton step and every gradient."""

from .choice import build_direct, build_solver
from .system import DirectSolver, LinearSolver, System

__all__ = ["DirectSolver", "LinearSolver", "System", "build_direct", "build_solver"]
