"""Douglas–Rachford steps on a reduced problem, which invert its quadratic exactly.

One factorisation buys steps that cost no more than gradient steps and ignore how correlated the
columns are. A start needs few digits, so they run in float32 for as long as σ allows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from ..._core import first_positive, geometric_mean, largest, norm, times
from ...atoms._internal import approximate
from ..job import Job
from ..model import Iterate, Task
from ..reduced import Dual, Reduced, reduced_form
from .base import Stage

_RELAXATION = 1.8
_CRAMPED = 0.75  # with more nonzeros per row, Newton steps need a close start
_TUNING_ROUNDS = 4
_MISMATCH = 2.5  # a σ that is off by more is worth a new factorisation
_LARGEST_SPREAD = 1e6  # of σ times the number of columns, beyond which float32 fails
_DUAL_SIGMA = 0.2  # over the rank of H, whose spectrum spreads as that grows


class DouglasRachford(Stage):
    """It looks after every `length` steps, and ends at a relative residual of `near`, or at
    `leeway` times that where the solution is sparse. Without `near`, it never looks."""

    name = "douglas-rachford"

    def __init__(self, task: Task, job: Job, length: int, near: float | None, leeway: float = 1.0):
        super().__init__(task, job)
        self.solvers.add("dense")
        self.length, self.near, self.leeway, self.rounds = length, near, leeway, 0
        self.exact = exact = reduced_form(task.model, task.like)
        w = (
            exact.variable(task.model, task.start)
            if task.start
            else task.like.new_zeros(len(task.like), exact.scale.shape[-1])
        )
        pull = exact.force(w)
        # Each item gets unit size, to stay within the range of float32.
        self.size = first_positive(largest(pull).maximum(largest(w)))
        self.w, pull, self.miss = w / self.size, pull / self.size, task.like
        self.largest = torch.finfo(w.dtype).eps ** -0.85 / w.shape[-1]
        self._prepare(torch.float32)
        self.w, self.move, pull = self.w.float(), torch.zeros_like(w), pull.float()
        self.force = self.phi.shortening(pull.new_ones(1, 1))(self.w + pull)
        if isinstance(exact, Dual):
            self._factor(
                pull.new_full((1, 1), _DUAL_SIGMA * min(w.shape[-1], task.model.K.size[1]) + 1)
            )
        else:
            self._factor(
                self._usable(_balance(self.w, self.force, pull)).clamp_max_(self._single_limit())
            )

    def _prepare(self, dtype: torch.dtype) -> None:
        self.phi = _Penalty(self.exact, self.size, dtype)
        self.quadratic = (_Wide if self.exact.is_wide else _Square)(self.exact, self.size, dtype)

    def _single_limit(self) -> float:
        return max(_LARGEST_SPREAD / self.w.shape[-1], 1)

    def _usable(self, sigma: Tensor) -> Tensor:
        """Within range, and one for all the items if they share the matrix."""
        sigma = sigma.nan_to_num_(1.0).clamp_(1.0, max(self.largest, 1))
        is_own = self.quadratic.is_batched or len(sigma) == 1
        return sigma if is_own else geometric_mean(sigma).view(1, 1)

    def _factor(self, sigma: Tensor) -> None:
        self.sigma, self.u = sigma, torch.addcmul(self.w, sigma, self.force)
        self.quadratic.factor(sigma)

    def _retune(self, sigma: Tensor, level: float) -> None:
        """`level` is the mean of log σ."""
        if self.w.dtype != self.like.dtype and level > math.log(_MISMATCH * self._single_limit()):
            self._prepare(self.like.dtype)
            self.w, self.force, sigma = (v.to(self.like.dtype) for v in (self.w, self.force, sigma))
        self._factor(
            sigma if self.w.dtype != torch.float32 else sigma.clamp_max(self._single_limit())
        )

    def step(self) -> int:
        u, sigma, old_w, old_force = self.u, self.sigma, self.w, self.force
        shortening, reflect = self.phi.shortening(sigma), self.quadratic.reflect
        for _ in range(self.length):
            before, cut = u, shortening(u)
            u = reflect(u, cut)
        self.u, self.w, self.force, self.rounds = u, before - cut, cut / sigma, self.rounds + 1
        self.move = (u - before).div_(_RELAXATION)  # from w to the quadratic's prox
        if self.near is None:
            return self.length
        self.miss = (norm(self.move) / norm(cut)).nan_to_num_(0.0)
        is_sparse = self.w.count_nonzero(-1).unsqueeze(-1) <= _CRAMPED * min(self.model.K.size)
        excess = torch.where(is_sparse, self.miss / self.leeway, self.miss).div_(self.near)
        figures = [excess.clamp_(1 / 3, 1 / self.near)]
        if self.rounds <= _TUNING_ROUNDS:
            # Both the sizes of w and its force, and the sizes of their changes, suggest a σ.
            changes = norm(self.w - old_w) / norm(self.force - old_force)
            better = self._usable((_balance(self.w, self.force, self.force) * changes).sqrt_())
            figures += [
                v.expand_as(excess) for v in ((better / sigma).maximum(sigma / better), better)
            ]
        level, *mismatch = torch.cat(figures, -1).log_().mean(0).tolist()
        self.finished = level <= 0
        if not self.finished and mismatch and mismatch[0] > math.log(_MISMATCH):
            self._retune(better, mismatch[1])
        return self.length

    def estimate(self) -> Tensor:
        return self.miss.clamp_max(1).to(self.like.dtype)

    def point(self) -> Iterate:
        # With a step of the wrong size, float32 can diverge.
        w = self.w.masked_fill(~(norm(self.w) < 1e9), 0.0) * self.size
        if (atom := self.exact.atom) is not None and not atom.finite:
            w = (
                atom.prox(w * self.exact.scale, self.like + torch.finfo(w.dtype).tiny ** 0.5)
                / self.exact.scale
            )
        if isinstance(self.exact, Dual):
            return self.exact.point(self.model, w)
        # The quadratic's prox has the far better multiplier.
        ahead = self.exact.point(self.model, w + self.move.nan_to_num(0, 0, 0) * self.size)
        return ahead.replace(x=w * self.exact.scale)


class _Penalty:
    """φ, by what its prox takes off an argument."""

    def __init__(self, reduced: Reduced, size: Tensor, dtype: torch.dtype) -> None:
        self.atom = reduced.atom and approximate(reduced.atom)
        self.ridge = None if reduced.ridge is None else reduced.ridge.to(dtype)
        if self.atom is None:
            self.left, self.right = (
                (cast(Tensor, v) / size).to(dtype) for v in (reduced.left, reduced.right)
            )
        else:
            self.atom, self.unit = (
                self.atom.converted(dtype),
                self.atom.tie(reduced.scale).to(dtype),
            )
            self.scale = self.unit * size.to(dtype)

    def shortening(self, sigma: Tensor) -> Callable[[Tensor], Tensor]:
        """u ↦ u − prox(u)."""
        if (atom := self.atom) is not None:
            step, scale = sigma * self.unit.square(), self.scale

            def shortened(u: Tensor) -> Tensor:
                v = scale * u  # where the prox is 0, this gives u back to the bit
                return torch.addcdiv(u, atom.prox(v, step), scale, value=-1)

            return shortened
        left, right = sigma * self.left, sigma * self.right
        if self.ridge is None:
            return lambda u: u.clamp(left, right)
        share = sigma * self.ridge / (1 + sigma * self.ridge)
        return lambda u: u.clamp(left, right).lerp_(u, share)


class _Square:
    """The quadratic's prox, by the inverse of I + σH."""

    def __init__(self, reduced: Reduced, size: Tensor, dtype: torch.dtype) -> None:
        self.gram, self.linear = (
            cast(Tensor, reduced.gram).to(dtype),
            (cast(Tensor, reduced.linear) / size).to(dtype),
        )
        self.is_batched = len(self.gram) > 1

    def factor(self, sigma: Tensor) -> None:
        half = _inverse_root(self.gram, sigma)
        inverse = half.mT @ half  # σ(I + σH)⁻¹
        self.offset = times(self.linear, inverse).mul_(-_RELAXATION)
        inverse.mul_(_RELAXATION / sigma.unsqueeze(-1)).diagonal(dim1=-2, dim2=-1).sub_(
            _RELAXATION / 2
        )
        self.matrix = inverse if self.is_batched else inverse[0]

    def reflect(self, u: Tensor, cut: Tensor) -> Tensor:
        """u + relaxation · (the prox at u − 2·cut, less u − cut)."""
        v = torch.add(u, cut, alpha=-2)
        if self.is_batched:
            image = torch.bmm(v.unsqueeze(1), self.matrix).squeeze(1).add_(self.offset)
        else:
            image = torch.addmm(self.offset, v, self.matrix)
        return image.add_(u, alpha=1 - _RELAXATION / 2)


