"""The quasi-definite system behind every Newton step and every gradient."""

from .buckets import build_in_buckets
from .choice import build_direct, steps_per_factorisation
from .factor import substitute
from .mixed import Definite, MixedCholesky, Mixing
from .sharded import column_gram
from .support import SupportCG
from .system import DirectSolver, System
from .weighted import gram_on

__all__ = [
    "Definite",
    "DirectSolver",
    "MixedCholesky",
    "Mixing",
    "SupportCG",
    "System",
    "build_direct",
    "build_in_buckets",
    "column_gram",
    "gram_on",
    "steps_per_factorisation",
    "substitute",
]
