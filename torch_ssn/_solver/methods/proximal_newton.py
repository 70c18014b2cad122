"""Newton's method on a smooth fit whose penalty is a kink in each entry.

A step minimises the penalty plus the fit's quadratic model, on the entries that are not 0 or want
to move. It needs no prox of g, and follows a curvature that changes by orders of magnitude.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core import (
    dot,
    first_positive,
    gather,
    largest,
    partition,
    scatter_sum,
    times,
    triangular_factor,
)
from ..._linalg import gram_on, substitute
from ...atoms._internal import Slopes
from ...jacobians import Jacobian
from ...operators._internal import BoundDense
from ..forms import SmoothFit, present
from ..goal import Goal, Start
from ..model import Iterate, Model, Task
from ..outcome import Solve
from .base import Method

_INTAKE = 40  # entries that may join in one step, or as many as there are
_FIRST_DAMPING = 1e-6  # of the bound on the curvature
_STEPS_TO_FLOOR = 8  # that bring it down to the rounding of the Hessian, at the soonest
_GUESSES = 4  # of the model's signs, before a full solve takes over
_FAR = 0.03  # while the residual is larger, a rough minimiser of the model will do
_INNER_TOL = 1e-4
_FLAT = 0.55  # of the gain that the slope predicts; an undamped step on a quadratic has half
_SUFFICIENT, _MAX_TRIALS = 0.05, 40  # of the predicted gain; step lengths


class ProximalNewton(Method):
    """`rows` is g's `curvature`. `bound` is that carried over to x, and the unit of the damping."""

    name = "proximal-newton"
    has_inner_solves = True
    iterations: Tensor

    def __init__(self, task: Task, goal: Goal, solve: Solve) -> None:
        super().__init__(task, goal)
        self.solve = solve
        self.iterations = torch.zeros_like(task.like, dtype=torch.long)
        self.solvers.add("dense")
        model, like, m = task.model, task.like, task.model.K.size[0]
        kink = present(SmoothFit(model).kinks(like))
        self.left, self.right, self.ridge = kink
        left, right = (slope.abs().nan_to_num(posinf=0.0) for slope in kink[:2])
        rows, self.slope = SmoothFit(model).curvature().expand(-1, m), left.maximum(right)
        self.rows = first_positive(rows)
        self.bound = first_positive(model.K.squared(like).adjoint(rows))
        self.damping, self.may_guess = like + _FIRST_DAMPING, True

        self.steps = 0
        self.is_flat = like > 0  # the last step was shorter than the curvature allowed

        zeros = model.zeros(like)
        x, z, value = zeros.x, zeros.z, self._value(zeros.x, zeros.z)
        if task.start is not None:  # unless it is worse than none, or breaks a sign constraint
            start = task.start.x * torch.where(task.start.x > 0, self.right, self.left).isfinite()
            own = self._value(start, image := model.K.forward(start))
            x, z, value = (
                torch.where(own <= value, *pair) for pair in ((start, x), (image, z), (own, value))
            )
        self._arrive(x, z, value)

    def _value(self, x: Tensor, z: Tensor) -> Tensor:
        return self._penalty(x) + self.model.g.value(z).unsqueeze(-1)

    def _penalty(self, x: Tensor) -> Tensor:
        value = self.model.p.value(x).unsqueeze(-1)
        return value if self.model.c is None else value + dot(self.model.c, x)

    def _arrive(self, x: Tensor, z: Tensor, value: Tensor) -> None:
        self.x, self.z, self.value, self.y = x, z, value, -self.model.g.gradient(z)
        self.force = self.model.pull(self.y, None)
        if self.ridge is not None:
            self.force = self.force - self.ridge * x
        held = torch.where(x > 0, self.right, self.left)
        held = torch.where(x == 0, self.force.clamp(self.left, self.right), held)
        self.excess = self.force - held
        # Without a penalty to compare with, a share of the terms that make up the force stands in.
        terms = (self.bound * (self.y.square() / self.rows).mean(-1, keepdim=True)).sqrt_()
        sizes = torch.where(self.slope > 0, self.slope.add(terms, alpha=1e-7), 1e-2 * terms)
        self.residual = largest(self.excess / sizes.add_(torch.finfo(x.dtype).tiny))

    def estimate(self) -> Tensor:
        return self.residual

    def point(self) -> Iterate:
        return Iterate(self.x, self.y, self.z)

    def step(self) -> int:
        model, index = self.model, self._working_set()
        x, force, left, right, bound = (
            gather(v, index) for v in (self.x, self.force, self.left, self.right, self.bound)
        )
        hessian = SmoothFit(model).hessian(self.z)
        H = gram_on(model.K, hessian, index, self.like)
        extra = self.damping * bound
        extra = extra if self.ridge is None else extra + gather(self.ridge, index)
        # Near separation H is far below its bound, so only the rounding of its factor is a floor.
        rounding = torch.finfo(x.dtype).eps ** 0.85
        diagonal = H.diagonal(dim1=-2, dim2=-1)
        diagonal.add_(extra.maximum(rounding * diagonal))
        move = self._minimiser(H, x, force, left, right) - x
        if self.steps >= _STEPS_TO_FLOOR and x.dtype == torch.float64:
            keeps_signs = ((x + move).sign() == x.sign()).all(-1, keepdim=True)
            is_creeping = self.is_flat & keeps_signs & (self.damping < rounding)
            if is_creeping.any():
                move = torch.where(is_creeping, self._by_qr(hessian, index, extra), move)
        length = self._search(scatter_sum(move, index, self.x.shape[-1]))
        # A step that was cut back has left the region where the model holds.
        bend = dot(move, times(move, H)) / dot(move, bound * move)
        raised = self.damping.fmax(0.1 * bend).mul_((1 / length).clamp_max_(1e3)).clamp_max_(1)
        lowered = (self.damping / 10).clamp_min_(rounding**2)
        self.damping = torch.where(length < 1, raised, lowered)
        self.iterations = self.iterations + 1
        self.steps += 1
        return 1

    def _working_set(self) -> Tensor:
        """For each item, its entries that are not 0, and then those that are pulled hardest."""
        if (n := self.x.shape[-1]) <= _INTAKE:
            return torch.arange(n, device=self.x.device).expand_as(self.x)
        is_used = (self.x != 0) | (self.left == self.right)
        used, wanted = is_used.sum(-1), ((self.excess != 0) & ~is_used).sum(-1)
        width = max(int((used + wanted.minimum(used.clamp_min(_INTAKE))).max()), 1)
        score = (self.excess.square() / self.bound).masked_fill_(is_used, torch.inf)
        return score.topk(width, sorted=False).indices

    def _minimiser(
        self, H: Tensor, x: Tensor, force: Tensor, left: Tensor, right: Tensor
    ) -> Tensor:
        """Of the model. Guessing its signs is far cheaper than a solve, where that settles."""
        guess, is_right = _by_guessing(H, x, force, left, right, _GUESSES if self.may_guess else 1)
        count = int((~is_right).sum())
        self.may_guess = count == 0
        if count == 0:
            return guess
        cost, items = -force - times(x, H), partition(~is_right, count)[0]
        local = Model.of_quadratic(Slopes(left, right, self.model.p.finite), BoundDense(H), cost)
        task = Task(self.like, local, local.zeros(self.like).replace(x=x)).select(items)
        if (self.residual > _FAR).all():
            rough = self._inner_solve(task, items, tol=_FAR, verify=False)
            values = (task.model.objective(at.x, at.z) for at in (rough, task.origin()))
            if torch.lt(*values).all():
                return guess.index_copy(0, items, rough.x)
        tol = max(self.goal.tol, _INNER_TOL)
        found = self._inner_solve(task, items, tol=tol, start=Start.NEARBY)
        return guess.index_copy(0, items, found.x)

    def _by_qr(self, hessian: Jacobian, index: Tensor, extra: Tensor) -> Tensor:
        """Newton's step on the entries that are not 0, up to the first change of sign.

        Forming H squares the condition number of √hessian·K. The R of that matrix does not, so it
        resolves the directions in which the floor on the damping lets x only creep.
        """
        x = gather(self.x, index)
        is_active = (x != 0) | gather(self.left == self.right, index)
        columns = self.model.K.columns(index, self.like).expand(len(x), -1, -1).transpose(0, 1)
        columns = hessian.map(lambda d: d.relu().sqrt()).apply(columns).transpose(0, 1)
        damping = torch.where(is_active, extra.sqrt(), 1.0).diag_embed()
        stacked = torch.cat([columns * is_active.unsqueeze(-1), damping], -1)
        root = triangular_factor(stacked.mT)
        step = substitute(root.mT, gather(self.excess, index) * is_active)
        crosses = (step * x < 0) & gather(self.left < self.right, index)
        reach = torch.where(crosses, -x / step, 1.0)
        length = reach.amin(-1, keepdim=True).clamp_max_(1.0)
        return torch.where(crosses & (reach <= length), -x, length * step)

    def _inner_solve(self, task: Task, items: Tensor, **changes: Any) -> Iterate:
        """Its Newton steps count among those of the `items`."""
        found = self.solve(task, self.goal.inner(**changes))
        self.iterations = self.iterations.index_add(0, items, found.iterations)
        return found.iterate

    def _search(self, move: Tensor) -> Tensor:
        """Go along `move` for as far as the objective falls enough. Returns that length."""
        x, z, value, image = self.x, self.z, self.value, self.model.K.forward(move)
        gain = self._penalty(x) - self._penalty(x + move) + dot(self.y, image)
        sizes = value.abs() + dot(self.y, z).abs_() + self.rows.sum(-1, keepdim=True)
        noise, length = 10 * torch.finfo(x.dtype).eps * sizes, self.like + 1
        for _ in range(_MAX_TRIALS):
            trial = torch.addcmul(x, length, move), torch.addcmul(z, length, image)
            reached = self._value(*trial)
            shortfall = torch.addcmul(reached - value, length, gain)
            falls = reached <= value - _SUFFICIENT * length * gain.relu() + noise
            if falls.all():
                break
            # The least of the parabola through these values, within limits.
            share = (length * gain / (2 * shortfall)).nan_to_num_(0.0).clamp_(0.1, 0.5)
            length = torch.where(falls, length, share * length)
        else:
            trial = torch.where(falls, trial[0], x), torch.where(falls, trial[1], z)
            reached = torch.where(falls, reached, value)
        self.gains = value - reached > 10 * noise
        self.is_flat = self.gains & (length == 1) & (value - reached > _FLAT * gain)
        self._arrive(*trial, reached)
        return length


