"""The entries that an item works on: the active ones, and the worst violators of past rounds.

H = VᵀV + a diagonal, where each entry has a column in V. Only the members' columns are formed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..arrays import STORED, Indices, Matrix, Vector
from ..jit import routine
from ..lanes import LANES, fetch_and_add, store, zeros
from ..products import BLOCK, add_block
from ..workspace import new_indices, new_matrix
from .active_set import ORDER, SIZE, Subproblem
from .inverse_factor import pack_factor
from .records import INACTIVE, NEGATIVE, NOT_STORED, POSITIVE, TIED, Factors

_LEAST_INTAKE = 24  # violators a round; or as many as are active, so that rounds stay few
_BISECTIONS = 16
_TIE = 100.0  # times its slack, the distance from a kink within which an entry lies on it


class Entries(NamedTuple):
    """The whole problem. The vectors mean what those of a `Subproblem` do."""

    w: Vector
    gradient: Vector
    left: Vector
    right: Vector
    slack: Vector
    scale: Vector  # roughly; it only ranks the violators
    place: Indices  # among the members, or −1
    members: Indices
    violators: Indices
    scores: Vector  # of those


@routine
def capacity_for(count: int, most_active: int) -> int:
    return min(count, 3 * most_active + 3 * _LEAST_INTAKE)


@routine
def new_entries(scratch: Vector, count: int, capacity: int) -> Entries:
    v = new_matrix(scratch, 7, count)
    place = new_indices(scratch, count)
    members = new_indices(scratch, capacity)
    violators = new_indices(scratch, count + 1)
    return Entries(v[0], v[1], v[2], v[3], v[4], v[5], place, members, violators, v[6])


@routine
def _enrol(e: Entries, p: Subproblem, last: int) -> None:
    for place in range(p.counts[SIZE], last):
        i = e.members[place]
        e.place[i] = place
        p.w[place] = e.w[i]
        p.left[place] = e.left[i]
        p.right[place] = e.right[i]
    p.counts[SIZE] = last


@routine
def restart(e: Entries, p: Subproblem) -> None:
    """The members become the free entries, and after them those that are not 0."""
    size = 0
    for i in range(len(e.place)):
        e.place[i] = -1
        if not abs(e.w[i] * (e.right[i] if e.w[i] > 0 else e.left[i])) < math.inf:
            e.w[i] = 0.0
        if e.left[i] == e.right[i]:
            if size < len(e.members):
                e.members[size] = i
                size += 1
            else:
                e.w[i] = 0.0
    for i in range(len(e.place)):
        if e.w[i] != 0 and e.left[i] != e.right[i]:
            if size < len(e.members):
                e.members[size] = i
                size += 1
            else:
                e.w[i] = 0.0
    p.counts[SIZE] = p.counts[ORDER] = 0
    _enrol(e, p, size)


@routine
def is_crowded(e: Entries, p: Subproblem) -> bool:
    """Whether the inactive members cost more than a restart would."""
    size = p.counts[SIZE]
    return size > 2 * (p.counts[ORDER] + _LEAST_INTAKE) and size < len(e.place)


@routine
def admit_violators(e: Entries, p: Subproblem) -> int:
    """Make members of about the worst violators outside. Returns how many it has taken.

    Bisection finds the score that they exceed. Unlike sorting, it has no branches to mispredict.
    """
    count = 0
    low = high = 0.0
    for i in range(len(e.place)):
        violation = max(-e.gradient[i] - e.right[i], e.gradient[i] + e.left[i])
        score = (violation - e.slack[i]) * e.scale[i]
        e.violators[count] = i
        e.scores[count] = score
        count += (score > 0) & (e.place[i] < 0)
        high = max(high, score)
    first = last = p.counts[SIZE]
    room = min(max(_LEAST_INTAKE, p.counts[ORDER]), len(e.members) - first)
    for _ in range(_BISECTIONS if count > room else 0):
        middle = 0.5 * (low + high)
        above = 0
        for k in range(count):
            above += e.scores[k] > middle
        if above > room:
            low = middle
        else:
            high = middle
            if 4 * above >= 3 * room:
                low = middle
                break
    for k in range(count):
        if e.scores[k] > high:
            e.members[last] = e.violators[k]
            last += 1
    for k in range(count if low < high else 0):  # those that it has not told apart
        if low < e.scores[k] <= high and last < first + room:
            e.members[last] = e.violators[k]
            last += 1
    _enrol(e, p, last)
    return last - first


@routine
def extend_gram(gram: Matrix, columns: Matrix, depth: int, first: int, size: int) -> None:
    """The rows and columns of VᵀV from `first` on. V is padded with zeros by a block or more."""
    for top in range(first, size, BLOCK):
        bottom = min(top + BLOCK, size)
        for i in range(top, top + BLOCK):
            for j in range(0, bottom, LANES):
                store(gram, (i, j), zeros())
        add_block(gram, 1.0, columns, columns, depth, top, 0, bottom)
    for j in range(size):
        for i in range(max(j + 1, first), size):
            gram[j, i] = gram[i, j]
        store(gram, (j, size), zeros())


@routine
def pick_gram(gram: Matrix, whole: Matrix, members: Indices, first: int, size: int) -> None:
    """The same, from the Gram matrix of all the entries."""
    for i in range(size):
        row = whole[members[i]]
        for j in range(first if i < first else 0, size):
            gram[i, j] = row[members[j]]
        store(gram, (i, size), zeros())


@routine
def gather(e: Entries, p: Subproblem) -> None:
    size = p.counts[SIZE]
    for place in range(size):
        p.gradient[place] = e.gradient[e.members[place]]
        p.slack[place] = e.slack[e.members[place]]
    store(p.gradient, size, zeros())


@routine
def scatter(e: Entries, p: Subproblem) -> None:
    for place in range(p.counts[SIZE]):
        e.w[e.members[place]] = p.w[place]


@routine
def keep_factor(kept: Factors, item: int, e: Entries, p: Subproblem, control: Indices) -> None:
    """What backward needs to know of the active set, if it is wanted."""
    if len(kept.states) == 0:
        return
    states = kept.states[item]
    for i in range(len(e.place)):
        violation = max(-e.gradient[i] - e.right[i], e.gradient[i] + e.left[i])
        states[i] = TIED if violation >= -_TIE * e.slack[i] else INACTIVE
    order = p.counts[ORDER]
    for a in range(order):
        i = e.members[p.active[a]]
        is_positive = p.sign[a] > 0 or (p.sign[a] == 0 and e.w[i] > 0)
        states[i] = POSITIVE if is_positive else NEGATIVE
        kept.active[item, a] = i
        kept.multipliers[item, a] = e.w[i]
    entries = order * (order + 1) // 2
    start = fetch_and_add(control, STORED, entries)
    kept.orders[item] = order
    kept.starts[item] = start if start + entries <= len(kept.pool) else NOT_STORED
    if start + entries <= len(kept.pool):
        pack_factor(kept.pool[start:], p.factor, order)
