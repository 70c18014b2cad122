"""Weighted least squares with a kink at 0 in each entry: Lasso, elastic net, non-negative fits.

A round prices all the columns at the present x, adds the worst violators to the working set, and
minimises on that. Its gradient comes from the data, so each round also refines the last one's x.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..arrays import Indices, Matrix, Stack, Vector
from ..jit import inlined, kernel, routine
from ..lanes import LANES, store, zeros
from ..products import add_terms, copy, dot, fill, set_sum
from ..references import reference
from ..workspace import is_short, new_matrix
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
from .records import ABANDONED, ACCEPTED, UNFINISHED, Answers, Factors, LeastSquaresData, Request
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

_EXACT = 1e-9  # a residual that needs no refinement
_SLACK = 1e-11  # times its slope, the violation at which an entry joins


class _Fit(NamedTuple):
    """One item, beside its `Entries`."""

    columns: Matrix  # of the members, times `root_weights`
    # By row
    b: Vector
    weights: Vector
    root_weights: Vector
    z: Vector  # Ax
    multipliers: Vector  # weights · (Ax − b)
    # By column
    c: Vector
    ridge: Vector
    norms: Vector  # under the weights
    slopes: Vector  # the lesser of the two, in size; 0 if both are infinite
    squares: Vector  # the sums of the squared terms of the gradient
    gradient_at_0: Vector


@routine
def _new_fit(scratch: Vector, m: int, n: int, capacity: int) -> _Fit:
    r = new_matrix(scratch, 5, m)
    c = new_matrix(scratch, 6, n)
    columns = new_matrix(scratch, m if capacity else 0, capacity)
    return _Fit(columns, r[0], r[1], r[2], r[3], r[4], c[0], c[1], c[2], c[3], c[4], c[5])


@routine
def _read(data: LeastSquaresData, item: int, is_first: bool, f: _Fit, e: Entries) -> bool:
    """Whether the penalties and weights are valid. NaN or inf in A or b fails the test instead."""
    count, m, n = data.A.shape
    is_valid = True
    if is_first or max(count, len(data.row_weights), len(data.loss_factor)) > 1:
        read_row(f.weights, data.row_weights, item, m)
        factor = data.loss_factor[own(item, len(data.loss_factor)), 0]
        for t in range(m):
            is_valid &= f.weights[t] >= 0 and factor >= 0
            f.weights[t] *= factor
            f.root_weights[t] = math.sqrt(f.weights[t])
        if len(data.gram):
            for j in range(n):
                f.norms[j] = data.gram[own(item, len(data.gram)), j, j]
        else:
            fill(f.norms, n, 0.0)
            fill(f.squares, n, 0.0)
            add_terms(f.squares, f.norms, n, data.A[own(item, count)], f.root_weights, m)
        for j in range(n):
            f.norms[j] = math.sqrt(f.norms[j])
            e.scale[j] = 1 / f.norms[j] if f.norms[j] > 0 else 1.0
    read_row(f.b, data.b, item, m)
    read_row(f.c, data.c, item, n)
    read_row(f.ridge, data.ridge, item, n)
    read_row(e.left, data.left_weights, item, n)
    read_row(e.right, data.right_weights, item, n)
    lam = data.lam[own(item, len(data.lam)), 0]
    for j in range(n):
        left = e.left[j]
        right = e.right[j]
        is_valid &= (left >= 0) & (right >= 0) & (f.ridge[j] >= 0) & (f.ridge[j] < math.inf)
        left = lam * left if left < math.inf else left
        right = lam * right if right < math.inf else right
        e.left[j] = -left
        e.right[j] = right
        f.slopes[j] = min(left, right) if min(left, right) < math.inf else 0.0
    return is_valid and 0 <= lam < math.inf


@routine
def _extend(
    A: Matrix, gram: Stack, item: int, first: int, f: _Fit, e: Entries, p: Subproblem
) -> None:
    """Form H for the members from `first` on."""
    size = p.counts[SIZE]
    if len(gram):
        pick_gram(p.gram, gram[own(item, len(gram))], e.members, first, size)
    else:
        for t in range(len(A)):
            for i in range(first, size):
                f.columns[t, i] = f.root_weights[t] * A[t, e.members[i]]
            store(f.columns, (t, size), zeros())
        extend_gram(p.gram, f.columns, len(A), first, size)
    for i in range(first, size):
        p.gram[i, i] += f.ridge[e.members[i]]
    take_up(p, first)
    scatter(e, p)


@routine
def _price_by_data(A: Matrix, f: _Fit, e: Entries, p: Subproblem) -> None:
    """The gradient Aᵀ(weights · (Ax − b)) + c + ridge · x."""
    m, n = A.shape
    order = p.counts[ORDER]
    for t in range(m):
        if LANES * order > n:
            f.z[t] = dot(A[t], e.w, n)
        else:
            total = 0.0
            for a in range(order):
                total += A[t, e.members[p.active[a]]] * p.w[p.active[a]]
            f.z[t] = total
        f.multipliers[t] = f.weights[t] * (f.z[t] - f.b[t])
    for j in range(n):
        e.gradient[j] = f.c[j] + f.ridge[j] * e.w[j]
    fill(f.squares, n, 0.0)
    add_terms(e.gradient, f.squares, n, A, f.multipliers, m)


@routine
def _price_by_gram(gram: Matrix, f: _Fit, e: Entries, p: Subproblem) -> None:
    n = len(gram)
    copy(e.gradient, f.gradient_at_0, n)
    for a in range(p.counts[ORDER]):
        j = e.members[p.active[a]]
        set_sum(e.gradient, 1.0, e.gradient, e.w[j], gram[j], n)
        e.gradient[j] += f.ridge[j] * e.w[j]


@routine
def _residual_and_objective(m: int, tol: float, f: _Fit, e: Entries) -> tuple[float, float]:
    """An upper bound on the residual of the solver's stopping test, and the objective."""
    rounding = min(NOISE / tol, 1.0)
    cancelled = max(CANCELLED, rounding)
    objective = fit = terms = 0.0
    for t in range(m):
        objective += 0.5 * f.multipliers[t] * (f.z[t] - f.b[t])
        fit += f.weights[t] * f.z[t] * f.z[t]
        terms += abs(f.multipliers[t] * f.z[t])
    blur = rounding * math.sqrt(fit)
    residual = EPS
    gap = 0.0
    sizes = 0.0
    for j in range(len(e.place)):
        x = e.w[j]
        sizes += f.squares[j] + f.norms[j]
        error = max(-e.gradient[j] - e.right[j], e.gradient[j] + e.left[j])
        if x != 0:
            slope = e.right[j] if x > 0 else e.left[j]
            error = abs(e.gradient[j] + slope)
            objective += x * (slope + f.c[j] + 0.5 * f.ridge[j] * x)
            gap += abs(x) * error
        if error > 0:
            size = abs(e.gradient[j] - f.ridge[j] * x) + f.slopes[j] + blur * f.norms[j]
            share = rounding if f.slopes[j] > 0 else cancelled
            size += share * (math.sqrt(f.squares[j]) + abs(f.c[j]))
            residual = max(residual, error / (size + TINY))
        sizes += abs(f.c[j])
    gap /= abs(objective) + cancelled * terms + rounding * fit + TINY * TINY
    is_finite = sizes + fit + gap + abs(objective) < math.inf
    return max(residual, gap) if is_finite else math.inf, objective


