"""When a compiled kernel may serve, and on what terms. The plan and the prepared call both ask."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from .._compiled import FAMILIES, LEAST_SQUARES, NO_STACK, Crew, why_unavailable
from .._core import openmp_team, traits
from .settings import Settings
from .thresholds import (
    KEPT_ENTRIES,
    KEPT_PER_DATUM,
    KERNEL_ACTIVE,
    KERNEL_ENTRIES,
    KERNEL_GRAM,
    KERNEL_GRAM_WORK,
    KERNEL_LEAST_STEPS,
    KERNEL_ORDER,
    KERNEL_RIDGE_ACTIVE,
    KERNEL_ROUNDS,
    KERNEL_TRIP,
    KERNEL_WORKING_SET,
)


def precompile() -> None:
    """Compile every kernel now, and not on first use, as when building a container image.

    They are cached in `NUMBA_CACHE_DIR` if that is set, and else beside the package or in the
    user's cache folder. It is a `RuntimeError` if Numba cannot provide them.
    """
    for family in FAMILIES:
        if reason := why_unavailable(family):
            raise RuntimeError(f"the kernels for {family} cannot be compiled: {reason}")


def backend_for(settings: Settings) -> str:
    """`backend`, or "torch" if another setting asks for what only the torch path does."""
    conflicts = {
        "method": settings.method != "auto",
        "linear_solver": settings.linear_solver not in ("auto", "dense"),
        "smoothing": settings.smoothing > 0,
        "compute_dtype": settings.compute_dtype == torch.float32,
        "mixed_precision": bool(settings.mixed_precision),
    }
    for name in filter(conflicts.get, conflicts):
        if settings.backend == "compiled":
            value = getattr(settings, name)
            raise ValueError(f'backend is "compiled", but no kernel applies with {name}={value!r}')
        return "torch"
    has_few_steps = settings.backend == "auto" and settings.max_iter < KERNEL_LEAST_STEPS
    return "torch" if has_few_steps else settings.backend


def crew(deadline: float = math.inf) -> Crew:
    return Crew(torch.get_num_threads(), deadline, openmp_team)


def most_rounds(newton_steps_left: int) -> int:
    """A round counts as a Newton step. Half of those are kept for the items that are left."""
    return min((newton_steps_left + 1) // 2, KERNEL_ROUNDS)


class KernelSizes(NamedTuple):
    """Of a batch of fits with a matrix A, or of programs with the rows A."""

    family: str
    batch: int
    rows: int
    columns: int

    def pays(self, device: torch.device, backend: str) -> bool:
        return backend == "compiled" or (backend == "auto" and self._is_small(device))

    def _is_small(self, device: torch.device) -> bool:
        if self.family != LEAST_SQUARES and self.columns > KERNEL_ORDER:
            return False
        if traits(device).is_host:
            return self.rows * self.columns <= KERNEL_ENTRIES
        return self.batch * self._entries() <= KERNEL_TRIP

    def _entries(self) -> int:
        return (self.rows + (self.family != LEAST_SQUARES) * self.columns) * self.columns

    def most_active(self, backend: str, has_ridge: bool) -> int:
        """No more than this many entries can be independent, or else are worth the kernel."""
        if self.family != LEAST_SQUARES:
            return self.columns
        if backend == "compiled":
            return self.columns if has_ridge else min(self.rows, self.columns)
        most = max(self.rows, KERNEL_RIDGE_ACTIVE) if has_ridge else self.rows
        return min(most, self.columns, KERNEL_ACTIVE)

    def room_for_factors(self) -> int:
        return max(KEPT_ENTRIES, KEPT_PER_DATUM * self._entries())


def _share(entries: int, depth: int, items: int) -> bool:
    """Whether one Gram matrix of all the entries is cheaper than the working sets' own."""
    return entries**2 <= min((items - 1) * min(depth, KERNEL_WORKING_SET) ** 2, KERNEL_GRAM)


def shares_gram(Q: np.ndarray, A: np.ndarray, has_bounds: bool, batch: int) -> int:
    count, m, n = A.shape
    return int(len(Q) == count == 1 and _share(m + n * has_bounds, n, batch))


def gram_for(A: np.ndarray, row_weights: np.ndarray, factor: np.ndarray, batch: int) -> np.ndarray:
    """Aᵀ diag(factor · row_weights) A, by torch, where that beats forming each item's own part."""
    count = max(len(A), len(row_weights), len(factor))
    _, m, n = A.shape
    sharing = batch // count
    if batch * m * n < KERNEL_GRAM_WORK or not _share(n, m, sharing):
        return NO_STACK
    matrix = torch.from_numpy(A)
    weights = (torch.from_numpy(factor) * torch.from_numpy(row_weights)).unsqueeze(-1)
    if weights.shape[1] == 1:
        return (matrix.mT @ matrix * weights).contiguous().numpy()
    return (matrix.mT @ (weights * matrix)).contiguous().numpy()
