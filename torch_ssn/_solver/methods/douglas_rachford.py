"""Douglas–Rachford steps on a reduced problem, which invert its quadratic exactly.

One factorisation buys steps that cost no more than gradient steps and ignore how correlated the
columns are. A start needs few digits, so they run in float32 for as long as σ allows.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._core import geometric_mean, largest, norm, times
from ...atoms._internal import approximate
from ..forms import Dual, Reduced, reduced_form
from ..goal import Goal
from ..model import Iterate, Task
from .base import Method

_RELAXATION = 1.8
_CRAMPED = 0.75  # with more nonzeros per row, Newton steps need a close start
_TUNING_ROUNDS = 4
_MISMATCH = 2.5  # a σ that is off by more is worth a new factorisation
_COSTLY_MISMATCH = 8.0  # the same, where that costs as much as some fifty steps
_LARGEST_SPREAD = 1e6  # of σ times the number of columns, beyond which float32 fails
_DUAL_SIGMA = 0.2  # over the rank of H, whose spectrum spreads as that grows


class DouglasRachford(Method):
    """It looks after every `length` steps, and ends at a relative residual of `near`, or at
    `leeway` times that where the solution is sparse."""

    name = "douglas-rachford"

    def __init__(
        self,
        task: Task,
        goal: Goal,
        length: int,
        near: float,
        leeway: float = 1.0,
        cold: bool = False,
    ) -> None:
        super().__init__(task, goal)
        self.solvers.add("dense")
        self.length, self.near, self.leeway, self.tunings = length, near, leeway, _TUNING_ROUNDS
        self.exact = exact = reduced_form(task.model, task.like)
        if task.start and not cold:
            w, pull = exact.state_at(task.model, task.start)
            if not goal.verify:  # the last rough answer's multiplier is far better than its x
                pull = exact.scale * task.model.pull(task.start.y, None)
            self.size = torch.maximum(pull.abs().max(), w.abs().max())
        else:
            w = task.like.new_zeros(len(task.like), exact.scale.shape[-1])
            pull = exact.descent(w)
            self.size = pull.abs().max()
        # Unit size keeps the batch within the range of float32.
        self.size = self.size.nan_to_num_(1.0, 1.0).clamp_min_(torch.finfo(w.dtype).tiny ** 0.25)
        self.largest, self.miss = torch.finfo(w.dtype).eps ** -0.85 / w.shape[-1], task.like
        self._prepare(torch.float32)
        self.w, self.move, pull = (w / self.size).float(), w, (pull / self.size).float()
        if isinstance(exact, Dual):
            sigma = pull.new_full((1, 1), _DUAL_SIGMA * min(w.shape[-1], task.model.K.size[1]) + 1)
        self.force = self.phi.shortening(pull.new_ones(1, 1))(self.w + pull)
        if not isinstance(exact, Dual):
            sigma = self._usable(_balance(self.w, self.force, pull)).clamp_max_(
                self._single_limit()
            )
        self._factor(sigma, is_near=task.start is not None and not cold)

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

    def _factor(self, sigma: Tensor, is_near: bool = True) -> None:
        self.sigma, self.u = sigma, torch.addcmul(self.w, sigma, self.force)
        self.quadratic.factor(sigma, self.w if is_near else None)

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
        self.u, self.w, self.move = u, before - cut, u - before

        lengths, sizes = norm(cut), self.w.count_nonzero(-1).unsqueeze(-1)
        # Without a force, there is no active set to find.
        excess = self.miss = (norm(self.move) / lengths).nan_to_num_(0.0, 0.0)
        if self.leeway > 1:
            excess = torch.where(
                sizes <= _CRAMPED * min(self.model.K.size), excess / self.leeway, excess
            )
        near = self.near * _RELAXATION
        figures = [excess.clamp(near / 3, 1)]
        if self.tunings:
            # Both the sizes of w and its force, and the sizes of their changes, suggest a σ.
            self.force = cut / sigma
            changes = norm(self.w - old_w) / norm(self.force - old_force)
            balance = (norm(self.w) * sigma / lengths).mul_((u.shape[-1] / sizes).sqrt_())
            better = self._usable(balance.nan_to_num_(1.0).mul_(changes).sqrt_())
            figures += [
                v.expand_as(excess) for v in ((better / sigma).maximum(sigma / better), better)
            ]
        level, *tuning = torch.cat(figures, -1).log_().mean(0).tolist()
        self.finished = level <= math.log(near)
        if tuning and not self.finished:
            is_off = tuning[0] > math.log(self.quadratic.mismatch)
            self.tunings -= 1 if is_off else min(2, self.tunings)
            if is_off:
                self._retune(better, tuning[1])
        return self.length

    def estimate(self) -> Tensor:
        return (self.miss / _RELAXATION).clamp_max_(1).to(self.like.dtype)

    def point(self) -> Iterate:
        # With a step of the wrong size, float32 can diverge.
        w = torch.where(norm(self.w) < 1e9, self.w, 0.0).to(self.size.dtype).mul_(self.size)
        if (atom := self.exact.atom) is not None and not atom.finite:
            w = (
                atom.prox(w * self.exact.scale, self.like + torch.finfo(w.dtype).tiny ** 0.5)
                / self.exact.scale
            )
        if isinstance(self.exact, Dual):
            return self.exact.point(self.model, w)
        # The quadratic's prox has the far better multiplier.
        ahead = self.exact.point(
            self.model, w.addcmul(self.move.nan_to_num(0, 0, 0), self.size, value=1 / _RELAXATION)
        )
        return ahead.replace(x=w * self.exact.scale)


class _Penalty:
    """φ, by what its prox takes off an argument."""

    def __init__(self, reduced: Reduced, size: Tensor, dtype: torch.dtype) -> None:
        self.atom = reduced.atom and approximate(reduced.atom)
        self.ridge = None if reduced.ridge is None else reduced.ridge.to(dtype)
        if self.atom is None:
            self.left, self.right = ((v / size).to(dtype) for v in reduced.slopes())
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
        self.exact_gram, linear = reduced.quadratic()
        self.gram = self.exact_gram.to(dtype)
        self.linear = linear / size
        self.is_batched = len(self.gram) > 1
        self.mismatch = (
            _COSTLY_MISMATCH if self.is_batched and self.gram.shape[-1] > 32 else _MISMATCH
        )

    def factor(self, sigma: Tensor, w: Tensor | None) -> None:
        """The offset makes the prox exact where it gives w, so rounding fades near there."""
        half = _inverse_root(self.gram, sigma)
        inverse = half.mT @ half  # σ(I + σH)⁻¹
        if w is None:
            self.offset = times(self.linear.to(inverse.dtype), inverse).mul_(-_RELAXATION)
        else:
            slope = times(w.to(self.linear.dtype), self.exact_gram).add_(self.linear).to(w.dtype)
            self.offset = times(slope.addcdiv_(w, sigma), inverse).sub_(w).mul_(-_RELAXATION)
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
        self.mismatch = _MISMATCH

    def factor(self, sigma: Tensor, w: Tensor | None) -> None:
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
