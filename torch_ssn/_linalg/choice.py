"""Choosing the cheapest way to solve the system."""

from __future__ import annotations

from collections.abc import Callable

from ..jacobians import Diagonal
from .cg import DualCG, PrimalCG
from .cholesky import DualSchur, PrimalSchur, SelectionSchur
from .system import LinearSolver, System

# Costs are in multiplications of a large matrix product.
_STREAMING = 10  # one multiplication that waits for memory
_CG_STEP_OVERHEAD = 3e6  # the small operations of one step
_CG_STEPS = 150  # more than is usual, because a factorisation is the more reliable
_DENSE_ENTRIES = 1 << 27  # in all the matrices of one factorisation


def build_solver(system: System) -> LinearSolver:
    W = system.D.factor()
    (m, n), batch = system.K.size, len(system.sigma)
    dual = system.Q is None and m < W.width
    product = system.K.cost + (0 if system.Q is None else system.Q.cost)
    structure = n * system.D.cost + m * system.H.cost
    step = _STREAMING * (2 * product + structure + 5 * (m + n)) + _CG_STEP_OVERHEAD / batch
    options: list[tuple[float, Callable[[], LinearSolver]]] = [
        (_CG_STEPS * step, lambda: DualCG(system) if dual else PrimalCG(system, W))
    ]

    order = m if dual else W.width
    if W.support is None:
        entries = min(m, W.width) * n + m * W.width
        forming = order * (product + _STREAMING * structure)
    else:
        entries = W.support.shape[-1] * (m if system.Q is None else m + n)
        forming = _STREAMING * entries * system.H.cost
    if entries + order**2 <= _DENSE_ENTRIES:
        cost = forming + order * m * W.width + order**3 / 3
        options.append((cost, lambda: (DualSchur if dual else PrimalSchur)(system, W)))

    diagonal = system.Q is None and system.K.is_selection and isinstance(system.H, Diagonal)
    if diagonal and 4 * batch * W.width**2 <= _DENSE_ENTRIES:
        options.append((W.congruence_cost + W.width**3 / 3, lambda: SelectionSchur(system, W)))
    return min(options, key=lambda option: option[0])[1]()
