"""What the dense kernels take and give.

The first axis of a datum is B, or 1 if the batch shares it, and the last axis of a `Matrix` of data
may be 1 too. An array that is absent or not wanted is empty.
"""

from __future__ import annotations

from typing import NamedTuple

from ..arrays import Indices, Matrix, Stack, Table, Vector

# Verdicts of forward. An item that was abandoned, or not reached, has no point to go on from.
ABANDONED, UNFINISHED, ACCEPTED = 0, 1, 2
# Verdicts of backward. The gradient of an ambiguous item depends on a choice among its solutions.
LEFT, AMBIGUOUS, DIFFERENTIATED = 0, 1, 2
# States of an entry. A tied one is inactive, and yet lies on its kink.
INACTIVE, TIED, NEGATIVE, POSITIVE = 0, 1, 2, 3
NOT_STORED = -1


class LeastSquaresData(NamedTuple):
    """min ½ Σ (loss_factor · row_weights)ᵢ (Ax − b)ᵢ² + ⟨c, x⟩ + ½ Σ ridgeⱼ xⱼ² + the kinks.

    A kink has the slope lam · right_weights above 0, and −lam · left_weights below. An infinite
    weight forbids that sign, also where lam is 0.
    """

    A: Stack
    b: Matrix
    loss_factor: Matrix
    row_weights: Matrix
    c: Matrix
    ridge: Matrix
    lam: Matrix
    left_weights: Matrix
    right_weights: Matrix
    gram: Stack  # AᵀA under the rows' weights, if it is at hand
    A_mean: Matrix  # if there is an intercept, what was taken from the columns of A
    b_mean: Matrix


class QuadraticData(NamedTuple):
    """min ½xᵀQx + ⟨c, x⟩ with lower ≤ Ax ≤ upper and x within its bounds."""

    Q: Stack
    c: Matrix
    A: Stack
    lower: Matrix
    upper: Matrix
    lower_bound: Matrix
    upper_bound: Matrix
    negligible: float  # times the longest, a row that is left to the general way if a side is 0
    shares_gram: int  # 1 to form the dual's whole Hessian once, for a shared Q and A


class Request(NamedTuple):
    tol: float
    most_active: int  # entries; an item that needs more is left unfinished
    most_rounds: int
    start_x: Matrix
    start_y: Matrix


class Answers(NamedTuple):
    """For each item. z is Ax, moved within its sides, and −y is the multiplier of the rows."""

    x: Matrix
    y: Matrix
    z: Matrix
    objective: Vector
    intercept: Vector
    residual: Vector
    verdict: Indices
    rounds: Indices


class Factors(NamedTuple):
    """For each accepted item. A program's entries are its rows, followed by any bounds."""

    states: Table
    active: Table  # in the order of the factor
    multipliers: Matrix  # w, likewise
    orders: Indices
    starts: Indices  # in the pool
    pool: Vector  # the packed inverse factors
    roots: Matrix  # for each Q, its regularisation and then its packed Cholesky factor


class Cotangents(NamedTuple):
    """The gradients of a loss in the answers."""

    x: Matrix
    multipliers: Matrix  # −y
    objective: Vector
    intercept: Vector


class LeastSquaresGradients(NamedTuple):
    """For each item. That in A is y adjointᵀ − (that in b) xᵀ."""

    adjoint: Matrix
    b: Matrix
    A: Stack
    scalars: Matrix  # (3, B): in loss_factor, ridge and lam
    row_weights: Matrix
    weights: Matrix
    verdict: Indices


class QuadraticGradients(NamedTuple):
    """For each item. With u = `adjoint` and the objective's cotangent ω, that in c is ωx − u.

    That in Q is the symmetric part of (½ωx − u)xᵀ, and that in A is yuᵀ − (lower + upper)xᵀ.
    """

    adjoint: Matrix
    c: Matrix
    lower: Matrix  # of all the entries
    upper: Matrix
    Q: Stack
    A: Stack
    verdict: Indices
