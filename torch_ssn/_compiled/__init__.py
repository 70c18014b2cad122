"""Kernels for arrays on the host: Python that Numba compiles. Nothing here imports torch.

Numba itself is imported only by `load`, and by the modules that that imports.
"""

from .dense import records
from .dense.calls import ABSENT, NO_STACK, NO_VECTOR, Found, centred, differentiate, solve
from .loading import FAMILIES, LEAST_SQUARES, QUADRATIC, load, seconds_loading, why_unavailable
from .threads import Crew

__all__ = [
    "ABSENT",
    "FAMILIES",
    "LEAST_SQUARES",
    "NO_STACK",
    "NO_VECTOR",
    "QUADRATIC",
    "Crew",
    "Found",
    "centred",
    "differentiate",
    "load",
    "records",
    "seconds_loading",
    "solve",
    "why_unavailable",
]
