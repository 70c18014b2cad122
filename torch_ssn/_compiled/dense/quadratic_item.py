"""One quadratic program in a workspace: its factored Q, its sides and its start."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..arrays import Matrix, Vector
from ..jit import routine
from ..products import BLOCK, add_terms, copy, dot, dot_of_squares, fill, set_sum
from ..workspace import new_matrix, new_vector, padded
from .cholesky import (
    factorise,
)
from .records import QuadraticData, Request
from .rounds import (
    read_row,
)
from .working_set import (
    Entries,
)

_DEFINITE = 1e-8  # the least pivot of Q, over its diagonal entry, at which δ is 0
# δ over the diagonal. It is within the slack of the check of convexity, so no Q passes here that
# fails there. A smaller one would need fewer rounds, but take more digits from H.
_PROXIMAL = 1e-6


class Program(NamedTuple):
    """One item, beside its `Entries`, whose gradient is −Ax followed by −x."""

    Q: Matrix  # the symmetric part
    root: Matrix  # U
    columns: Matrix  # U⁻ᵀaᵢ, of the members
    shared_columns: Matrix  # of all the entries, if the batch shares them
    shared_gram: Matrix
    delta: Vector
    units: Vector  # √(Qᵢᵢ + δᵢ)
    c: Vector
    x: Vector
    dual_residual: Vector  # Qx + c + Σ wᵢaᵢ
    squares: Vector  # the sums of its squared terms
    half_step: Vector  # minus U times the step
    step: Vector
    norms: Vector  # by entry: of aᵢ/units


@routine
def new_program(scratch: Vector, n: int, count: int, capacity: int, shares_gram: int) -> Program:
    Q = new_matrix(scratch, n + BLOCK, n)
    root = new_matrix(scratch, n + BLOCK, n)
    columns = new_matrix(scratch, n + BLOCK, capacity)
    shared = new_matrix(scratch, shares_gram * (n + BLOCK), count)
    gram = new_matrix(scratch, shares_gram * (count + BLOCK), count)
    v = new_matrix(scratch, 8, n)
    norms = new_vector(scratch, count)
    return Program(
        Q, root, columns, shared, gram, v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], norms
    )


@routine
def factor_Q(Q: Matrix, q: Program) -> bool:
    """Whether Q is finite and semidefinite, and not 0."""
    n = len(Q)
    trace = 0.0
    for i in range(n):
        trace += Q[i, i]
        copy(q.Q[i], Q[i], n)  # in the order of memory
        for j in range(i):
            q.Q[i, j] = q.Q[j, i] = 0.5 * (Q[i, j] + q.Q[j, i])
    fill(q.delta, n, 0.0)
    if not factorise(q.root, q.Q, q.delta, n, _DEFINITE):
        for i in range(n):
            is_linear = dot(q.Q[i], q.Q[i], n) == 0
            q.delta[i] = _PROXIMAL * (trace / n if is_linear else Q[i, i])
        if not factorise(q.root, q.Q, q.delta, n, 0.1 * _PROXIMAL):
            return False
    for i in range(n):
        q.units[i] = math.sqrt(Q[i, i] + q.delta[i])
    return True


@routine
def measure_rows(A: Matrix, q: Program, e: Entries) -> None:
    m, n = A.shape
    for i in range(n):
        q.step[i] = 1 / q.units[i]
    for j in range(len(e.place)):
        q.norms[j] = math.sqrt(dot_of_squares(A[j], q.step, n)) if j < m else q.step[j - m]
        e.scale[j] = 1 / q.norms[j] if q.norms[j] > 0 else 1.0


@routine
def read_sides(data: QuadraticData, item: int, e: Entries) -> bool:
    """Whether each pair has room between them."""
    _, m, n = data.A.shape
    read_row(e.left, data.lower, item, m)
    read_row(e.right, data.upper, item, m)
    if len(e.place) > m:
        read_row(e.left[m:], data.lower_bound, item, n)
        read_row(e.right[m:], data.upper_bound, item, n)
    is_valid = True
    for j in range(len(e.place)):
        is_valid &= e.right[j] - e.left[j] >= 0
    return is_valid


@routine
def has_negligible_row(A: Matrix, share: float, q: Program, e: Entries) -> bool:
    """One that may be nothing but rounding errors, of which the general way warns."""
    m, n = A.shape
    shortest = math.inf
    for j in range(m):
        if (e.left[j] == 0 or e.right[j] == 0) and q.norms[j] > 0:
            shortest = min(shortest, dot(A[j], A[j], n))
    longest = 0.0
    for j in range(m if shortest < math.inf else 0):
        longest = max(longest, dot(A[j], A[j], n))
    return shortest < share * share * longest


@routine
def find_dual_residual(A: Matrix, q: Program, e: Entries) -> float:
    """Without the bounds' part. Returns xᵀQx."""
    m, n = A.shape
    fill(q.dual_residual, n, 0.0)
    fill(q.squares, n, 0.0)
    add_terms(q.dual_residual, q.squares, padded(n), q.Q, q.x, n)
    curvature = dot(q.dual_residual, q.x, n)
    set_sum(q.dual_residual, 1.0, q.dual_residual, 1.0, q.c, n)
    add_terms(q.dual_residual, q.squares, n, A, e.w, m)
    return curvature


@routine
def read_start(A: Matrix, request: Request, item: int, q: Program, e: Entries) -> None:
    m, n = A.shape
    read_row(q.x, request.start_x, item, n)
    read_row(e.w, request.start_y, item, m)
    for j in range(m):
        e.w[j] = -e.w[j]
    fill(e.w[m:], len(e.place) - m, 0.0)
    if len(e.place) > m and len(request.start_x):  # a start has no multipliers for the bounds
        find_dual_residual(A, q, e)
        for i in range(n):
            w = -q.dual_residual[i]
            if q.x[i] >= e.right[m + i] if w > 0 else q.x[i] <= e.left[m + i]:
                e.w[m + i] = w
    if q.delta[0] == 0 or not dot(q.x, q.x, n) < math.inf:  # only a proximal step starts from x
        fill(q.x, n, 0.0)
