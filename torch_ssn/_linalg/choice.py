"""Choosing the cheapest way to solve the system."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from .._core import traits
from ..jacobians import Diagonal
from ..jacobians._internal import Factor, ScaledColumns
from ..operators import Dense
from ..operators._internal import sharded_part
from .cg import CGThenDirect, DualCG, PrimalCG
from .cholesky import DualSchur, GramSchur, NormalSchur, PrimalSchur, WeightedSchur
from .gram import gram_cost
from .krylov import Iterative
from .sharded import sharded_solvers
from .sparse import Analysis, SparseLDL
from .splitting import SplitGMRES
from .stiff import has_short_rows
from .system import STREAMING, DirectSolver, LinearSolver, System
from .weighted import by_columns, has_costly_root

# Costs are per item, in multiplications of a large matrix product on the host.
_CG_STEP_OVERHEAD = 3e6  # the small operations of one step
_CG_STEPS = 150  # more than is usual, because a factorisation is the more reliable
_FEW_CG_STEPS = 40
_HOST_OVERHEAD = 2e6
_UNPACKING_OVERHEAD = 6e6
_TRANSFER_OVERHEAD, _TRANSFER_PER_ENTRY = 4e6, 200  # ten waits of 20 µs; ten vectors at 8 GB/s
_STIFF_ROWS_PER_ENTRY = 2e5  # to order and factor them
_DIAGONAL_STEPS = 6000  # beyond them, a diagonal preconditioner has stalled
_DENSE_ENTRIES = 1 << 27  # in all the matrices of one factorisation
_LARGEST_GRAM = 1 << 20  # entries; picking from a larger one waits for memory
_SPARSE_ROW = 30  # mean entries per row and column, above which a sparse factor fills in
_SURELY_SMALL = 6000  # an order at which even a full sparse factor is bearable
_LARGEST_ENVELOPE = 1e11


class _Option(NamedTuple):
    cost: float
    build: Callable[[], Any]


def build_solver(system: System) -> LinearSolver:
    choice = _Choice(system)
    if system.preference in ("dense", "sparse"):
        direct = build_direct(system)
        if direct is None:
            m, n = system.K.size
            raise ValueError(
                f"linear_solver={system.preference!r} cannot factor this system of {n} variables "
                f"and {m} rows: it is too large or has no such form. Use 'auto' or 'cg'."
            )
        return direct
    iterative = choice.iterative()
    rival = min(choice.direct(iterative.cost), key=lambda option: option.cost, default=None)
    if rival is None:
        return choice.iterate(iterative, lambda solver: solver, math.inf)
    steps = _CG_STEPS * rival.cost / iterative.cost  # that cost as much as the factorisation
    if system.is_hard or steps < _CG_STEPS and not (steps > _FEW_CG_STEPS and _is_mild(system)):
        return rival.build()
    return choice.iterate(iterative, lambda solver: CGThenDirect(solver, steps, rival.build), steps)


def _is_mild(system: System) -> bool:
    """A sparse fit without stiff rows, on which CG mostly ends early."""
    return not system.K.is_dense and system.Q is None and _has_soft_rows(system)


def _has_soft_rows(system: System) -> bool:
    return bool((system.H.diagonal() >= system.z_unit / 2).all())


def build_direct(system: System) -> DirectSolver | None:
    """The cheapest factorisation, if there is one that fits."""
    return _cheapest(list(_Choice(system, must_refine=True).direct(math.inf)))


def steps_per_factorisation(system: System) -> float:
    """What the cheapest factorisation costs, in steps of an iterative solver; inf without one."""
    choice = _Choice(system)
    iterative = choice.iterative().cost
    direct = min((option.cost for option in choice.direct(iterative)), default=math.inf)
    return _CG_STEPS * direct / iterative


def _cheapest(options: list[_Option]) -> Any:
    return min(options, key=lambda option: option.cost).build() if options else None


class _Choice:
    def __init__(self, system: System, must_refine: bool = False) -> None:
        self.must_refine, self.device = must_refine, traits(system.sigma.device)
        self.system, self.batch, (self.m, self.n) = system, len(system.sigma), system.K.size
        self.product = system.K.cost + (0 if system.Q is None else system.Q.cost)
        self.structure = self.n * system.D.cost + self.m * system.H.cost

    @cached_property
    def W(self) -> Factor:
        return self.system.D.factor()

    @property
    def dual(self) -> bool:
        return self.system.Q is None and self.m < self.W.width

    def iterative(self) -> _Option:
        work = (2 * self.product + self.structure + 5 * (self.m + self.n)) / self.device.speed
        cost = _CG_STEPS * (STREAMING * work + _CG_STEP_OVERHEAD / self.batch)
        return _Option(cost, self._krylov)

    def _krylov(self) -> Iterative:
        system = self.system
        if system.Q is None and system.K.is_selection and not _has_soft_rows(system):
            return SplitGMRES(system)
        return DualCG(system) if self.dual else PrimalCG(system, self.W)

    def direct(self, rival: float) -> list[_Option]:
        """The factorisations that fit. `rival` is the cost of solving without one."""
        preference = self.system.preference
        if preference == "cg":
            return []
        if preference == "sparse":
            analysis = Analysis.of(self.system)
            return [_Option(0, lambda: SparseLDL(self.system, analysis))] if analysis else []
        may_be_sparse = preference == "auto"
        known = self._sparse(rival, only_known=True) if may_be_sparse else []
        if known and known[0].cost < 3 * _HOST_OVERHEAD * min(1, 4 / self.batch):
            return known
        options = [_Option(cost / self.device.speed, build) for cost, build in self._dense()]
        if may_be_sparse and not known:
            # Without a rival, many systems follow; each dense one would unpack the sparse matrix.
            unpacking = _UNPACKING_OVERHEAD / self.batch if rival == math.inf else 0
            dense = min((option.cost for option in options), default=math.inf)
            known = self._sparse(rival, dense + unpacking)
            if known and known[0].cost < unpacking:
                return known
        return options + known

    def iterate(self, iterative: _Option, then: Callable[[Any], Any], steps: float) -> LinearSolver:
        """`then` of the iterative solver, which gives it `steps` steps.

        Off the host, stiff rows go there only once the steps without them have cost as much.
        """
        solver, system, W = iterative.build(), self.system, self.W
        if self.device.is_host or system.preference == "cg" or not isinstance(solver, PrimalCG):
            return then(solver)
        trial = min(_CG_STEPS * _STIFF_ROWS_PER_ENTRY * W.width / iterative.cost, _DIAGONAL_STEPS)
        if trial >= steps or not has_short_rows(system, W):
            return then(solver)
        return CGThenDirect(solver, trial, lambda: then(PrimalCG(system, W, use_host=True)))

    def _dense(self) -> Iterator[_Option]:
        system, W, m, n = self.system, self.W, self.m, self.n
        if sharded_part(system.K) is not None:
            yield from (_Option(*found) for found in sharded_solvers(system, W, _DENSE_ENTRIES))
            return
        order = m if self.dual else W.width
        if W.support is None:
            entries = min(m, W.width) * n + m * W.width
            forming = order * (self.product + STREAMING * self.structure)
        else:
            entries = W.support.shape[-1] * (m if system.Q is None else m + n)
            forming = STREAMING * entries * system.H.cost
        if not self.dual and W.support is not None and (product := by_columns(system.K, system.H)):
            rows, size = product.op.size[0], W.support.shape[-1]
            share = 1 / product.count + has_costly_root(system.H)  # of the pairs that meet
            if 3 * size * (rows + size) <= _DENSE_ENTRIES:
                cost = size * (3 * STREAMING * (rows + size) + share * rows * size) + order**3 / 3
                yield _Option(cost, lambda: WeightedSchur(system, W))
        elif entries + order**2 <= _DENSE_ENTRIES:
            primal = WeightedSchur if has_costly_root(system.H) else PrimalSchur
            solver = DualSchur if self.dual else primal
            yield _Option(forming + order * m * W.width + order**3 / 3, lambda: solver(system, W))
        if isinstance(W, ScaledColumns) and self._shares_gram(W):
            yield _Option(order**3 / 3, lambda: NormalSchur.of_shared_matrix(system, W))
        if system.Q is not None or W.support is not None:
            return
        if system.K.is_selection and isinstance(system.H, Diagonal):
            if 4 * self.batch * W.width**2 <= _DENSE_ENTRIES and W.congruence_cost < math.inf:
                cost = W.congruence_cost + W.width**3 / 3
                yield _Option(cost, lambda: NormalSchur.of_selection(system, W))
        elif 2 * m**2 <= _DENSE_ENTRIES and not system.K.is_dense and system.is_explicit():
            cost = gram_cost(system.K, system.D, system.sigma) + m**3 / 3
            yield _Option(cost, lambda: GramSchur(system))

    def _shares_gram(self, W: Factor) -> bool:
        """Whether one KᵀK serves the whole batch, and costs less than the items' own matrices."""
        K, H = self.system.K, self.system.H
        return (
            self.system.Q is None
            and not (self.dual or self.must_refine)
            and self.n**2 <= min(self.batch * W.width**2, _LARGEST_GRAM)
            and isinstance(K, Dense)
            and len(K.matrix) == 1
            and isinstance(H, Diagonal)
            and bool((H.entries == H.entries[:, :1]).all())
        )

    def _sparse(
        self, rival: float, dense: float = math.inf, only_known: bool = False
    ) -> list[_Option]:
        system, order = self.system, self.m + self.n
        overhead = _HOST_OVERHEAD
        if not self.device.is_host:
            overhead += _TRANSFER_OVERHEAD / self.batch + _TRANSFER_PER_ENTRY * order
        least = overhead + 10 * STREAMING * (self.product + order)
        product = by_columns(system.K, system.H)
        K = system.K if product is None else product.op  # A ⊗ I fills in as A does
        if (K if system.Q is None else system.Q).is_dense or min(rival, dense) < least:
            return []
        if self.product > 4 * _SPARSE_ROW * order and rival < math.inf and not only_known:
            return []
        analysis = Analysis.of(system, only_known)
        if analysis is None:
            return []
        if analysis.measured is not None:
            cost = overhead + STREAMING * (analysis.measured + 20 * analysis.pattern.nnz)
        elif order <= _SURELY_SMALL and rival == math.inf:
            cost = least  # try it; the first factorisation shows what it costs
        elif analysis.estimate <= _LARGEST_ENVELOPE:
            cost = least + analysis.estimate  # a fill-reducing order gains about what speed loses
        else:
            return []
        return [_Option(cost, lambda: SparseLDL(system, analysis))]