@inlined
def _solve(
    data: LeastSquaresData,
    request: Request,
    answers: Answers,
    item: int,
    f: _Fit,
    e: Entries,
    p: Subproblem,
    control: Indices,
) -> int:
    A = data.A[own(item, len(data.A))]
    m, n = A.shape
    tol = min(request.tol, LOOSEST)
    has_gram = len(data.gram) > 0
    target_size = 0.0
    for t in range(m):
        f.multipliers[t] = -f.weights[t] * f.b[t]
        target_size -= f.multipliers[t] * f.b[t]
    target_size = math.sqrt(target_size)
    if has_gram:
        copy(f.gradient_at_0, f.c, n)
        fill(f.squares, n, 0.0)
        add_terms(f.gradient_at_0, f.squares, n, A, f.multipliers, m)

    read_row(e.w, request.start_x, item, n)
    support = 0
    for j in range(n):
        support += e.w[j] != 0
    if support >= request.most_active < (n if len(data.ridge) else min(m, n)):
        return ABANDONED  # the solution is likely to need more entries than it may have
    ending = STALE  # stands for "not minimised yet"
    may_be_stale = len(request.start_x) > 0
    needs_restart = True
    is_tested = False
    least = math.inf
    slack_factor = 1.0
    stalls = changes = 0
    while True:
        if needs_restart:
            restart(e, p)
            _extend(A, data.gram, item, 0, f, e, p)
        is_by_data = is_tested or not has_gram
        if is_by_data:
            _price_by_data(A, f, e, p)
        else:
            _price_by_gram(data.gram[own(item, len(data.gram))], f, e, p)
        # Rounding in Ax − b grows with the terms, however small their sum is.
        terms = target_size
        for a in range(p.counts[ORDER]):
            terms += f.norms[e.members[p.active[a]]] * abs(p.w[p.active[a]])
        share = slack_factor * min(_SLACK, 0.1 * tol)
        noise = slack_factor * 4 * EPS * terms
        for j in range(n):
            e.slack[j] = share * f.slopes[j] + noise * f.norms[j]

        # A start's own Newton step comes first, since its gradient says little before that.
        first = p.counts[SIZE]
        is_started = ending != STALE or p.counts[ORDER] == 0
        if is_started and admit_violators(e, p):
            _extend(A, data.gram, item, first, f, e, p)
        elif is_started:
            if not is_by_data:
                _price_by_data(A, f, e, p)
            residual, answers.objective[item] = _residual_and_objective(m, tol, f, e)
            answers.residual[item] = residual
            is_stalled = p.counts[CHANGES] == changes and not residual < 0.5 * least
            if residual <= MARGIN * tol and (residual <= _EXACT or is_stalled):
                return ACCEPTED
            stalls += is_stalled or ending == UNBOUNDED
            if stalls > MOST_STALLS or residual == math.inf:
                return ABANDONED if ending == UNBOUNDED or residual == math.inf else UNFINISHED
            least = min(least, residual)
            slack_factor *= 0.25
            is_tested = True

        if answers.rounds[item] == request.most_rounds:
            break
        answers.rounds[item] += 1
        changes = p.counts[CHANGES]
        gather(e, p)
        ending = minimise(p, may_be_stale, CHANGES_PER_ENTRY * (len(p.factor) + 1), control)
        scatter(e, p)
        if ending == EXHAUSTED:
            break
        if ending == STALE:
            fill(e.w, n, 0.0)
        may_be_stale = False
        needs_restart = ending == STALE or is_crowded(e, p)
    return UNFINISHED


