"""Choosing the cheapest way to solve the system."""

from __future__ import annotations

from ..jacobians._base import Factor
from .cg import DualCG, PrimalCG
from .cholesky import DualSchur, PrimalSchur
from .system import LinearSolver, System

# Costs are in multiplications of a large matrix product.
_STREAMING = 10  # one multiplication that waits for memory
_CG_STEP_OVERHEAD = 3e6  # the small operations of one step
_CG_STEPS = 150  # more than is usual, because a factorisation is the more reliable
_DENSE_ENTRIES = 1 << 27  # in all the matrices of one factorisation


def build_solver(system: System, reused: bool = False) -> LinearSolver:
    """A solver; `reused` says that it will serve many right-hand sides."""
    W = system.D.factor()
    m, _ = system.K.size
    dual = system.Q is None and m < W.width
    if _factorisation_pays(system, W, m if dual else W.width):
        return (DualSchur if dual else PrimalSchur)(system, W, reused)
    return DualCG(system) if dual else PrimalCG(system, W)


def _factorisation_pays(system: System, W: Factor, order: int) -> bool:
    (m, n), batch = system.K.size, len(system.sigma)
    product = system.K.cost + (0 if system.Q is None else system.Q.cost)
    structure = n * system.D.cost + m * system.H.cost
    if W.support is None:
        entries = min(m, W.width) * n + m * W.width
        forming = order * (product + _STREAMING * structure)
    else:
        entries = W.support.shape[-1] * (m if system.Q is None else m + n)
        forming = _STREAMING * entries * system.H.cost
    if entries + order**2 > _DENSE_ENTRIES:
        return False
    direct = forming + order * m * W.width + order**3 / 3
    step = _STREAMING * (2 * product + structure + 5 * (m + n)) + _CG_STEP_OVERHEAD / batch
    return direct <= _CG_STEPS * step
