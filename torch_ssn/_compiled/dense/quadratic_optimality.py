"""The test of a quadratic program's point."""

from __future__ import annotations

import math

from ..arrays import Matrix
from ..jit import routine
from ..products import dot, dot_of_squares
from .active_set import (
    ORDER,
    Subproblem,
)
from .quadratic_item import Program, find_dual_residual
from .rounds import (
    CANCELLED,
    EPS,
    MARGIN,
    NOISE,
    TINY,
)
from .working_set import (
    Entries,
)


@routine
def round_off(A: Matrix, q: Program, e: Entries, p: Subproblem) -> None:
    """Make exact what is exact in the solution. The test compares each error with its own terms,
    so it would refuse a row or column whose terms are nothing but rounding."""
    m, n = A.shape
    is_changed = False
    for a in range(p.counts[ORDER]):
        place = p.active[a]
        j = e.members[place]
        if abs(e.w[j]) * q.norms[j] * q.norms[j] <= e.slack[j]:
            e.w[j] = p.w[place] = 0.0
    for j in range(m):
        is_at_zero = (e.left[j] == 0 or e.right[j] == 0) and abs(e.gradient[j]) <= 100 * e.slack[j]
        if is_at_zero and math.sqrt(dot_of_squares(A[j], q.x, n)) <= 100 * e.slack[j]:
            for i in range(n):
                if A[j, i] != 0 and q.x[i] != 0:
                    q.x[i] = 0.0
                    is_changed = True
    for j in range(m, len(e.place)):
        x = min(max(q.x[j - m], e.left[j]), e.right[j])
        if e.w[j] != 0:
            x = e.right[j] if e.w[j] > 0 else e.left[j]
        is_changed |= x != q.x[j - m]
        q.x[j - m] = x
        e.gradient[j] = -x
    if is_changed:
        for j in range(m):
            e.gradient[j] = -dot(A[j], q.x, n)


@routine
def residual_and_objective(
    A: Matrix, tol: float, q: Program, e: Entries, p: Subproblem
) -> tuple[float, float]:
    """An upper bound on the residual of the solver's stopping test, and the objective."""
    m, n = A.shape
    cancelled = max(CANCELLED, min(NOISE / tol, 1.0))
    objective = 0.5 * find_dual_residual(A, q, e) + dot(q.c, q.x, n)
    residual = EPS
    gap = terms = sizes = 0.0
    for j in range(m):
        z = -e.gradient[j]
        sizes += abs(z)
        error = max(z - e.right[j], e.left[j] - z)
        if e.w[j] != 0:
            error = abs(z - (e.right[j] if e.w[j] > 0 else e.left[j]))
            terms += abs(e.w[j] * z)
        if error > 0:
            size = math.sqrt(dot_of_squares(A[j], q.x, n))
            sizes += size
            residual = max(residual, error / (cancelled * size + TINY))
            gap += abs(e.w[j]) * error if error > MARGIN * NOISE * size else 0.0
    for i in range(n):
        error = abs(q.dual_residual[i])
        if len(e.place) > m:
            side = e.left[m + i] if q.dual_residual[i] > 0 else e.right[m + i]
            if e.w[m + i] != 0 and q.x[i] == side:  # an active bound takes up all of it
                e.w[m + i] = p.w[e.place[m + i]] = -q.dual_residual[i]
                error = 0.0
            q.dual_residual[i] += e.w[m + i]
        size = math.sqrt(q.squares[i]) + abs(q.c[i])
        sizes += size
        residual = max(residual, error / (cancelled * size + TINY))
        gap += abs(q.x[i]) * error
        terms += abs(q.x[i] * q.c[i])
    gap /= abs(objective) + cancelled * terms + TINY * TINY
    is_finite = sizes + gap + abs(objective) < math.inf
    return max(residual, gap) if is_finite else math.inf, objective
