"""The gradients of a least-squares solution, from the factor of its active columns.

On those, Hx = AᵀWb − c − slopes with H = AᵀWA + diag(ridge). With ν = W(Ax − b), the adjoint u
solves Hu = x̄ + AᵀWν̄, and each gradient is a product of x, ν and u. The columns are centred if
there is an intercept, which is then one more variable, orthogonal to the others.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..arrays import Indices, Matrix, Vector
from ..jit import kernel, routine
from ..products import copy, dot, fill, set_sum
from ..references import reference
from ..workspace import is_short, new_matrix
from .inverse_factor import solve, unpack_factor
from .records import (
    ACCEPTED,
    AMBIGUOUS,
    DIFFERENTIATED,
    NOT_STORED,
    TIED,
    Answers,
    Cotangents,
    Factors,
    LeastSquaresData,
    LeastSquaresGradients,
)
from .rounds import CONSISTENT, DEPENDENT, MOST_REFINEMENTS, REFINED, next_item, own, read_row


class _System(NamedTuple):
    factor: Matrix
    columns: Matrix  # the active ones, as rows
    # By row of A
    weights: Vector
    misfit: Vector  # ν̄ − Au
    weighted: Vector  # W times that
    # By column of A
    ridge: Vector
    cotangent: Vector  # x̄
    # By place in the factor
    rhs: Vector
    correction: Vector


@routine
def _solve_adjoint(A: Matrix, active: Indices, order: int, s: _System, u: Vector) -> bool:
    """By iterative refinement against A itself. Returns whether that converged."""
    m = len(A)
    for t in range(m):
        for a in range(order):
            s.columns[a, t] = A[t, active[a]]
    scale = 0.0
    for refinement in range(MOST_REFINEMENTS):
        for t in range(m):
            s.weighted[t] = s.weights[t] * s.misfit[t]
        for a in range(order):
            j = active[a]
            s.rhs[a] = s.cotangent[j] + dot(s.columns[a], s.weighted, m) - s.ridge[j] * u[j]
        size = math.sqrt(solve(s.factor, order, s.rhs, s.correction))  # in the norm of H
        for a in range(order):
            u[active[a]] += s.correction[a]
            set_sum(s.misfit, 1.0, s.misfit, -s.correction[a], s.columns[a], m)
        if refinement == 0:
            scale = size
        if size <= REFINED * scale or not size < math.inf:
            return size < math.inf
    return False


@routine
def _is_ambiguous(A: Matrix, j: int, active: Indices, order: int, s: _System) -> bool:
    """Whether the tied column j depends on the active ones, so that other solutions use it too,
    and the loss changes on the way to those."""
    diagonal = s.ridge[j]
    for t in range(len(A)):
        s.weighted[t] = s.weights[t] * A[t, j]
        diagonal += s.weighted[t] * A[t, j]
    for a in range(order):
        s.rhs[a] = dot(s.columns[a], s.weighted, len(A))
    if diagonal - solve(s.factor, order, s.rhs, s.correction) > DEPENDENT * diagonal:
        return False
    change = s.cotangent[j]
    length = 1.0
    largest = abs(change)
    for a in range(order):
        change -= s.correction[a] * s.cotangent[active[a]]
        length += abs(s.correction[a])
        largest = max(largest, abs(s.cotangent[active[a]]))
    return abs(change) > CONSISTENT * length * largest


@kernel
def differentiate_least_squares(
    data: LeastSquaresData,
    answers: Answers,
    kept: Factors,
    given: Cotangents,
    found: LeastSquaresGradients,
    grain: int,
    control: Indices,
    scratch: Vector,
) -> int:
    """Returns how many items this thread has differentiated without doubt."""
    _, m, n = data.A.shape
    most = kept.active.shape[1]
    r = new_matrix(scratch, 4, m)
    c = new_matrix(scratch, 5, n)
    system = _System(
        new_matrix(scratch, most, most),
        new_matrix(scratch, most, m),
        r[0],
        r[1],
        r[2],
        c[0],
        c[1],
        c[2],
        c[3],
    )
    row_weights = r[3]
    penalty_weights = c[4]
    s = reference(system)
    if is_short(scratch):
        return 0
    differentiated = 0
    item = -1
    while True:
        item = next_item(item, len(answers.x), grain, control)
        if item < 0:
            break
        if answers.verdict[item] != ACCEPTED or kept.starts[item] == NOT_STORED:
            continue
        A = data.A[own(item, len(data.A))]
        x = answers.x[item]
        u = found.adjoint[item]
        active = kept.active[item]
        order = kept.orders[item]
        unpack_factor(s.factor, kept.pool[kept.starts[item] :], order)
        loss_factor = data.loss_factor[own(item, len(data.loss_factor)), 0]
        read_row(row_weights, data.row_weights, item, m)
        set_sum(s.weights, loss_factor, row_weights, 0.0, row_weights, m)
        read_row(s.ridge, data.ridge, item, n)
        read_row(s.cotangent, given.x, item, n)
        read_row(s.misfit, given.multipliers, item, m)
        fill(penalty_weights, n, 0.0)
        copy(u, penalty_weights, n)
        if len(data.A_mean):
            cotangent = given.intercept[item] if len(given.intercept) else 0.0
            mean = data.A_mean[own(item, len(data.A_mean))]
            set_sum(s.cotangent, 1.0, s.cotangent, -cotangent, mean, n)
            total = 0.0
            for t in range(m):
                total += s.weights[t]
            intercept_adjoint = (cotangent + dot(s.weights, s.misfit, m)) / total
            for t in range(m):
                s.misfit[t] -= intercept_adjoint
        if not (
            dot(s.cotangent, s.cotangent, n) < math.inf and _solve_adjoint(A, active, order, s, u)
        ):
            continue
        found.verdict[item] = DIFFERENTIATED
        for j in range(n):
            if kept.states[item, j] == TIED and _is_ambiguous(A, j, active, order, s):
                found.verdict[item] = AMBIGUOUS
                break
        differentiated += found.verdict[item] == DIFFERENTIATED

        # The objective's own gradient is that at a fixed x, by the envelope theorem.
        omega = given.objective[item] if len(given.objective) else 0.0
        read_row(s.weighted, data.b, item, m)
        in_loss_factor = in_ridge = in_lam = 0.0
        for t in range(m):
            y = answers.y[item, t]
            error = answers.z[item, t] - s.weighted[t]
            in_weight = error * (s.misfit[t] + 0.5 * omega * error)
            in_loss_factor += in_weight * row_weights[t]
            found.b[item, t] = omega * y - s.weights[t] * s.misfit[t]
            if len(found.row_weights):
                found.row_weights[item, t] = in_weight * loss_factor
            if len(found.A):
                set_sum(found.A[item, t], y, u, -found.b[item, t], x, n)
        lam = data.lam[own(item, len(data.lam)), 0]
        if len(found.weights):
            copy(found.weights[item], penalty_weights, n)
        read_row(penalty_weights, data.right_weights, item, n)
        for a in range(order):
            j = active[a]
            if x[j] != 0:
                in_slope = (omega * x[j] - u[j]) * (1.0 if x[j] > 0 else -1.0)
                in_lam += in_slope * penalty_weights[j]
                in_ridge += (0.5 * omega * x[j] - u[j]) * x[j]
                if len(found.weights):
                    found.weights[item, j] = in_slope * lam
        found.scalars[0, item] = in_loss_factor
        found.scalars[1, item] = in_ridge
        found.scalars[2, item] = in_lam
    return differentiated
