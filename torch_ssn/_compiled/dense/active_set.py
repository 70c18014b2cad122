"""min ½wᵀHw + ⟨r, w⟩ + Σ max(leftᵢ wᵢ, rightᵢ wᵢ) for a small H ⪰ 0, by an active-set method.

An entry is active if it may differ from 0. The factor of H on the active entries is kept, and
updated as one joins or leaves. Those entries stay independent, and the objective falls whenever
one joins, so the method ends however singular H is. An infinite slope is a sign constraint, and an
entry with equal slopes is free.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..arrays import STOP, Indices, Matrix, Vector
from ..jit import routine
from ..lanes import fetch
from ..products import BLOCK, add_rows, fill
from ..workspace import new_indices, new_matrix
from .inverse_factor import append, remove, solve
from .rounds import NOISE

# The places in `counts`
SIZE, ORDER, CHANGES = 0, 1, 2  # entries; active ones; times that one has joined or left
# How `minimise` ends
MINIMISED, UNBOUNDED, EXHAUSTED, STALE = 0, 1, 2, 3

_REFINED_BELOW = 1e-5  # times its diagonal entry, a pivot that is worked out again
_DEPENDENT = 1e-13  # times its terms, a pivot that is rounding
_NEGLIGIBLE = 1e-9  # beside the entry that joins, a move along a null direction that is rounding
_STALE_SHARE = 0.3  # of a start's entries; if more change sign, dropping them costs more than none


class Subproblem(NamedTuple):
    gram: Matrix  # H
    w: Vector
    moved: Vector  # the sum of the steps, which keeps the digits that w rounds away
    gradient: Vector  # Hw + r
    left: Vector
    right: Vector
    slack: Vector  # the violation that is put down to rounding
    scale: Vector  # 1/√Hᵢᵢ; 0 for an active entry
    counts: Indices
    # By place in the factor
    active: Indices
    sign: Vector  # 0 for a free entry
    factor: Matrix
    rhs: Vector
    direction: Vector
    correction: Vector


@routine
def new_subproblem(scratch: Vector, capacity: int, most_active: int) -> Subproblem:
    v = new_matrix(scratch, 11, capacity)
    gram = new_matrix(scratch, capacity + BLOCK, capacity)
    counts = new_indices(scratch, 3)
    active = new_indices(scratch, most_active + 1)
    factor = new_matrix(scratch, most_active, most_active)
    return Subproblem(
        gram,
        v[0],
        v[1],
        v[2],
        v[3],
        v[4],
        v[5],
        v[6],
        counts,
        active,
        v[7],
        factor,
        v[8],
        v[9],
        v[10],
    )


@routine
def _scale_of(diagonal: float) -> float:
    return 1 / math.sqrt(diagonal) if diagonal > 0 else 1.0


@routine
def _joining_direction(p: Subproblem, j: int, sign: float) -> float:
    """Put entry j after the active ones, with the direction in which it moves by `sign` and their
    gradients stay. Returns the curvature along that, which is 0 if j depends on them."""
    order = p.counts[ORDER]
    for a in range(order):
        p.rhs[a] = -sign * p.gram[j, p.active[a]]
    pivot = p.gram[j, j] - solve(p.factor, order, p.rhs, p.direction)
    p.active[order] = j
    p.direction[order] = sign
    p.sign[order] = sign if p.left[j] < p.right[j] else 0.0
    if pivot > _REFINED_BELOW * p.gram[j, j]:
        return pivot
    # That difference has lost its digits. dᵀHd errs only to second order in the error of d.
    pivot = terms = 0.0
    for a in range(order + 1):
        row = p.gram[p.active[a]]
        total = 0.0
        for b in range(order + 1):
            total += row[p.active[b]] * p.direction[b]
        p.rhs[a] = total
        pivot += p.direction[a] * total
        terms += p.direction[a] * p.direction[a] * row[p.active[a]]
    pivot -= solve(p.factor, order, p.rhs, p.correction)
    for a in range(order):
        p.direction[a] -= p.correction[a]
    return pivot if pivot > _DEPENDENT * terms else 0.0


@routine
def _rate_of_descent(p: Subproblem, sign: float) -> float:
    """Along the joining direction. The active entries add only rounding, but where the new one
    depends on them, that is all there is to its own violation, and the two cancel."""
    order = p.counts[ORDER]
    j = p.active[order]
    rate = -sign * (p.gradient[j] + (p.right[j] if sign > 0 else p.left[j]))
    for a in range(order):
        j = p.active[a]
        rate -= p.direction[a] * (p.gradient[j] + (p.right[j] if p.sign[a] > 0 else p.left[j]))
    return rate


@routine
def _join(p: Subproblem, pivot: float) -> None:
    order = p.counts[ORDER]
    append(p.factor, order, p.direction, pivot)
    p.scale[p.active[order]] = 0.0
    p.counts[ORDER] = order + 1


@routine
def take_up(p: Subproblem, first: int) -> None:
    """Take up the new entries from `first` on. Those that are free or not 0 become active, as far
    as they are independent; the others become 0."""
    for j in range(first, p.counts[SIZE]):
        p.scale[j] = _scale_of(p.gram[j, j])
        if p.w[j] != 0 or p.left[j] == p.right[j]:
            pivot = _joining_direction(p, j, 1.0 if p.w[j] > 0 else -1.0)
            if pivot > 0 and p.counts[ORDER] < len(p.factor):
                _join(p, pivot)
            else:
                p.w[j] = 0.0


@routine
def _advance(p: Subproblem, moving: int, step: float, least_move: float) -> float:
    """Go `step` along the direction, or until an active entry reaches 0 and leaves. Returns the
    length. The direction has `moving` entries; moves under `least_move` block nothing."""
    order = p.counts[ORDER]
    blocking = -1
    for a in range(order):
        j = p.active[a]
        rate = -p.sign[a] * p.direction[a]
        distance = max(p.sign[a] * p.w[j], 0.0)
        if distance < step * rate and rate * rate * p.gram[j, j] >= least_move * least_move:
            step = distance / rate
            blocking = a
    if step == math.inf:
        return step
    for a in range(moving):
        p.rhs[a] = step * p.direction[a]
        p.w[p.active[a]] += p.rhs[a]
        p.moved[p.active[a]] += p.rhs[a]
    add_rows(p.gradient, p.counts[SIZE], p.gram, p.active, p.rhs, moving)
    if blocking >= 0:
        j = p.active[blocking]
        p.w[j] = 0.0
        p.scale[j] = _scale_of(p.gram[j, j])
        remove(p.factor, order, blocking, p.rhs)
        for a in range(blocking, order - 1):
            p.active[a] = p.active[a + 1]
            p.sign[a] = p.sign[a + 1]
        p.counts[ORDER] = order - 1
        p.counts[CHANGES] += 1
    return step


@routine
def _noise(p: Subproblem) -> float:
    """The rounding that the steps have left in a gradient, over the root of its diagonal entry."""
    total = 0.0
    for j in range(p.counts[SIZE]):
        total += p.moved[j] * p.moved[j] * p.gram[j, j]
    return NOISE * math.sqrt(total)


@routine
def minimise(p: Subproblem, may_be_stale: bool, most_changes: int, control: Indices) -> int:
    """From any w that is 0 off the active entries and has their signs."""
    fill(p.moved, p.counts[SIZE], 0.0)
    # Newton steps on the active entries, until one changes no sign.
    order = -1
    while order != p.counts[ORDER]:
        order = p.counts[ORDER]
        for a in range(order):
            j = p.active[a]
            p.rhs[a] = -p.gradient[j] - (p.right[j] if p.sign[a] > 0 else p.left[j])
        solve(p.factor, order, p.rhs, p.direction)
        if may_be_stale:
            crossing = 0
            for a in range(order):
                crossing += p.sign[a] * (p.w[p.active[a]] + p.direction[a]) < 0
            if crossing > 1 + _STALE_SHARE * order:
                return STALE
            may_be_stale = False
        _advance(p, order, 1.0, 0.0)
        if fetch(control, STOP):
            return EXHAUSTED

    while p.counts[CHANGES] < most_changes and not fetch(control, STOP):
        # Optimality asks left ≤ −gradient ≤ right of an entry at 0. The worst violator joins.
        j = -1
        worst = 0.0
        for i in range(p.counts[SIZE]):
            violation = max(-p.gradient[i] - p.right[i], p.gradient[i] + p.left[i])
            score = (violation - p.slack[i]) * p.scale[i]
            if score > worst:
                j = i
                worst = score
        if j < 0:
            return MINIMISED
        sign = 1.0 if -p.gradient[j] > p.right[j] else -1.0
        order = -1
        pivot = 0.0
        while order != p.counts[ORDER]:  # again for each entry that blocks its way
            order = p.counts[ORDER]
            pivot = _joining_direction(p, j, sign)
            rate = max(_rate_of_descent(p, sign), 0.0)
            if pivot > 0:
                step = _advance(p, order + 1, rate / pivot, 0.0)
            elif p.w[j] == 0 and rate <= p.slack[j] + _noise(p) / p.scale[j]:
                break
            else:
                step = _advance(p, order + 1, math.inf, _NEGLIGIBLE / p.scale[j])
            if step == math.inf:
                p.moved[j] -= p.w[j]
                p.w[j] = 0.0
                return UNBOUNDED
        if pivot == 0:
            p.slack[j] = math.inf  # until the next gradient from the data
        elif order == len(p.factor):
            return EXHAUSTED
        else:
            _join(p, pivot)
        p.counts[CHANGES] += 1
    return EXHAUSTED