@kernel
def solve_least_squares(
    given_data: LeastSquaresData,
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
    capacity = capacity_for(n, request.most_active)
    f = reference(_new_fit(scratch, m, n, 0 if len(data.gram) else capacity))
    e = reference(new_entries(scratch, n, capacity))
    p = reference(new_subproblem(scratch, capacity, request.most_active))
    if is_short(scratch):
        return 0
    accepted = 0
    is_valid = False
    item = -1
    while True:
        item = next_item(item, len(answers.x), grain, control)
        if item < 0:
            break
        p.counts[CHANGES] = 0
        is_valid = _read(data, item, not is_valid, f, e)
        verdict = _solve(data, request, answers, item, f, e, p, control) if is_valid else ABANDONED
        answers.verdict[item] = verdict
        copy(answers.x[item], e.w, n)
        if verdict == ACCEPTED:
            accepted += 1
            copy(answers.z[item], f.z, m)
            for t in range(m):
                answers.y[item, t] = -f.multipliers[t]
            answers.intercept[item] = 0.0
            if len(data.A_mean):
                offset = dot(data.A_mean[own(item, len(data.A_mean))], e.w, n)
                answers.intercept[item] = data.b_mean[own(item, len(data.b_mean)), 0] - offset
            keep_factor(kept, item, e, p, control)
    return accepted