class _Wide:
    """The same by the Gram matrix of the rows, for far more columns than those."""

    def __init__(self, reduced: Reduced, size: Tensor, dtype: torch.dtype) -> None:
        self.columns, self.target = reduced.columns.to(dtype), (reduced.target / size).to(dtype)
        self.linear = None if reduced.linear is None else (reduced.linear / size).to(dtype)
        self.gram, self.is_batched = self.columns.mT @ self.columns, len(self.columns) > 1

    def factor(self, sigma: Tensor) -> None:
        half = _inverse_root(self.gram, sigma)
        self.rows, self.offset = half @ self.columns.mT, times(self.target, half.mT).neg_()
        self.drift = None if self.linear is None else sigma * self.linear

    def reflect(self, u: Tensor, cut: Tensor) -> Tensor:
        if self.drift is not None:
            u, cut = u + self.drift, cut + self.drift
        v, u = torch.add(u, cut, alpha=-2), torch.add(u, cut, alpha=-_RELAXATION)
        if self.drift is not None:
            u -= self.drift
        if self.is_batched:
            return u.sub_(
                times(times(v, self.rows.mT).add_(self.offset), self.rows), alpha=_RELAXATION
            )
        rows = self.rows[0]
        return u.addmm_(torch.addmm(self.offset, v, rows.T), rows, alpha=-_RELAXATION)


def _inverse_root(gram: Tensor, sigma: Tensor) -> Tensor:
    """L⁻¹, where LLᵀ = gram + I/σ."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    lower = torch.linalg.cholesky_ex(torch.addcdiv(gram, identity, sigma.unsqueeze(-1)).mT).L
    return torch.linalg.solve_triangular(lower, identity, upper=False)


def _balance(w: Tensor, force: Tensor, pull: Tensor) -> Tensor:
    """σ from the sizes of w and `force`; at w = 0, from how far `pull` exceeds `force`."""
    count = w.count_nonzero(-1).unsqueeze(-1)
    ratio = norm(w) / norm(force) * (w.shape[-1] / count.to(w.dtype)).sqrt_()
    return torch.where(count > 0, ratio, (largest(pull) / largest(force)).sqrt_())