def _by_guessing(
    H: Tensor, x: Tensor, force: Tensor, left: Tensor, right: Tensor, guesses: int
) -> tuple[Tensor, Tensor]:
    """Solve on an active set, and take the next from the answer. Also tells which items settled."""
    diagonal = H.diagonal(dim1=-2, dim2=-1)

    def slopes_at(point: Tensor, force: Tensor) -> tuple[Tensor, Tensor]:
        pushed = torch.addcmul(force, diagonal, point)
        held = pushed.clamp(left, right)
        is_active = (held != pushed) | (left == right)
        return is_active, held * is_active

    is_active, slopes = slopes_at(x, force)
    for _ in range(guesses):
        mask = is_active.to(x.dtype)
        masked = (H * mask.unsqueeze(1)).mul_(mask.unsqueeze(2))
        masked.diagonal(dim1=-2, dim2=-1).copy_(diagonal)
        lower, failed = torch.linalg.cholesky_ex(masked.mT)
        kept = mask * x
        rhs = (force - slopes + times(x - kept, H)).mul_(mask)
        point = kept + substitute(lower, rhs)
        was_active, old = is_active, slopes
        is_active, slopes = slopes_at(point, force - times(point - x, H))
        is_same = ((is_active == was_active) & (slopes == old)).all(-1, keepdim=True)
        if (is_right := is_same & (failed == 0).unsqueeze(-1)).all():
            break
    return point, is_right
