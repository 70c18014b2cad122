"""A kernel's workspace, cut from its thread's scratch memory.

`scratch[0]` counts the entries that have been asked for. A kernel first takes all that it needs. If
that is more than there is, it returns, and is called again with enough.
"""

from __future__ import annotations

from .arrays import Indices, Matrix, Vector
from .jit import routine
from .lanes import LANES
from .views import as_indices, as_matrix


@routine
def padded(count: int) -> int:
    """The next multiple of `LANES`."""
    return (count + LANES - 1) & -LANES


@routine
def new_matrix(scratch: Vector, rows: int, columns: int) -> Matrix:
    """Uninitialised, with spare lanes at the end of each row, which starts a cache line."""
    width = (padded(columns) + LANES) | LANES  # rows a power of 2 apart would evict each other
    start = int(scratch[0])
    scratch[0] = start + rows * width
    return as_matrix(scratch[start:], rows, width)


@routine
def new_vector(scratch: Vector, count: int) -> Vector:
    return new_matrix(scratch, 1, count)[0]


@routine
def new_indices(scratch: Vector, count: int) -> Indices:
    return as_indices(new_vector(scratch, count), count)


@routine
def is_short(scratch: Vector) -> bool:
    return scratch[0] > len(scratch)
