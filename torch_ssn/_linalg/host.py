"""LDLᵀ of quasi-definite matrices with a fixed pattern, on the host: qdldl if present, else SciPy.

Such a matrix can be factored in any symmetric order, so the fill-reducing one is found once.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

try:
    import qdldl
except ImportError:
    qdldl = None

_MORE_REFINEMENTS = 2
_WORTH_PEELING, _PEELS, _SHORT_ROW = 1e10, 6, 30  # multiplications; rounds; entries
_SETTLED = 1e-6  # a correction of this relative size leaves an error near its square


class HostFactor:
    """`numbered` is a symmetric CSC pattern whose values count its entries from 1."""

    def __init__(self, numbered: Any) -> None:
        self.matrix = numbered.copy()
        self.backend = (_SuperLU if qdldl is None else _Qdldl)(numbered)
        self.failed = False

    def update(self, values: np.ndarray) -> None:
        self.matrix.data = values
        try:
            self.backend.update(values)
            self.failed = False
        except (RuntimeError, ValueError):  # a zero pivot
            self.failed = True

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """The solution after refinement, and the first correction, as two rows."""
        if self.failed:
            return np.full((2, len(rhs)), np.nan)
        with np.errstate(all="ignore"):
            solution = self.backend.solve(rhs)
            first = self.backend.solve(rhs - self.matrix @ solution)
            solution, size = solution + first, first @ first
            if not size < 0.01 * (solution @ solution) and self.backend.has_zero_pivot():
                self.failed = True
                return self.solve(rhs)
            for _ in range(_MORE_REFINEMENTS):
                if not size > _SETTLED**2 * (solution @ solution):
                    break
                correction = self.backend.solve(rhs - self.matrix @ solution)
                last, size = size, correction @ correction
                if not size < last:
                    break
                solution += correction
            return np.array([solution, first])

    def multiplications(self) -> float:
        """In one factorisation."""
        if self.failed:
            return 0.0
        return float(np.square(np.diff(self.backend.lower().indptr).astype(float)).sum()) / 2


class _Reordered:
    """A matrix whose entries are some of those of `numbered`, in another order."""

    def __init__(self, numbered: Any) -> None:
        self.matrix = scipy.sparse.csc_matrix(numbered)
        self.matrix.sort_indices()
        self.source = self.matrix.data.astype(np.int64) - 1

    def of(self, values: np.ndarray) -> Any:
        self.matrix.data = values.take(self.source)
        return self.matrix


class _Qdldl:
    def __init__(self, numbered: Any) -> None:
        self.upper = _Reordered(scipy.sparse.triu(numbered))
        self.factor: Any = None

    def update(self, values: np.ndarray) -> None:
        if self.factor is None:
            self.factor = qdldl.Solver(self.upper.of(values), upper=True)
        else:
            self.factor.update(self.upper.of(values), upper=True)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.factor.solve(rhs)

    def has_zero_pivot(self) -> bool:
        """An update stops at one without a word, and keeps the rest of the old factor."""
        return not self.factor.factors()[1].all()

    def lower(self) -> Any:
        return scipy.sparse.csc_matrix(self.factor.factors()[0])


class _SuperLU:
    def __init__(self, numbered: Any) -> None:
        # The order comes from a diagonally dominant matrix, which cannot fail. Dense rows would
        # make the search for it quadratic, so they go last.
        sparse, dense = _split_off_dense_rows(numbered)
        pattern = numbered[sparse][:, sparse].sign()
        dominant = pattern + scipy.sparse.identity(len(sparse)) * len(sparse)
        found = _factor(dominant.tocsc(), "MMD_AT_PLUS_A").perm_c.argsort()
        self.order = np.concatenate([sparse[found], dense])
        self.permuted = _Reordered(numbered[self.order][:, self.order])

    def update(self, values: np.ndarray) -> None:
        self.factor = _factor(self.permuted.of(values), "NATURAL")

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution = np.empty_like(rhs)
        solution[self.order] = self.factor.solve(rhs[self.order])
        return solution

    def has_zero_pivot(self) -> bool:
        return False  # it would have raised

    def lower(self) -> Any:
        return self.factor.L


def _factor(matrix: Any, order: str) -> Any:
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, order, diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)


def _split_off_dense_rows(pattern: Any) -> tuple[np.ndarray, np.ndarray]:
    is_dense = np.diff(pattern.indptr) > 10 * pattern.shape[0] ** 0.5
    is_dense[0] &= not is_dense.all()
    return np.flatnonzero(~is_dense), np.flatnonzero(is_dense)


def envelope_multiplications(pattern: Any) -> float:
    """A cheap and usually generous estimate of a factorisation's cost: that of a banded order."""
    sparse, dense = _split_off_dense_rows(pattern)
    core = pattern[sparse][:, sparse].tocsr()
    estimate = _banded_cost(core, len(dense))
    return (
        estimate
        if estimate < _WORTH_PEELING
        else min(estimate, _banded_cost(_peeled(core), len(dense)))
    )


def _banded_cost(core: Any, border: int) -> float:
    order = reverse_cuthill_mckee(core, symmetric_mode=True)
    core = core[order][:, order].tocsr()
    reach = np.arange(len(order)) - np.minimum.reduceat(core.indices, core.indptr[:-1])
    return float(np.square(reach + float(border)).sum()) / 2


def _peeled(core: Any) -> Any:
    """The pattern left after eliminating short rows, which cost little but widen a band."""
    for _ in range(_PEELS):
        degree = np.diff(core.indptr)
        rank = degree + np.random.default_rng(0).random(len(degree))
        goes = (rank == np.minimum.reduceat(rank[core.indices], core.indptr[:-1])) & (
            degree <= _SHORT_ROW
        )
        if goes.all() or not goes.any():
            break
        links = core[goes][:, ~goes]
        core = (core[~goes][:, ~goes] + links.T @ links).sign().tocsr()
    return core
