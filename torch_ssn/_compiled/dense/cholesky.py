"""The Cholesky factor U of a dense matrix UᵀU, and solves with it.

Each row of U starts at the lanes that hold its diagonal, with zeros before the diagonal and after
the last column. The diagonal holds its reciprocals.
"""

from __future__ import annotations

import math

from ..arrays import Matrix, Vector
from ..jit import routine
from ..lanes import LANES, lane_sum, load, store, zeros
from ..products import BLOCK, add_block, copy, fill
from ..workspace import padded


@routine
def _finish_row(target: Matrix, root: Matrix, i: int, scale: float, first: int, last: int) -> None:
    """Eliminate the rows above i in its own block, and scale it."""
    for j in range(first, last, LANES):
        lanes = load(target, (i, j))
        for t in range(i & -BLOCK, i):
            lanes -= root[t, i] * load(target, (t, j))
        store(target, (i, j), scale * lanes)


@routine
def factorise(root: Matrix, matrix: Matrix, shift: Vector, n: int, least_pivot: float) -> bool:
    """Factor `matrix` + diag(`shift`), unless a pivot is under `least_pivot` times its entry.

    `matrix` is symmetric, and padded with zeros to whole lanes and whole blocks.
    """
    for top in range(0, n, BLOCK):
        first = top & -LANES
        for i in range(top, top + BLOCK):
            for j in range(first, n, LANES):
                store(root, (i, j), load(matrix, (i, j)))
        add_block(root, -1.0, root, root, top, top, first, n)
        for i in range(top, min(top + BLOCK, n)):
            pivot = root[i, i] + shift[i]
            for t in range(top, i):
                pivot -= root[t, i] * root[t, i]
            if not least_pivot * (matrix[i, i] + shift[i]) < pivot < math.inf or pivot <= 0:
                return False
            scale = 1 / math.sqrt(pivot)
            _finish_row(root, root, i, scale, first, n)
            for j in range(first, i):
                root[i, j] = 0.0
            root[i, i] = scale
    return True


@routine
def forward_substitute_columns(root: Matrix, n: int, matrix: Matrix, first: int, last: int) -> None:
    """Replace the columns from `first` to `last` by U⁻ᵀ times them, in whole lanes and blocks."""
    for top in range(0, n, BLOCK):
        add_block(matrix, -1.0, root, matrix, top, top, first, last)
        for i in range(top, min(top + BLOCK, n)):
            _finish_row(matrix, root, i, root[i, i], first, last)


@routine
def forward_substitute(root: Matrix, n: int, rhs: Vector, result: Vector) -> None:
    """result = U⁻ᵀ rhs. It uses `rhs` up."""
    for i in range(n):
        value = result[i] = rhs[i] * root[i, i]
        for j in range((i + 1) & -LANES, n, LANES):
            store(rhs, j, load(rhs, j) - value * load(root, (i, j)))


@routine
def back_substitute(root: Matrix, n: int, rhs: Vector, result: Vector) -> None:
    """result = U⁻¹ rhs."""
    fill(result, n, 0.0)
    for i in range(n - 1, -1, -1):
        own_end = padded(i + 1)
        lanes = zeros()
        for j in range(own_end, n, LANES):
            lanes += load(root, (i, j)) * load(result, j)
        value = rhs[i] - lane_sum(lanes)
        for j in range(min(own_end, n) - 1, i, -1):  # the entries just found come last
            value -= root[i, j] * result[j]
        result[i] = value * root[i, i]


@routine
def pack_root(packed: Vector, root: Matrix, n: int) -> None:
    """The n(n + 1)/2 entries, row by row."""
    start = 0
    for i in range(n):
        copy(packed[start:], root[i][i:], n - i)
        start += n - i


@routine
def unpack_root(root: Matrix, packed: Vector, n: int) -> None:
    start = 0
    for i in range(n):
        store(root, (i, i & -LANES), zeros())
        store(root, (i, padded(n) - LANES), zeros())
        copy(root[i][i:], packed[start:], n - i)
        start += n - i
