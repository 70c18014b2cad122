"""Convex quadratic programs, by the active-set method on their duals.

With Q + diag(δ) = UᵀU, the multipliers w of the rows and bounds aᵢ solve a problem whose H has the
columns U⁻ᵀaᵢ, and whose slopes are the sides. δ is 0 if Q is definite. Otherwise each round is a
proximal step from the last x, so δ leaves no bias.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..arrays import Indices, Matrix, Vector
from ..jit import kernel, routine
from ..lanes import LANES, load, store, zeros
from ..products import BLOCK, add_terms, copy, dot, dot_of_squares, fill, set_sum
from ..workspace import is_short, new_matrix, new_vector, padded
from .active_set import (
    CHANGES,
    EXHAUSTED,
    ORDER,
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
    factorise,
    forward_substitute,
    forward_substitute_columns,
    pack_root,
)
from .records import ABANDONED, ACCEPTED, UNFINISHED, Answers, Factors, QuadraticData, Request
from .rounds import (
    CANCELLED,
    CHANGES_PER_ENTRY,
    EPS,
    LOOSEST,
    MARGIN,
    MOST_STALLS,
    NOISE,
    TINY,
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
_DEFINITE = 1e-8  # the least pivot of Q, over its diagonal entry, at which δ is 0
# δ over the diagonal. It is within the slack of the check of convexity, so no Q passes here that
# fails there. A smaller one would need fewer rounds, but take more digits from H.
_PROXIMAL = 1e-6


class _Program(NamedTuple):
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
def _new_program(scratch: Vector, n: int, count: int, capacity: int, shares_gram: int) -> _Program:
    Q = new_matrix(scratch, n + BLOCK, n)
    root = new_matrix(scratch, n + BLOCK, n)
    columns = new_matrix(scratch, n + BLOCK, capacity)
    shared = new_matrix(scratch, shares_gram * (n + BLOCK), count)
    gram = new_matrix(scratch, shares_gram * (count + BLOCK), count)
    v = new_matrix(scratch, 8, n)
    norms = new_vector(scratch, count)
    return _Program(
        Q, root, columns, shared, gram, v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], norms
    )


@routine
def _factor(Q: Matrix, q: _Program) -> bool:
    """Whether Q is finite and semidefinite, and not 0."""
    n = len(Q)
    trace = 0.0
    for i in range(n):
        trace += Q[i, i]
        for j in range(i + 1):
            q.Q[i, j] = q.Q[j, i] = 0.5 * (Q[i, j] + Q[j, i])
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
def _measure_rows(A: Matrix, q: _Program, e: Entries) -> None:
    m, n = A.shape
    for i in range(n):
        q.step[i] = 1 / q.units[i]
    for j in range(len(e.place)):
        q.norms[j] = math.sqrt(dot_of_squares(A[j], q.step, n)) if j < m else q.step[j - m]
        e.scale[j] = 1 / q.norms[j] if q.norms[j] > 0 else 1.0


@routine
def _read_sides(data: QuadraticData, item: int, e: Entries) -> bool:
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
def _has_negligible_row(A: Matrix, share: float, q: _Program, e: Entries) -> bool:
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
def _find_dual_residual(A: Matrix, q: _Program, e: Entries) -> float:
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
def _read_start(A: Matrix, request: Request, item: int, q: _Program, e: Entries) -> None:
    m, n = A.shape
    read_row(q.x, request.start_x, item, n)
    read_row(e.w, request.start_y, item, m)
    for j in range(m):
        e.w[j] = -e.w[j]
    fill(e.w[m:], len(e.place) - m, 0.0)
    if len(e.place) > m and len(request.start_x):  # a start has no multipliers for the bounds
        _find_dual_residual(A, q, e)
        for i in range(n):
            w = -q.dual_residual[i]
            if q.x[i] >= e.right[m + i] if w > 0 else q.x[i] <= e.left[m + i]:
                e.w[m + i] = w
    if q.delta[0] == 0 or not dot(q.x, q.x, n) < math.inf:  # only a proximal step starts from x
        fill(q.x, n, 0.0)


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
def _extend(A: Matrix, first: int, q: _Program, e: Entries, p: Subproblem) -> None:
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
def _price(A: Matrix, slack_factor: float, q: _Program, e: Entries) -> None:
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


@routine
def _step(
    n: int, may_be_stale: bool, q: _Program, e: Entries, p: Subproblem, control: Indices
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


@routine
def _round_off(A: Matrix, q: _Program, e: Entries, p: Subproblem) -> None:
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
def _test(A: Matrix, tol: float, q: _Program, e: Entries, p: Subproblem) -> tuple[float, float]:
    """An upper bound on the residual of the solver's stopping test, and the objective."""
    m, n = A.shape
    cancelled = max(CANCELLED, min(NOISE / tol, 1.0))
    objective = 0.5 * _find_dual_residual(A, q, e) + dot(q.c, q.x, n)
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


@routine
def _solve(
    A: Matrix,
    request: Request,
    answers: Answers,
    item: int,
    q: _Program,
    e: Entries,
    p: Subproblem,
    control: Indices,
) -> int:
    m, n = A.shape
    tol = min(request.tol, LOOSEST)
    _read_start(A, request, item, q, e)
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
            _find_dual_residual(A, q, e)
            for j in range(m, len(e.place)):
                q.dual_residual[j - m] += e.w[j]
        _price(A, slack_factor, q, e)
        first = p.counts[SIZE]
        if ending == STALE:
            pass  # x is no minimiser yet, so its violations say nothing
        elif ending != UNBOUNDED and admit_violators(e, p):
            _extend(A, first, q, e, p)
        else:
            _round_off(A, q, e, p)
            residual, answers.objective[item] = _test(A, tol, q, e, p)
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
    data: QuadraticData,
    request: Request,
    answers: Answers,
    kept: Factors,
    grain: int,
    control: Indices,
    scratch: Vector,
) -> int:
    """Returns how many items this thread has accepted."""
    _, m, n = data.A.shape
    count = m + n if len(data.lower_bound) else m
    capacity = capacity_for(count, request.most_active)
    q = _new_program(scratch, n, count, capacity, data.shares_gram)
    e = new_entries(scratch, count, capacity)
    p = new_subproblem(scratch, capacity, request.most_active)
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
            is_convex = _factor(data.Q[own(item, len(data.Q))], q)
            if is_convex and len(kept.roots):
                root = kept.roots[own(item, len(data.Q))]
                copy(root, q.delta, n)
                pack_root(root[n:], q.root, n)
        if is_convex and (is_first or len(data.Q) > 1 or len(data.A) > 1):
            _measure_rows(A, q, e)
            if data.shares_gram:
                for j in range(count):
                    e.place[j] = j
                _form_gram(A, q.root, e.place, 0, count, q.shared_columns, q.shared_gram)
        is_first = False
        read_row(q.c, data.c, item, n)
        p.counts[CHANGES] = 0
        verdict = ABANDONED
        is_valid = is_convex and _read_sides(data, item, e)
        if is_valid and not _has_negligible_row(A, data.negligible, q, e):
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
