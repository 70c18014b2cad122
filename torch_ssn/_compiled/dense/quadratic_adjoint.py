"""The gradients of a quadratic program's solution, from the factors of Q and of its active rows.

With those rows in B, the adjoints solve Qu + Bᵀv = x̄ and Bu = ν̄. The factors are those of Q +
diag(δ), and iterative refinement removes the bias of δ.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..arrays import Indices, Matrix, Stack, Vector
from ..jit import kernel, routine
from ..products import copy, dot, fill, set_sum
from ..references import reference
from ..workspace import is_short, new_matrix
from .cholesky import back_substitute, forward_substitute, unpack_root
from .inverse_factor import solve, unpack_factor
from .records import (
    ACCEPTED,
    AMBIGUOUS,
    DIFFERENTIATED,
    NOT_STORED,
    POSITIVE,
    TIED,
    Answers,
    Cotangents,
    Factors,
    QuadraticGradients,
)
from .rounds import CONSISTENT, DEPENDENT, MOST_REFINEMENTS, REFINED, next_item, own, read_row


class _System(NamedTuple):
    root: Matrix
    factor: Matrix
    # By variable
    residual: Vector  # x̄ − Qu − Bᵀv
    u: Vector
    step: Vector
    half_step: Vector
    scratch: Vector
    # By place in the factor
    v: Vector
    rhs: Vector
    correction: Vector
    # By row
    cotangent: Vector  # ν̄


@routine
def _solve_with_Q(n: int, s: _System) -> float:
    """step = (UᵀU)⁻¹residual. Returns the square of its length in the norm of UᵀU."""
    fill(s.scratch, n, 0.0)
    copy(s.scratch, s.residual, n)
    forward_substitute(s.root, n, s.scratch, s.half_step)
    back_substitute(s.root, n, s.half_step, s.step)
    return dot(s.half_step, s.half_step, n)


@routine
def _row_times(A: Matrix, j: int, vector: Vector) -> float:
    m, n = A.shape
    return dot(A[j], vector, n) if j < m else vector[j - m]


@routine
def _solve_adjoint(A: Matrix, delta: Vector, active: Indices, order: int, s: _System) -> bool:
    """Returns whether the refinement converged, which it does not if x is not unique."""
    m, n = A.shape
    fill(s.u, n, 0.0)
    fill(s.v, order, 0.0)
    scale = 0.0
    for refinement in range(MOST_REFINEMENTS):
        if refinement == 0 or delta[0] > 0:
            _solve_with_Q(n, s)
        else:
            fill(s.step, n, 0.0)
        set_sum(s.step, 1.0, s.step, 1.0, s.u, n)
        for a in range(order):
            j = active[a]
            s.rhs[a] = _row_times(A, j, s.step) - (s.cotangent[j] if j < m else 0.0)
        size = solve(s.factor, order, s.rhs, s.correction)
        for a in range(order):
            j = active[a]
            s.v[a] += s.correction[a]
            if j < m:
                set_sum(s.residual, 1.0, s.residual, -s.correction[a], A[j], n)
            else:
                s.residual[j - m] -= s.correction[a]
        size = math.sqrt(size + _solve_with_Q(n, s))
        for i in range(n):
            s.u[i] += s.step[i]
            s.residual[i] = delta[i] * s.step[i]
        if refinement == 0:
            scale = size
        # δ inflates the norm of the first step by up to δ^−½, which the bound must make up for.
        if size <= (1e-3 if delta[0] > 0 else 1.0) * REFINED * scale or not size < math.inf:
            return size < math.inf
    return False


@routine
def _is_independent(A: Matrix, j: int, active: Indices, order: int, s: _System) -> bool:
    """Of the active entries. If not, `s.correction` combines those to entry j."""
    m, n = A.shape
    for i in range(n):
        s.residual[i] = A[j, i] if j < m else 1.0 * (i == j - m)
    diagonal = _solve_with_Q(n, s)
    for a in range(order):
        s.rhs[a] = _row_times(A, active[a], s.step)
    return diagonal - solve(s.factor, order, s.rhs, s.correction) > DEPENDENT * diagonal


@routine
def _has_doubtful_kink(A: Matrix, states: Indices, active: Indices, order: int, s: _System) -> bool:
    """Whether one of several tied entries is independent of the active ones.

    The factor lets it go. But the others may block that, or hold it through other multipliers.
    """
    ties = 0
    for j in range(len(states)):
        ties += states[j] == TIED
    for j in range(len(states) if ties > 1 else 0):  # noqa: SIM110  Numba has no generators
        if states[j] == TIED and _is_independent(A, j, active, order, s):
            return True
    return False


@routine
def _is_ambiguous(A: Matrix, j: int, active: Indices, order: int, s: _System) -> bool:
    """Whether the tied entry j depends on the active ones, so that other multipliers use it too,
    and the loss changes on the way to those."""
    m = A.shape[0]
    if _is_independent(A, j, active, order, s):
        return False
    change = s.cotangent[j] if j < m else 0.0
    length = 1.0
    largest = abs(change)
    for a in range(order):
        length += abs(s.correction[a])
        if active[a] < m:
            change -= s.correction[a] * s.cotangent[active[a]]
            largest = max(largest, abs(s.cotangent[active[a]]))
    return abs(change) > CONSISTENT * length * largest


@kernel
def differentiate_quadratic(
    rows: Stack,
    answers: Answers,
    kept: Factors,
    given: Cotangents,
    found: QuadraticGradients,
    grain: int,
    control: Indices,
    scratch: Vector,
) -> int:
    """Returns how many items this thread has differentiated without doubt."""
    _, m, n = rows.shape
    count = kept.states.shape[1]
    most = kept.active.shape[1]
    w = new_matrix(scratch, 9, max(m, n))
    root = new_matrix(scratch, n, n)
    system = _System(
        root, new_matrix(scratch, most, most), w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7], w[8]
    )
    s = reference(system)
    if is_short(scratch):
        return 0
    differentiated = 0
    unpacked = item = -1
    while True:
        item = next_item(item, len(answers.x), grain, control)
        if item < 0:
            break
        if answers.verdict[item] != ACCEPTED or kept.starts[item] == NOT_STORED:
            continue
        A = rows[own(item, len(rows))]
        x = answers.x[item]
        active = kept.active[item]
        order = kept.orders[item]
        if unpacked != own(item, len(kept.roots)):
            unpacked = own(item, len(kept.roots))
            unpack_root(root, kept.roots[unpacked][n:], n)
        unpack_factor(s.factor, kept.pool[kept.starts[item] :], order)
        if _has_doubtful_kink(A, kept.states[item], active, order, s):
            continue  # the general way searches for a piece
        read_row(s.residual, given.x, item, n)
        read_row(s.cotangent, given.multipliers, item, m)
        is_finite = dot(s.cotangent, s.cotangent, m) < math.inf
        if not (is_finite and _solve_adjoint(A, kept.roots[unpacked], active, order, s)):
            continue
        found.verdict[item] = DIFFERENTIATED
        for j in range(count if len(given.multipliers) else 0):
            if kept.states[item, j] == TIED and _is_ambiguous(A, j, active, order, s):
                found.verdict[item] = AMBIGUOUS
                break
        differentiated += found.verdict[item] == DIFFERENTIATED

        # The objective's own gradient is that of the Lagrangian, by the envelope theorem.
        omega = given.objective[item] if len(given.objective) else 0.0
        for j in range(count):
            found.lower[item, j] = found.upper[item, j] = 0.0
        for a in range(order):
            j = active[a]
            sides = found.upper if kept.states[item, j] == POSITIVE else found.lower
            sides[item, j] = s.v[a] - omega * kept.multipliers[item, a]
            if j >= m:
                s.u[j - m] = 0.0
        copy(found.adjoint[item], s.u, n)
        set_sum(found.c[item], omega, x, -1.0, s.u, n)
        for j in range(m if len(found.A) else 0):
            in_side = found.lower[item, j] + found.upper[item, j]
            set_sum(found.A[item, j], answers.y[item, j], s.u, -in_side, x, n)
        set_sum(s.step, 0.25 * omega, x, -0.5, s.u, n)
        for i in range(n if len(found.Q) else 0):
            set_sum(found.Q[item, i], s.step[i], x, x[i], s.step, n)
    return differentiated
