"""Convex quadratic programs, by the active-set method on their duals.

With Q + diag(δ) = UᵀU, the multipliers w of the rows and bounds aᵢ solve a problem whose H has the
columns U⁻ᵀaᵢ, and whose slopes are the sides. δ is 0 if Q is definite. Otherwise each round is a
proximal step from the last x, so δ leaves no bias.
"""

from __future__ import annotations

import math

from ..arrays import Indices, Matrix, Vector
from ..jit import inlined, kernel, routine
from ..lanes import LANES, load, store, zeros
from ..products import BLOCK, copy, dot, dot_of_squares, fill
from ..references import reference
from ..workspace import is_short, padded
from .active_set import (
    CHANGES,
    EXHAUSTED,
    SIZE,
    STALE,
    UNBOUNDED,
    Subproblem,
    minimise,
    new_subproblem,
    take_up,
)
from .cholesky import (
    back_substitute,
    forward_substitute,
    forward_substitute_columns,
    pack_root,
)
from .quadratic_item import (
    Program,
    factor_Q,
    find_dual_residual,
    has_negligible_row,
    measure_rows,
    new_program,
    read_sides,
    read_start,
)
from .quadratic_optimality import residual_and_objective, round_off
from .records import ABANDONED, ACCEPTED, UNFINISHED, Answers, Factors, QuadraticData, Request
from .rounds import (
    CHANGES_PER_ENTRY,
    EPS,
    LOOSEST,
    MARGIN,
    MOST_STALLS,
    NOISE,
    next_item,
    own,
    read_row,
)
from .working_set import (
    Entries,
    admit_violators,
    capacity_for,
    extend_gram,
    gather,
    is_crowded,
    keep_factor,
    new_entries,
    pick_gram,
    restart,
    scatter,
)

_EXACT = 1e-8  # a residual that needs no refinement: errors of 1e-12 beside the terms


@routine
def _form_gram(
    A: Matrix, root: Matrix, members: Indices, first: int, size: int, columns: Matrix, gram: Matrix
) -> None:
    m, n = A.shape
    for i in range(n):
        for place in range(first, size):
            j = members[place]
            columns[i, place] = A[j, i] if j < m else 1.0 * (j - m == i)
        store(columns, (i, size), zeros())
    for i in range(n, n + BLOCK):
        fill(columns[i][first:], size - first, 0.0)
    forward_substitute_columns(root, n, columns, first, size)
    extend_gram(gram, columns, n, first, size)


@routine
def _extend(A: Matrix, first: int, q: Program, e: Entries, p: Subproblem) -> None:
    """Form H for the members from `first` on."""
    size = p.counts[SIZE]
    if len(q.shared_gram):
        for i in range(A.shape[1]):
            for place in range(first, size):
                q.columns[i, place] = q.shared_columns[i, e.members[place]]
            store(q.columns, (i, size), zeros())
        pick_gram(p.gram, q.shared_gram, e.members, first, size)
    else:
        _form_gram(A, q.root, e.members, first, size, q.columns, p.gram)
    take_up(p, first)
    scatter(e, p)


@routine
def _price(A: Matrix, slack_factor: float, q: Program, e: Entries) -> None:
    m, n = A.shape
    size = math.sqrt(dot_of_squares(q.units, q.x, n))
    least_cost = math.inf
    for i in range(n):
        if q.c[i] != 0:
            least_cost = min(least_cost, abs(q.c[i]) / q.units[i])
    if size <= NOISE * least_cost < math.inf:  # the multipliers cancel c, as at the apex of a cone
        fill(q.x, n, 0.0)
    noise = slack_factor * 8 * EPS * size
    for j in range(len(e.place)):
        e.gradient[j] = -(dot(A[j], q.x, n) if j < m else q.x[j - m])
        e.slack[j] = noise * q.norms[j]


@inlined
def _step(
    n: int, may_be_stale: bool, q: Program, e: Entries, p: Subproblem, control: Indices
) -> int:
    """Minimise on the working set. x moves by −(UᵀU)⁻¹(dual_residual + Σ Δwᵢaᵢ)."""
    size = p.counts[SIZE]
    gather(e, p)
    fill(q.half_step, n, 0.0)
    if dot(q.dual_residual, q.dual_residual, n) != 0:
        forward_substitute(q.root, n, q.dual_residual, q.half_step)
        for place in range(0, size, LANES):
            lanes = load(p.gradient, place)
            for i in range(n):
                lanes += q.half_step[i] * load(q.columns, (i, place))
            store(p.gradient, place, lanes)
    ending = minimise(p, may_be_stale, CHANGES_PER_ENTRY * (len(p.factor) + 1), control)
    scatter(e, p)
    for i in range(n):
        q.half_step[i] += dot(q.columns[i], p.moved, padded(size))
    back_substitute(q.root, n, q.half_step, q.step)
    fill(q.dual_residual, n, 0.0)
    for i in range(n):
        q.x[i] -= q.step[i]
        q.dual_residual[i] = q.delta[i] * q.step[i]
    return ending


