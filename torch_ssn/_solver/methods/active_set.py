"""Semismooth Newton steps on a reduced problem whose φ is a kink: one masked Cholesky each.

A step that changes no sign is exact on its active set. Any other is cut back until the objective
falls, at the most to the first change of sign, so the steps cannot cycle.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import Batched, dot, largest, norm, partition
from ..._linalg import Mixing
from ..forms import ActiveSetFactor, KeptFactor, Reduced, reduced_form
from ..goal import Goal
from ..model import Iterate, Task
from .base import Method

_AIM = 1e-5  # times tol, beside the largest force; an exact step leaves only rounding
_SURPLUS = 50  # active entries beyond the rank
_UNSEARCHED, _SHORT = 3, 0.5  # so many first steps need no search, if they are this short beside w
_RUNGS = (0.0, 0.3, 0.65, 1.0)  # the step lengths tried, as powers of the safe one
# After a step that was cut back, first no entry may enter, and then only the strongest.
_ALL, _STRONGEST, _NONE = 0, 1, 2


class ActiveSet(Method):
    name = "active-set"
    is_exact = True

    def __init__(self, task: Task, goal: Goal) -> None:
        super().__init__(task, goal)
        self.whole = reduced = reduced_form(task.model, task.like)
        w, force = reduced.state_at(task.model, task.origin())
        self.live = _Items(reduced, w, force, max(_AIM * goal.tol, 20 * torch.finfo(w.dtype).eps))
        self.items: Tensor | None = None
        self.w, self.iterations = self.live.w, torch.zeros_like(task.like, dtype=torch.long)
        self.layers: list[ActiveSetFactor] = []
        self.going = task.like == 0
        fewest, self.width = torch.stack(self.live.active.sum(-1).aminmax()).tolist()
        # Far beyond its rank, a large active set would lose one entry a step.
        self.finished = reduced.is_wide and fewest > reduced.columns.shape[-1] + _SURPLUS

    def step(self) -> int:
        live, items = self.live, self.items
        factor = live.advance(self.width, self.model.mixing).within(items)
        self.solvers.add("dense" if factor.mixed is None else factor.mixed.name)
        self.layers = [*(old for old in self.layers if old.items is not items), factor]
        assert self.iterations is not None
        if items is None:
            self.w, self.iterations = live.w, self.iterations + self.going
        else:
            self.w = self.w.index_copy(0, items, live.w)
            self.iterations.index_add_(0, items, self.going.long())
        self.going, widths = live.is_open(), live.active.sum(-1)
        count, self.width = torch.stack([self.going.sum(), widths.max()]).tolist()
        self.finished = count == 0
        # Gathering costs about as much as a step, so it waits until half of the items are done.
        if 0 < 2 * count <= len(widths) and len(widths) * self.width**2 > 2000:
            stay = partition(self.going, count)[0]
            self.live, self.going = live.select(stay), self.going[stay]
            self.items = stay if items is None else items[stay]
        return 1

    def point(self) -> Iterate:
        return self.whole.point(self.model, self.w)

    def factors(self) -> list[KeptFactor]:
        return [factor.for_backward() for factor in self.layers]


class _Items(Batched):
    """Those that are still taking steps."""

    def __init__(self, reduced: Reduced, w: Tensor, force: Tensor, aim: float) -> None:
        self.reduced = reduced
        self.left, self.right = reduced.slopes()
        self.is_kinked = self.left < self.right
        self.w = w
        self.caution: Tensor | None = None
        self.crossed: Tensor | None = None
        self.unsearched = _UNSEARCHED
        data = force if reduced.is_wide else reduced.quadratic()[1]
        self.slack = aim * largest(data).maximum(largest(self.w))
        self._survey(force)

    def _survey(self, force: Tensor) -> None:
        """Each entry's excess force, and which entries the next step moves."""
        w, self.is_zero = self.w, self.w == 0
        slope = torch.where(w > 0, self.right, self.left)
        self.excess = force - torch.where(self.is_zero, force.clamp(self.left, self.right), slope)
        size, least = self.excess.abs(), self.slack
        self.worst = size.amax(-1, keepdim=True)
        if self.caution is not None:
            strongest = (size * self.is_zero).amax(-1, keepdim=True).mul_(0.999999).maximum(least)
            least = torch.where(self.caution == _ALL, least, strongest * self.caution)
        self.active = (size > least).logical_or_(~(self.is_zero & self.is_kinked))

    def is_open(self) -> Tensor:
        """An item that lost an entry goes on, so that its last factor is that of its solution."""
        is_open = self.worst > self.slack
        return is_open if self.crossed is None else is_open | self.crossed

    def advance(self, width: int, mixing: Mixing | None) -> ActiveSetFactor:
        factor = ActiveSetFactor(self.reduced, self.active, width, mixing)
        w, excess = factor.of(self.w), factor.of(self.excess)
        signs = factor.of(
            torch.where(self.is_zero, self.excess, self.w).sign_().mul_(self.is_kinked)
        )
        step = factor.solve(excess)
        moved = w + step
        self.crossed = (moved * signs).amin(-1, keepdim=True) < 0
        any_crossed = is_long = True
        if self.caution is None:
            flags = torch.cat([self.crossed, self.crossed & ~(norm(step) <= _SHORT * norm(w))], -1)
            any_crossed, is_long = flags.any(0).tolist()
        self.unsearched -= 1
        if any_crossed and not is_long and self.unsearched >= 0:
            moved.masked_fill_(moved * signs < 0, 0.0)
        elif any_crossed:
            moved, is_cut = _searched(factor, w, excess, signs, step)
            caution = (
                torch.zeros_like(is_cut, dtype=torch.long) if self.caution is None else self.caution
            )
            is_wary = self.crossed & (is_cut | (caution > _ALL))
            self.caution = (caution - 1).clamp_min_(_ALL).masked_fill_(is_wary, _NONE)
        else:
            self.crossed = None
        factor.is_stale = self.crossed
        self.w = factor.w = factor.spread(moved)
        self._survey(self.reduced.descent(self.w))
        return factor


def _searched(
    factor: ActiveSetFactor, w: Tensor, excess: Tensor, signs: Tensor, step: Tensor
) -> tuple[Tensor, Tensor]:
    """The best of a few lengths, with entries stopped at 0, and whether the full one lost."""
    falling = step * signs < 0
    step = step.masked_fill(falling & (w == 0), 0.0)
    first = torch.where(falling & (w != 0), -w / step, 1.0).amin(-1, keepdim=True)
    best = dot(excess, step) / dot(step, factor.apply(step.unsqueeze(1)).squeeze(1))
    safe = first.mul_(1 + 1e-7).fmin(best.relu_()).clamp_max_(1.0)
    lengths = safe ** safe.new_tensor(_RUNGS)
    trials = torch.addcmul(w.unsqueeze(1), lengths.unsqueeze(-1), step.unsqueeze(1))
    trials.masked_fill_(trials * signs.unsqueeze(1) < 0, 0.0)
    moves = trials - w.unsqueeze(1)
    rises = factor.apply(moves).sub_(excess.unsqueeze(1), alpha=2).mul_(moves).sum(-1)  # twice
    rung = rises.argmin(-1, keepdim=True) * (first < 1).logical_or_(best < 0.5)
    return trials.take_along_dim(rung.unsqueeze(-1), 1).squeeze(1), rung > 0
