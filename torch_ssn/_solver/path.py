"""Following the zeros of the smoothed F as the smoothing μ falls to 0.

It serves problems made of boxes, cones and ℓ1 norms, where a degenerate active set makes the other
methods take many short steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from .._barriers import Barrier, barrier_of, joined
from .._core import Batched, dot, largest
from .certificates import certify
from .metric import Metric
from .model import Iterate, Model
from .outcome import Job, Outcome
from .path_start import PathPoint, Scales, first_point
from .path_step import SmoothingStep, size_ratio
from .progress import Best, Roster, print_row
from .saddle import Saddle

_LOOK_EVERY = 5
_STUCK = 0.05  # a step length
_RUNAWAY = 1e6  # times the size of the data
_STALL = 20  # looks without a better iterate
_NEGLIGIBLE = 1e-6


def barrier_for(model: Model, like: Tensor) -> Barrier | None:
    """The smoothed prox of (p, g), if both have one and the arithmetic is precise enough."""
    if like.dtype != torch.float64 or model.linear_solver == "cg":
        return None
    p = barrier_of(model.p, like)
    g = p and barrier_of(model.g, like)
    return p and g and joined([p, g])


@dataclass(eq=False)
class _Walk(Batched):
    model: Model
    saddle: Saddle
    barrier: Barrier
    scales: Scales
    point: PathPoint
    before: PathPoint
    length: Tensor
    boost: Tensor
    goal: Tensor
    final_mu: Tensor  # about the μ at which the gap meets the tolerance
    waits: Tensor  # whether the next step keeps μ

    def iterate(self, point: PathPoint) -> Iterate:
        X, Z = point.P.split_with_sizes(self.model.K.size[::-1], -1)
        return Iterate(X, point.y, Z)

    def is_troubled(self) -> Tensor:
        """Whether the last step was short, or ran off along a ray."""
        size = largest(self.point.P / self.scales.root)
        return (self.length < _STUCK) | (size > _RUNAWAY * self.scales.primal)

    def metric(self) -> Metric:
        ratio, n = size_ratio(self.model, self.scales, self.point), self.model.K.size[1]
        steps, scales = ratio * self.scales.unit, self.scales
        return Metric(
            steps[:, :n], steps[:, n:], torch.ones_like(ratio), scales.least_primal * ratio.rsqrt()
        )


def follow_path(model: Model, barrier: Barrier, goal: Tensor, job: Job) -> Outcome | None:
    """Down to μ = `goal`, (B, 1). None if the linear systems are too large to factor."""
    like = torch.zeros_like(goal)
    first = first_point(model, barrier, like)
    if first is None:
        return None
    (point, scales), one = first, torch.ones_like(like)
    point.mu, saddle, never = point.mu.maximum(goal), Saddle(model, like), one * torch.inf
    walk = _Walk(model, saddle, barrier, scales, point, point, one, one, goal, never, one < 0)
    roster, best = Roster(like), Best.none(walk.iterate(walk.point))
    for step in count():
        # μ bounds the gap from below, so most steps need no closer look.
        telling = ((walk.point.mu <= walk.final_mu) | walk.is_troubled() | walk.waits).any()
        if step % _LOOK_EVERY == 0 or telling or job.verbose or job.is_over(step):
            best, status = _inspect(walk, best, step, job)
            if roster.any_finished(status):
                stay = roster.retire(best.outcome(status, step, one[: len(status)], walk.metric()))
                if stay is None:
                    break
                walk, best = walk.select(stay), best.select(stay)

        newton = SmoothingStep(
            walk.model, walk.saddle, walk.barrier, walk.scales, walk.point, walk.length
        )
        walk.before, boost = walk.point, (walk.boost / 2).clamp_min(1)
        least_mu = walk.goal.masked_fill(walk.waits, torch.inf)
        walk.point, walk.length, walk.boost = newton.take(boost, least_mu)
    return roster.outcome()


def _inspect(walk: _Walk, best: Best, step: int, job: Job) -> tuple[Best, Tensor]:
    now, (errors, objective) = walk.iterate(walk.point), _errors(walk)
    walk.final_mu = walk.goal + 3 * job.tol * objective / (walk.barrier.degree() + 1)
    # If only feasibility is missing, a step at this μ gains more than one at a lower, noisier μ.
    residual = errors.amax(-1, keepdim=True)
    in_vain = walk.waits & (residual > 0.7 * best.residual)
    walk.waits = (errors[:, 2:].amax(-1, keepdim=True) <= job.tol) & ~in_vain
    best = best.offer(now, residual)
    best.age = best.age.masked_fill(~residual.isfinite(), _STALL)
    status = best.status(step, job.tol, job, _STALL)
    if job.verbose:
        print_row(step, "mu", errors[:, :1], errors[:, 2:3], walk.point.mu)
    if (walk.is_troubled() | (best.age > 0)).any():
        metric, scales = walk.metric(), walk.scales
        root = (metric.x[:, :1] / scales.unit[:, :1]).sqrt()
        sizes, before = (scales.primal / root, scales.dual * root), walk.iterate(walk.before)
        status, best = best.judge(status, *certify(walk.model, metric, now, before, sizes))
    return best, status


def _errors(walk: _Walk) -> tuple[Tensor, Tensor]:
    """Relative: primal, primal in the user's units, dual and gap, as columns. Also |objective|."""
    model, scales, point = walk.model, walk.scales, walk.point
    at, z_root = walk.iterate(point), scales.root[:, model.K.size[1] :]
    pull, image = walk.saddle.both(at.x, at.y)
    pull = pull if model.c is None else pull - model.c
    F_y, F_p = image - at.z, point.force - torch.cat([pull, -at.y], -1)
    least_primal, least_gap = _NEGLIGIBLE * scales.least_primal, _NEGLIGIBLE * scales.least_gap

    primal = largest(F_y / z_root) / largest(point.P / scales.root).maximum(least_primal)
    # Where Kx should vanish, compare with its terms before they cancel.
    terms = model.K.squared(at.y).forward(at.x.square()).amax(-1, keepdim=True).sqrt()
    size = largest(at.z).maximum(largest(at.x).minimum(0.01 * terms))
    plain = largest(F_y) / size.maximum(least_primal * scales.root.amin(-1, keepdim=True))
    forces = largest(point.force * scales.root).maximum(least_gap / scales.least_primal)
    if model.c is not None:
        forces = forces.maximum(largest(model.c * scales.root[:, : model.K.size[1]]))
    gap = walk.barrier.degree() * (point.mu - walk.goal).abs()
    gap = gap + dot(at.y, F_y).abs() + dot(point.P, F_p).abs()
    objective = model.objective(at.x, at.z, image).abs().unsqueeze(-1).maximum(least_gap)
    dual = largest(F_p * scales.root) / forces
    return torch.cat([primal, plain, dual, gap / objective], -1), objective