@inlined
def _solve(
    A: Matrix,
    request: Request,
    answers: Answers,
    item: int,
    q: Program,
    e: Entries,
    p: Subproblem,
    control: Indices,
) -> int:
    m, n = A.shape
    tol = min(request.tol, LOOSEST)
    read_start(A, request, item, q, e)
    ending = STALE  # stands for "not minimised yet"
    may_be_stale = len(request.start_x) > 0
    needs_restart = True
    least = math.inf
    slack_factor = 1.0
    stalls = changes = 0
    while True:
        if needs_restart:
            restart(e, p)
            _extend(A, 0, q, e, p)
            find_dual_residual(A, q, e)
            for j in range(m, len(e.place)):
                q.dual_residual[j - m] += e.w[j]
        _price(A, slack_factor, q, e)
        first = p.counts[SIZE]
        if ending == STALE:
            pass  # x is no minimiser yet, so its violations say nothing
        elif ending != UNBOUNDED and admit_violators(e, p):
            _extend(A, first, q, e, p)
        else:
            round_off(A, q, e, p)
            residual, answers.objective[item] = residual_and_objective(A, tol, q, e, p)
            answers.residual[item] = residual
            is_stalled = p.counts[CHANGES] == changes and not residual < 0.7 * least
            if residual <= MARGIN * tol and (residual <= _EXACT or is_stalled):
                return ACCEPTED
            stalls += is_stalled or ending == UNBOUNDED
            if stalls > MOST_STALLS or residual == math.inf:
                return ABANDONED
            least = residual if p.counts[CHANGES] > changes else min(least, residual)
            slack_factor = max(0.25 * slack_factor, 0.05)
            if ending == UNBOUNDED and admit_violators(e, p):
                _extend(A, first, q, e, p)

        if answers.rounds[item] == request.most_rounds:
            break
        answers.rounds[item] += 1
        changes = p.counts[CHANGES]
        ending = _step(n, may_be_stale, q, e, p, control)
        if ending == EXHAUSTED:
            break
        if ending == STALE:
            fill(e.w, len(e.place), 0.0)
            fill(q.x, n, 0.0)
        may_be_stale = False
        needs_restart = ending == STALE or is_crowded(e, p)
    return UNFINISHED


@kernel
def solve_quadratic(
    given_data: QuadraticData,
    given_request: Request,
    given_answers: Answers,
    given_kept: Factors,
    grain: int,
    control: Indices,
    scratch: Vector,
) -> int:
    """Returns how many items this thread has accepted."""
    data = reference(given_data)
    request = reference(given_request)
    answers = reference(given_answers)
    kept = reference(given_kept)
    _, m, n = data.A.shape
    count = m + n if len(data.lower_bound) else m
    capacity = capacity_for(count, request.most_active)
    q = reference(new_program(scratch, n, count, capacity, data.shares_gram))
    e = reference(new_entries(scratch, count, capacity))
    p = reference(new_subproblem(scratch, capacity, request.most_active))
    if is_short(scratch):
        return 0
    for i in range(n + BLOCK):
        fill(q.Q[i], n, 0.0)
    accepted = 0
    is_first = True
    is_convex = False
    item = -1
    while True:
        item = next_item(item, len(answers.x), grain, control)
        if item < 0:
            break
        A = data.A[own(item, len(data.A))]
        if is_first or len(data.Q) > 1:
            is_convex = factor_Q(data.Q[own(item, len(data.Q))], q)
            if is_convex and len(kept.roots):
                root = kept.roots[own(item, len(data.Q))]
                copy(root, q.delta, n)
                pack_root(root[n:], q.root, n)
        if is_convex and (is_first or len(data.Q) > 1 or len(data.A) > 1):
            measure_rows(A, q, e)
            if data.shares_gram:
                for j in range(count):
                    e.place[j] = j
                _form_gram(A, q.root, e.place, 0, count, q.shared_columns, q.shared_gram)
        is_first = False
        read_row(q.c, data.c, item, n)
        p.counts[CHANGES] = 0
        verdict = ABANDONED
        is_valid = is_convex and read_sides(data, item, e)
        if is_valid and not has_negligible_row(A, data.negligible, q, e):
            verdict = _solve(A, request, answers, item, q, e, p, control)
        answers.verdict[item] = verdict
        copy(answers.x[item], q.x, n)
        for j in range(m):
            z = min(max(-e.gradient[j], e.left[j]), e.right[j])
            answers.z[item, j] = e.right[j] if e.w[j] > 0 else e.left[j] if e.w[j] < 0 else z
            answers.y[item, j] = -e.w[j]
        if verdict == ACCEPTED:
            accepted += 1
            keep_factor(kept, item, e, p, control)
    return accepted
