"""Products of small matrices and vectors.

A function says so if it works in whole lanes, and so on entries beyond those that it is asked for.
"""

from __future__ import annotations

from .arrays import Indices, Matrix, Vector
from .jit import routine
from .lanes import LANES, lane_sum, load, store, zeros

BLOCK = 4  # rows whose sums `add_block` keeps in registers


@routine
def fill(vector: Vector, count: int, value: float) -> None:
    """In whole lanes."""
    lanes = value + zeros()
    for i in range(0, count, LANES):
        store(vector, i, lanes)


@routine
def copy(target: Vector, source: Vector, count: int) -> None:
    whole = count & -LANES
    for i in range(0, whole, LANES):
        store(target, i, load(source, i))
    for i in range(whole, count):
        target[i] = source[i]


@routine
def dot(left: Vector, right: Vector, count: int) -> float:
    whole = count & -LANES
    lanes = zeros()
    for i in range(0, whole, LANES):
        lanes += load(left, i) * load(right, i)
    total = lane_sum(lanes)
    for i in range(whole, count):
        total += left[i] * right[i]
    return total


@routine
def dot_of_squares(left: Vector, right: Vector, count: int) -> float:
    """Σ (leftᵢ rightᵢ)²."""
    whole = count & -LANES
    lanes = zeros()
    for i in range(0, whole, LANES):
        term = load(left, i) * load(right, i)
        lanes += term * term
    total = lane_sum(lanes)
    for i in range(whole, count):
        total += (left[i] * right[i]) * (left[i] * right[i])
    return total


@routine
def set_sum(target: Vector, a: float, first: Vector, b: float, second: Vector, count: int) -> None:
    """target = a · first + b · second."""
    whole = count & -LANES
    for i in range(0, whole, LANES):
        store(target, i, a * load(first, i) + b * load(second, i))
    for i in range(whole, count):
        target[i] = a * first[i] + b * second[i]


@routine
def add_rows(
    target: Vector, width: int, matrix: Matrix, rows: Indices, weights: Vector, count: int
) -> None:
    """target += Σₜ weights[t] · matrix[rows[t]], over t < `count`. In whole lanes."""
    i = 0
    while i + LANES < width:  # two sums at once hide the latency of each
        first = load(target, i)
        second = load(target, i + LANES)
        for t in range(count):
            first += weights[t] * load(matrix, (rows[t], i))
            second += weights[t] * load(matrix, (rows[t], i + LANES))
        store(target, i, first)
        store(target, i + LANES, second)
        i += 2 * LANES
    if i < width:
        first = load(target, i)
        for t in range(count):
            first += weights[t] * load(matrix, (rows[t], i))
        store(target, i, first)


@routine
def add_terms(
    target: Vector, squares: Vector, width: int, matrix: Matrix, weights: Vector, count: int
) -> None:
    """Add weights[t] · matrix[t] to `target` and its square to `squares`, for each t < `count`.

    It reads the matrix in the order of memory, and skips no row, so that NaN and inf show.
    """
    whole = width & -LANES
    for top in range(0, count, 2 * BLOCK):
        bottom = min(top + 2 * BLOCK, count)
        for i in range(0, whole, LANES):
            total = load(target, i)
            square = load(squares, i)
            for t in range(top, bottom):
                term = weights[t] * load(matrix, (t, i))
                total += term
                square += term * term
            store(target, i, total)
            store(squares, i, square)
        for i in range(whole, width):
            one_total = target[i]
            one_square = squares[i]
            for t in range(top, bottom):
                one_term = weights[t] * matrix[t, i]
                one_total += one_term
                one_square += one_term * one_term
            target[i] = one_total
            squares[i] = one_square


@routine
def add_block(
    target: Matrix,
    sign: float,
    left: Matrix,
    right: Matrix,
    depth: int,
    top: int,
    first: int,
    last: int,
) -> None:
    """target += sign · left[:depth]ᵀ right[:depth], in `BLOCK` rows from `top` on.

    It covers the columns from `first` to `last`, in whole lanes.
    """
    for j in range(first, last, LANES):
        a = b = c = d = zeros()
        for t in range(depth):
            lanes = load(right, (t, j))
            row = left[t]
            a += row[top] * lanes
            b += row[top + 1] * lanes
            c += row[top + 2] * lanes
            d += row[top + 3] * lanes
        store(target, (top, j), load(target, (top, j)) + sign * a)
        store(target, (top + 1, j), load(target, (top + 1, j)) + sign * b)
        store(target, (top + 2, j), load(target, (top + 2, j)) + sign * c)
        store(target, (top + 3, j), load(target, (top + 3, j)) + sign * d)
