"""Predictor-corrector Newton steps along the zeros of the smoothed F, as the smoothing μ falls.

It serves problems made of boxes, cones and ℓ1 norms, where a degenerate active set makes the other
methods take many short steps.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..._core import dot, largest
from ..._linalg import DirectSolver, System, build_direct
from ...atoms._internal import Aim, Move
from ...jacobians import BlockDiagonal, Diagonal, Jacobian
from ..forms import Composite, present
from ..goal import Goal
from ..model import Iterate, Task
from ..scaling import units_of
from .base import Method

_FIRST_MU = 10.0  # times the primal and the dual size
_DELTA, _RHO = 1e-9, 3e-11  # regularise y, and x and z
_DRIFT = 10.0  # the most that ρ grows with the multipliers, on a first attempt
_LOCAL_DELTA = 1e-11
_UNSTABLE = 0.01  # a refinement of this relative size calls for more regularisation
_LEAST_BOOST, _MOST_BOOST = 1e-4, 1e5  # factors on both
_OUTLIER = 1e4  # a cost this many times a typical one sets no scale
_SHORT, _OUTGROWN = 0.15, 1e3  # a step length, and the growth after which it ends the stage
_TRUST, _LEAD = 4.0, 0.03
_FAR = 10.0
_SPENT, _SLOW = 1e-3, 0.5  # an estimate, over tol, below which so short a step ends a first attempt


class InteriorPoint(Method):
    """P stacks x and z. Sizes are largest entries in equilibrated units.

    It gives an item up whose solution turns out to be far larger than its first point. With `far`,
    the first point is larger than the task's start and than all the data.
    """

    name = "path"

    def __init__(self, task: Task, goal: Goal, far: bool = False) -> None:
        super().__init__(task, goal)
        model, like = task.model, task.like
        self.units = units = units_of(model, like)
        self.barrier = present(Composite(model).barrier(like))
        self.sizes = model.K.size[::-1]
        self.root = units.root.expand(len(like), -1)
        self.unit, self.boost, self.least_boost = self.root.square(), like + 1, like + 1
        self.rounding = goal.rounding if goal.rounding > _DELTA else 0.0
        self.degree = (like + self.barrier.degree).clamp_min_(1)
        self.P, self.y = self._first_point(task.origin() if far else None)
        self.drift = math.inf if far else _DRIFT
        self.spent = _SPENT * goal.tol * (self.barrier.stalls_early and not far)
        self.lag = like + 1  # the share of the first dual residual that is left
        self._arrive()

    def _first_point(self, earlier: Iterate | None) -> tuple[Tensor, Tensor]:
        """Least-squares estimates of both sides, pushed well inside."""
        model, units, root, n = self.model, self.units, self.root, self.sizes[0]
        cap, zeros = _OUTLIER * units.primal.typical * root, model.zeros(self.like)
        P, y = self.barrier.inside(units.anchor.clamp(-cap, cap).expand_as(root)), zeros.y
        self.ratio = self.first_ratio = (units.primal.typical / units.dual.typical).expand_as(
            self.like
        )
        cap = _OUTLIER * units.dual.typical / root[:, :n]
        if (
            solver := self._factor(Diagonal(self.barrier.movable(self.ratio * self.unit)))
        ) is not None:
            x, z = P.split_with_sizes(self.sizes, -1)
            move = solver.refined(torch.zeros_like(x), z - model.K.forward(x))
            P = P + torch.cat([move.dx, -self.G.apply(move.dy)], -1)
            y = solver.refined(model.pull(y, P[:, :n]).clamp(-cap, cap), y).dy
        pull = model.pull(y, P[:, :n])
        primal = largest(P / root).maximum(units.primal.typical)
        dual = largest(torch.cat([pull.clamp(-cap, cap), y], -1) * root).maximum(units.dual.typical)
        if earlier is not None:
            reached = largest(torch.cat([earlier.x, earlier.z], -1) / root).nan_to_num_(0, 0, 0)
            primal = _FAR * primal.maximum(reached).maximum(units.primal.most)
        self.too_large = (_OUTGROWN if earlier is None else math.inf) * primal
        step, mu = primal / dual * self.unit, (_FIRST_MU * primal * dual).clamp_min(model.smoothing)
        self.ratio = self.first_ratio = primal / dual
        self.first_dual = _FIRST_MU**0.5 * dual
        return self.barrier.centre(torch.addcmul(P, step, torch.cat([pull, -y], -1)), step, mu), y

    def _arrive(self) -> None:
        (x, z), units = self.P.split_with_sizes(self.sizes, -1), self.units
        image = self.model.K.forward(x)
        self.force = torch.cat([self.model.pull(self.y, x), -self.y], -1)
        self.miss, self.gap = z - image, self.barrier.gap()
        z_root = self.root[:, self.sizes[0] :]
        primal = largest(self.P / self.root).maximum(1e-3 * units.primal.least)
        # The force on an entry that rests at a bound says nothing about the others.
        dual = largest(self.y * z_root).maximum(self.gap / self.degree / primal)
        dual = dual.maximum(1e-3 * units.dual.least)
        self.ratio, self.primal, self.violation = primal / dual, primal, largest(self.miss / z_root)
        size = (
            self.model.objective(x, z, image)
            .abs_()
            .clamp_(1e-4 * (product := primal * dual), product * self.degree)
        )
        gap = (
            self.gap
            if not self.model.smoothing
            else (self.gap - self.model.smoothing * self.barrier.degree).abs()
        )
        # A gap far below the rows' violation gains nothing, and spoils the linear system.
        self.least_gap = size * (_LEAD * self.violation / primal).clamp_min_(1e-17)
        errors = gap / size, self.violation / primal, self.lag * self.first_dual / dual
        self.residual = torch.cat(errors, -1).amax(-1, keepdim=True)

    def estimate(self) -> Tensor:
        return self.residual

    def point(self) -> Iterate:
        x, z = self.barrier.inside(self.P).split_with_sizes(self.sizes, -1)
        return Iterate(x, self.y, z)

    def step(self) -> int:
        barrier, self.boost = self.barrier, (self.boost / 2).maximum(self.least_boost)
        # Multipliers that are not unique may grow without bound, and must not freeze x.
        rho = _RHO / self.ratio.maximum(self.first_ratio / self.drift) / self.unit
        for attempt in range(4):
            solver = self._factor(barrier.compliance(self.boost * rho))
            if solver is None:
                self.residual = self.like + math.nan
                return 0
            dP, dy, move, noise = self._direction(solver, barrier.target(None, None), check=True)
            unstable = ~(noise <= _UNSTABLE) & (self.boost < _MOST_BOOST)
            if attempt == 3 or not unstable.any():
                break
            self.boost = torch.where(unstable, 30 * self.boost, self.boost)
            solver = None  # so that the next one can reuse its storage
        assert solver is not None

        # Centre the more, the less the prediction gains.
        lengths = self._lengths(move, 1.0)
        share = (barrier.gap(move, *lengths) / self.gap).nan_to_num_(0.0).clamp_(0, 1)
        reach = torch.minimum(*lengths)
        mu = (share.pow(3).clamp_min_(1e-4) * self.gap).maximum(
            self.least_gap.minimum(self.gap)
        ) / self.degree
        aim = Aim(mu.clamp_min_(self.model.smoothing), (_TRUST * reach).clamp_max_(1))
        dP, dy, move, _ = self._direction(solver, barrier.target(aim, move))
        primal, dual = self._lengths(move, 0.99 if barrier.cost < 2 else 0.9 + 0.09 * reach)
        barrier.advance(move, primal, dual)
        self.P, self.y = torch.addcmul(self.P, primal, dP), torch.addcmul(self.y, dual, dy)
        self.lag = self.lag * (1 - dual)
        before = self.violation
        self._arrive()
        # If a long step leaves the rows violated beyond the data's rounding, δ has held it back.
        is_held = self.violation > (0.7 * before).maximum(3 * self.goal.rounding * self.primal)
        is_held &= self.least_gap > 1e-3 * self.gap
        # Likewise ρ, if the gap has closed and the force that ρ took up still outweighs it.
        resisted = dot((self.boost * rho * dP).abs_(), self.P.abs())
        is_held |= (self.residual < _SPENT * self.goal.tol) & (resisted > self.gap)
        is_held &= primal > 0.5
        self.gains = (self.violation < 0.85 * before) & (
            self.violation > self.goal.tol * self.primal
        )
        self.least_boost = torch.where(is_held, self.boost / 10, self.least_boost).clamp_(
            _LEAST_BOOST, 1
        )
        self.boost = torch.where(is_held, self.boost / 5, self.boost)
        # What the test still misses then are vanishing forces, which exact steps set to zero.
        is_spent = (primal < _SLOW) & (self.residual < self.spent)
        has_outgrown = (primal < _SHORT) & (self.primal > self.too_large)
        self.residual.masked_fill_(is_spent | has_outgrown, math.nan)
        return 1

    def _lengths(self, move: Move, share: Any) -> tuple[Tensor, Tensor]:
        rates = move.primal_rate, move.dual_rate
        if self.model.Q is not None or not self.barrier.is_linear:
            return ((share / torch.maximum(*rates).clamp_min_(1e-9)).clamp_max_(1),) * 2
        primal, dual = ((share / rate.clamp_min(1e-9)).clamp_max_(1) for rate in rates)
        return primal, dual

    def _factor(self, compliance: Jacobian) -> DirectSolver | None:
        """None if the system is too large."""
        model, (x_unit, z_unit) = self.model, self.unit.split_with_sizes(self.sizes, -1)
        if isinstance(compliance, BlockDiagonal):
            D, self.G = compliance.parts
        else:
            D, self.G = map(Diagonal, compliance.diagonal().split_with_sizes(self.sizes, -1))
        # A row whose entries can hardly move needs no more than a share of what they give it.
        delta, own = _DELTA * self.ratio * z_unit, model.K.squared(self.like).forward(D.diagonal())
        delta = (own * _LOCAL_DELTA).clamp_(1e-6 * delta, delta)
        # Dependent rows may be inconsistent by the data's rounding, and y drifts by that over δ.
        delta = self.boost * delta.maximum(self.rounding / 2 * self.first_ratio * z_unit)
        if isinstance(self.G, Diagonal):
            H: Jacobian = Diagonal(self.G.entries + delta)
        else:
            self.delta = delta = model.g.tie(delta)  # a cone's form takes one scale for its rows
            H = self.G.scaled(1 / delta).map(lambda d: d + 1).scaled(delta)
        solver = build_direct(
            System(D, H, model.K, model.Q, x_unit, z_unit, self.ratio, model.linear_solver)
        )
        self.solvers.update([solver.name] if solver else [])
        return solver

    def _direction(
        self, solver: DirectSolver, target: Tensor, check: bool = False
    ) -> tuple[Tensor, Tensor, Move, Tensor]:
        """dP, dy, the barrier's move, and the relative noise of the linear solve."""
        a, excess = (self.force - target).split_with_sizes(self.sizes, -1)
        dx, dy, *corrections = solver.refined(a, self.miss + self.G.apply(excess))
        dz = self.G.apply(excess - dy)
        if not isinstance(self.G, Diagonal):
            # In a cone, rounding spills from dy's stiff part to its soft one, which G magnifies.
            by_rows = torch.addcmul(self.model.K.forward(dx) - self.miss, self.delta, dy)
            dz = _in_blocks(self.G, by_rows, dz)
        dP, force, noise = torch.cat([dx, dz], -1), self.force, self.like
        if self.barrier.needs_force:
            force = force + torch.cat([self.model.replace(c=None).pull(dy, dx), -dy], -1)
        if check:
            x_root, z_root = self.root.split_with_sizes(self.sizes, -1)
            weights = torch.cat([x_root.reciprocal(), self.ratio * z_root], -1)
            noise, size = (
                largest(torch.cat(pair, -1) * weights) for pair in (corrections, [dx, dy])
            )
            noise = noise / size.clamp_min_(torch.finfo(size.dtype).tiny)
        return dP, dy, self.barrier.move(dP, force), noise


def _in_blocks(G: Jacobian, coupled: Tensor, entrywise: Tensor) -> Tensor:
    """`entrywise` where G is diagonal, and `coupled` elsewhere."""
    if not isinstance(G, BlockDiagonal):
        return entrywise if isinstance(G, Diagonal) else coupled
    blocks = (v.split_with_sizes(G.sizes, -1) for v in (coupled, entrywise))
    return torch.cat([_in_blocks(*own) for own in zip(G.parts, *blocks)], -1)
