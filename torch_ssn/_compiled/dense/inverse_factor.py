"""A lower triangular T with TᵀT = H⁻¹, as H gains and loses a row and column.

With the inverse of the Cholesky factor, a solve is two products, in which no row waits for another.
Each row is padded with zeros to whole lanes.
"""

from __future__ import annotations

import math

from ..arrays import Matrix, Vector
from ..jit import routine
from ..lanes import LANES, lane_sum, load, store, zeros
from ..products import copy, fill
from ..workspace import padded


@routine
def solve(factor: Matrix, order: int, rhs: Vector, result: Vector) -> float:
    """result = H⁻¹rhs. Returns rhsᵀH⁻¹rhs. Both vectors are padded with zeros."""
    for a in range(order, padded(order)):
        rhs[a] = 0.0
    fill(result, order, 0.0)
    energy = 0.0
    for i in range(order):
        lanes = zeros()
        for a in range(0, i + 1, LANES):
            lanes += load(factor, (i, a)) * load(rhs, a)
        value = lane_sum(lanes)
        energy += value * value
        for a in range(0, i + 1, LANES):
            store(result, a, load(result, a) + value * load(factor, (i, a)))
    return energy


@routine
def append(factor: Matrix, order: int, direction: Vector, pivot: float) -> None:
    """Border H by a column h. `direction` is ±(−H⁻¹h, 1), and `pivot` the Schur complement."""
    scale = 1 / math.sqrt(pivot)
    store(factor, (order, order & -LANES), zeros())
    for a in range(order + 1):
        factor[order, a] = scale * direction[a]


@routine
def remove(factor: Matrix, order: int, place: int, last_row: Vector) -> None:
    """Take a row and column out of H.

    Givens rotations gather T's column `place` in one row, `last_row`, which then goes with it.
    """
    fill(last_row, order, 0.0)
    copy(last_row, factor[place], place + 1)
    gathered = last_row[place]
    for i in range(place + 1, order):
        length = math.sqrt(gathered * gathered + factor[i, place] * factor[i, place])
        cosine = gathered / length
        sine = factor[i, place] / length
        gathered = length
        for a in range(0, i + 1, LANES):
            own = load(factor, (i, a))
            other = load(last_row, a)
            store(factor, (i - 1, a), cosine * own - sine * other)
            store(last_row, a, cosine * other + sine * own)
        row = factor[i - 1]
        copy(row[place:], row[place + 1 :], i - place)
        row[i] = 0.0


@routine
def pack_factor(packed: Vector, factor: Matrix, order: int) -> None:
    """The order(order + 1)/2 entries, row by row."""
    for i in range(order):
        copy(packed[i * (i + 1) // 2 :], factor[i], i + 1)


@routine
def unpack_factor(factor: Matrix, packed: Vector, order: int) -> None:
    for i in range(order):
        store(factor, (i, i & -LANES), zeros())
        copy(factor[i], packed[i * (i + 1) // 2 :], i + 1)
