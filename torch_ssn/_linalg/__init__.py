"""The quasi-definite system behind every Newton step and every gradient."""

from .buckets import build_in_buckets
from .choice import build_direct
from .system import DirectSolver, LinearSolver, System

__all__ = ["DirectSolver", "LinearSolver", "System", "build_direct", "build_in_buckets"]
