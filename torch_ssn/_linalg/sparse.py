"""Sparse LDLᵀ of the whole system [D⁻¹ + Q, Kᵀ; K, −H]. It is the one step that leaves torch.

A segment's low-rank part gets a row of its own per direction, so a large cone causes no fill.
"""

from __future__ import annotations

import weakref
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..jacobians import Diagonal, Segments
from ..jacobians._internal import leaves
from .host import HostFactor, envelope_multiplications
from .system import Refined, System

_LEAST = 1e-100  # stands for a zero of D, which keeps the pattern fixed
_SEGMENT_RANGE = 1e-14  # the least eigenvalue of a segment, relative to its base


def to_host(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().astype(np.float64, copy=False)


def _up_to(count: int) -> np.ndarray:
    """Places are numbered up to size², and on Windows NumPy 1 counts in 32 bits."""
    return np.arange(count, dtype=np.int64)


class Analysis:
    """The pattern, the values that stay fixed, and the factors that no solver is using."""

    def __init__(self, system: System, segments: list[tuple[int, Segments]]) -> None:
        (m, n), K = system.K.size, system.K.entries(system.sigma)
        assert K is not None
        self.Q = system.Q
        self.labels = [part.labels for _, part in segments]
        self.layout = _layout(segments)
        rows, columns = K.rows.cpu().numpy() + n, K.columns.cpu().numpy()
        fixed = [(rows, columns, to_host(K.values)), (columns, rows, to_host(K.values))]
        if system.Q is not None and (Q := system.Q.entries(system.sigma)) is not None:
            fixed.append((Q.rows.cpu().numpy(), Q.columns.cpu().numpy(), to_host(Q.values)))

        entries, extras, size = [_up_to(0)], [_up_to(0)], n + m
        for start, part in segments:
            labels = part.labels[0].cpu().numpy()
            for _ in part.directions:
                entries.append(start + _up_to(len(labels)))
                extras.append(size + labels)
                size += part.count
        entry, extra, every = np.concatenate(entries), np.concatenate(extras), _up_to(size)
        places = [(every, every), (entry, extra), (extra, entry), *(part[:2] for part in fixed)]
        keys, slots = np.unique(
            np.concatenate([j * size + i for i, j in places]), return_inverse=True
        )
        self.diagonal, self.left, self.right, *fixed_slots = np.split(
            slots, np.cumsum([len(i) for i, _ in places[:-1]])
        )
        starts = np.searchsorted(keys, _up_to(size + 1) * size)
        numbers = np.arange(1.0, len(keys) + 1)
        self.pattern = scipy.sparse.csc_matrix((numbers, keys % size, starts), (size, size))
        self.fixed = sum(
            np.stack([np.bincount(where, row, len(keys)) for row in part[2]])
            for where, part in zip(fixed_slots, fixed)
        ) + np.zeros((1, len(keys)))
        self.extra = extra - n - m
        self._spare_factors: list[HostFactor] = []
        self.measured: float | None = None

    @staticmethod
    def of(system: System, only_known: bool = False) -> Analysis | None:
        """The analysis, kept with K; None if the system is no explicit sparse matrix."""
        kept: list[Analysis] = system.K.cached("analysis", list)
        if only_known and not kept:
            return None
        parts = [*leaves(system.D), *leaves(system.H, system.K.size[1])]
        segments = [(start, part) for start, part in parts if isinstance(part, Segments)]
        if not all(isinstance(part, Diagonal | Segments) for _, part in parts):
            return None
        if any(len(part.labels) > 1 or _has_runs(part) for _, part in segments):
            return None
        if not (kept and kept[0]._fits(system, segments)):
            if only_known or not system.is_explicit():
                return None
            kept[:] = [Analysis(system, segments)]
        return kept[0]

    def _fits(self, system: System, segments: list[tuple[int, Segments]]) -> bool:
        labels = [part.labels for _, part in segments]
        if self.Q is not system.Q or self.layout != _layout(segments):
            return False
        return all(a is b or torch.equal(a, b) for a, b in zip(labels, self.labels))

    def lend_factors(self, borrower: object, count: int) -> list[HostFactor]:
        """Factors that are the borrower's alone while it lives. Reuse spares their ordering."""
        spare = self._spare_factors
        factors = [spare.pop() if spare else HostFactor(self.pattern) for _ in range(count)]
        weakref.finalize(borrower, spare.extend, factors)
        return factors

    @cached_property
    def estimate(self) -> float:
        return envelope_multiplications(self.pattern)


def _layout(segments: list[tuple[int, Segments]]) -> list[tuple[int, int, int]]:
    return [(start, part.count, len(part.directions)) for start, part in segments]


def _has_runs(part: Segments) -> bool:
    return bool(((part.base == 0) & (part.eigenvalues[0] * part.directions[0] != 0)).any())


class SparseLDL:
    name = "sparse"

    def __init__(self, system: System, analysis: Analysis) -> None:
        (self.m, self.n), batch = system.K.size, len(system.sigma)
        diagonals, couplings, pivots = [], [], []
        for matrix, inverted in ((system.D, True), (system.H, False)):
            for _, part in leaves(matrix):
                base = part.base if isinstance(part, Segments) else part.diagonal()
                base = base.clamp_min(max(_LEAST, torch.finfo(base.dtype).tiny))
                diagonals.append(base.reciprocal() if inverted else -base)
                if not isinstance(part, Segments):
                    continue
                for u, eigenvalue in zip(part.directions, part.eigenvalues):
                    floored = eigenvalue.maximum(_SEGMENT_RANGE * base)
                    weight = (floored.reciprocal() if inverted else -floored) - diagonals[-1]
                    couplings.append(u * weight.abs().sqrt())
                    pivots.append(-weight.sign() * u.abs())

        diagonal = to_host(torch.cat(diagonals, -1))
        values = analysis.fixed.repeat(batch // len(analysis.fixed), 0)
        if couplings:
            values[:, analysis.left] = values[:, analysis.right] = to_host(torch.cat(couplings, -1))
            signs = np.stack(
                [np.bincount(analysis.extra, row) for row in to_host(torch.cat(pivots, -1))]
            )
            extra = np.ones((batch, len(analysis.diagonal) - self.n - self.m))
            extra[:, : signs.shape[1]] = np.where(signs < 0, -1.0, 1.0)
            diagonal = np.concatenate([diagonal, extra], -1)
        values[:, analysis.diagonal] += diagonal

        self.factors = analysis.lend_factors(self, batch)
        self.size = len(analysis.diagonal)
        for factor, own in zip(self.factors, values):
            factor.update(own)
        if analysis.measured is None:
            analysis.measured = self.factors[0].multiplications()

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        return self.refined(a, r)[:2]

    def refined(self, a: Tensor, r: Tensor) -> Refined:
        n, m = self.n, self.m
        rhs, both = np.zeros((len(a), self.size)), np.empty((2, len(a), self.size))
        rhs[:, : n + m] = to_host(torch.cat([a, r], -1))
        for item, factor in enumerate(self.factors):
            both[:, item] = factor.solve(rhs[item])
        both[..., n:] *= -1
        back = torch.from_numpy(both).to(a)  # one transfer each way
        return Refined(*(part for own in back for part in (own[:, :n], own[:, n : n + m])))
