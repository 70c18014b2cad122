"""The quasi-definite system behind every Newton step and every gradient."""

from .buckets import build_in_buckets
from .choice import build_direct
from .sharded import column_gram
from .system import DirectSolver, System

__all__ = ["DirectSolver", "System", "build_direct", "build_in_buckets", "column_gram"]
