"""One predictor-corrector step of smoothing Newton: Newton's method on F with rounded kinks.

The steps in the prox are chosen afresh for each cone, halfway (geometrically) between the whole
problem's ratio of primal to dual size and the cone's own. Either extreme stalls on hard problems.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._barriers import Barrier
from .._core import largest
from .._linalg import DirectSolver
from .model import Model
from .path_start import DELTA, PathPoint, Scales, factor, point_at
from .saddle import Saddle

_RHO = 3e-11  # regularises x and z
_STEP_RANGE = 1e3
_LADDER = (1, 0.9, 0.7, 0.5, 0.35, 0.24, 0.16, 0.1, 0.06, 0.03, 0.01, 3e-3, 1e-3)
_LADDER_ENTRIES = 10000  # as many rungs are tried at once as fit in this
_PREDICTOR_LEEWAY, _LEEWAY = 1.0, 2.0  # how far a prox may leave its linear model, in √(step μ)
_KEPT = (0.01, 0.3)  # the part of μ that a full step keeps
_SHORT, _LIFT = 0.2, 3.0  # after a short step, μ is lifted
_UNSTABLE = 0.01  # a refinement of this relative size calls for more regularisation
_MOST_BOOST = 1e5
_CURVE_PROBE = 0.01


class _Direction(NamedTuple):
    P: Tensor
    u: Tensor
    y: Tensor


class SmoothingStep:
    """F, linearised at a point. `boost` multiplies the regularisation."""

    def __init__(
        self,
        model: Model,
        saddle: Saddle,
        barrier: Barrier,
        scales: Scales,
        point: PathPoint,
        last_length: Tensor,
    ) -> None:
        self.model, self.barrier, self.scales, self.y = model, barrier, scales, point.y
        self.saddle = saddle
        self.ratio = ratio = size_ratio(model, scales, point)
        balanced = ratio * scales.unit
        tilt = (point.local_step / balanced).nan_to_num_(1.0).sqrt_()
        self.step = balanced * tilt.clamp_(1 / _STEP_RANGE, _STEP_RANGE)
        self.mu = torch.where(last_length < _SHORT, _LIFT * point.mu, point.mu)
        self.u = torch.addcmul(point.P, self.step, point.force)
        self.at = barrier.linearize(self.u, self.step, self.mu)
        self.drift = self.mu * self.at.rate
        self.width = (self.step * self.mu).sqrt_()

    def take(self, boost: Tensor, least_mu: Tensor) -> tuple[PathPoint, Tensor, Tensor]:
        """The next point, the step length, and the boost that was needed."""
        # Predict: aim at μ = 0.
        for attempt in range(4):
            self._factor(boost)
            direction, noise = self._solve(-self.drift, check=True)
            unstable = ~(noise <= _UNSTABLE) & (boost < _MOST_BOOST)
            if attempt == 3 or not unstable.any():
                break
            boost = torch.where(unstable, 30 * boost, boost)
        length = self._search(direction, torch.ones_like(boost), _PREDICTOR_LEEWAY, _LADDER[1:])
        fall = 1 - (1 - length).square_().clamp_(*_KEPT)

        # Correct for the prox's curvature along that direction, found by a finite difference.
        h = _CURVE_PROBE * length
        probe = self.barrier.prox(
            torch.addcmul(self.u, h, direction.u), self.step, self.mu * (1 - h)
        )
        curve = (probe - self.at.value).addcmul_(h, direction.P, value=-1).mul_(length / h.square())
        wanted, fall = fall, fall.minimum((self.mu - least_mu).div_(self.mu).relu_())
        shift = curve.mul_((fall / wanted).square_()).addcmul_(fall, self.drift, value=-1)
        direction, _ = self._solve(shift, check=False)
        length = self._search(direction, fall, _LEEWAY, _LADDER)

        u, y = (
            torch.addcmul(self.u, length, direction.u),
            torch.addcmul(self.y, length, direction.y),
        )
        return point_at(self.barrier, u, self.step, y, self.mu * (1 - length * fall)), length, boost

    def _factor(self, boost: Tensor) -> None:
        rho = boost * _RHO / self.ratio / self.scales.unit
        compliance = self.barrier.compliance(self.at.jacobian, self.step, rho)
        solver, self.G = factor(
            self.model, self.scales.unit, compliance, self.ratio, boost * DELTA * self.ratio
        )
        assert solver is not None  # the first point's system had the same form
        self.solver: DirectSolver = solver

    def _solve(self, shift: Tensor, check: bool) -> tuple[_Direction, Tensor]:
        """The Newton step if the prox's value were moved by `shift`, and its relative noise."""
        saddle, c, P = self.saddle, self.model.c, self.at.value + shift
        X, Z = P.split_with_sizes(saddle.sizes, -1)
        x_force, z_force = (self.u - P).div_(self.step).split_with_sizes(saddle.sizes, -1)
        pull, image = saddle.both(X, self.y)
        a, F_z = pull - (x_force if c is None else x_force + c), z_force + self.y
        dx, dy, *corrections = self.solver.refined(a, Z - image - self.G.apply(F_z))
        dz_force = (dy + F_z).neg_()
        move = torch.cat([dx, self.G.apply(dz_force)], -1)
        du = torch.addcmul(move, self.step, torch.cat([a + saddle.pull(dx, dy), dz_force], -1))
        direction = _Direction(shift + move, du, dy)
        if not check:
            return direction, self.ratio
        x_root, z_root = self.scales.root.split_with_sizes(saddle.sizes, -1)
        weights = torch.cat([x_root.reciprocal(), self.ratio * z_root], -1)
        noise, size = (largest(torch.cat(pair, -1) * weights) for pair in (corrections, [dx, dy]))
        return direction, noise / size.clamp_min(torch.finfo(size.dtype).tiny)

    def _search(self, d: _Direction, fall: Tensor, leeway: float, ladder: tuple) -> Tensor:
        """The longest step over which each cone's prox stays near its linear model."""
        group = max(int(_LADDER_ENTRIES / (self.u.numel() * self.barrier.cost)), 1)
        found = torch.zeros_like(fall)
        rungs = fall.new_tensor(ladder).view(-1, 1, 1)
        for first in range(0, len(ladder), group):
            lengths = rungs[first : first + group]
            left = (lengths * fall).neg_().add_(1)
            value = self.barrier.prox(
                torch.addcmul(self.u, lengths, d.u), self.step, self.mu * left
            )
            miss = (value - self.at.value).addcmul_(lengths, d.P, value=-1).div_(self.width)
            near = self.barrier.norms(miss).amax(-1, keepdim=True) <= leeway * left.sqrt()
            found = found.maximum((near * lengths).amax(0))
            if group >= len(ladder) or found.all():
                break
        return found.clamp_min(ladder[-1])


def size_ratio(model: Model, scales: Scales, point: PathPoint) -> Tensor:
    """Primal over dual size, in equilibrated units."""
    z_root = scales.root[:, model.K.size[1] :]
    dual = largest(point.force * scales.root).maximum(largest(point.y * z_root))
    return largest(point.P / scales.root).maximum(1e-3 * scales.primal) / dual.maximum(
        1e-3 * scales.dual
    )
