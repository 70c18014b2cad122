"""What the rounds of both problems share: the constants of the test, and when to stop."""

from __future__ import annotations

import sys

from ..arrays import NEXT_ITEM, STOP, Indices, Matrix, Vector
from ..jit import routine
from ..lanes import fetch, fetch_and_add
from ..products import copy, fill

EPS = sys.float_info.epsilon

# These are those of the solver's stopping test. A kernel's test has its sizes without their floors.
NOISE = 100 * EPS
CANCELLED = 1e-4
TINY = sys.float_info.min**0.45
MARGIN = 0.5  # on tol, for the other order in which that test adds

LOOSEST = 1e-6  # a larger tol would save no step, and could leave a point on the wrong piece
MOST_STALLS = 3  # rounds that neither change the active set nor halve the residual
CHANGES_PER_ENTRY = 30  # of those that can be active; one to three are usual

MOST_REFINEMENTS = 30  # of an adjoint
REFINED = 1e-8  # the relative correction at which they end
DEPENDENT = 1e-9  # times its diagonal entry, the pivot of a tied entry that depends on the others
CONSISTENT = 1e-6  # the relative error allowed in the adjoint equation of a tied entry


@routine
def next_item(item: int, count: int, grain: int, control: Indices) -> int:
    """The one after `item`, or the first for −1; −1 at the end. Threads take `grain` at a time."""
    item += 1
    if item % grain == 0:
        item = fetch_and_add(control, NEXT_ITEM, grain)
    return item if item < count and not fetch(control, STOP) else -1


@routine
def own(item: int, count: int) -> int:
    """An item's place in an array of `count`, which may be 1."""
    return item if count > 1 else 0


@routine
def read_row(target: Vector, source: Matrix, item: int, count: int) -> None:
    """An item's `count` entries, in whole lanes; zeros if `source` is absent."""
    if len(source) == 0:
        fill(target, count, 0.0)
    elif source.shape[1] == 1:
        fill(target, count, source[own(item, len(source)), 0])
    else:
        copy(target, source[own(item, len(source))], count)
