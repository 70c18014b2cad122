"""Primal-dual Newton steps for a dense least-squares fit, with z and the safeguards left out.

For a quadratic g, F is linear in y and z, so a step needs few operations. Most items end in one
or two. The others go on in the general loop, which also judges every item.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import Batched, norm, partition, per_item
from .._linalg import System, build_in_buckets
from ..jacobians import Diagonal, Jacobian
from .metric import Metric
from .model import Iterate, Model
from .optimality import NEGLIGIBLE
from .outcome import Job
from .progress import print_row

_MOST_STEPS = 8
_KAPPA = 1e-4  # τ over the residual
_MARGIN = 0.03  # on the tolerance, since the final test is another one
_PROGRESS, _BLOW_UP = 0.7, 30.0  # of the residual, against the record
_PATIENCE = 2  # steps without progress


@dataclass(eq=False)
class Trial(Batched):
    """F at (x, y, z), where y = −∇g(z)."""

    at: Iterate
    X: Tensor
    D: Jacobian
    force: Tensor  # −F_x
    lag: Tensor  # −F_y
    primal: Tensor
    dual: Tensor

    @staticmethod
    def of(model: Model, metric: Metric, sigma: Tensor, x: Tensor, z: Tensor) -> Trial:
        y, step, (x_root, z_root) = -model.g.gradient(z), sigma * metric.x, metric.roots()
        pull = model.pull(y, None)
        X, D = model.p.linearize(torch.addcmul(x, step, pull), step)
        force, lag = (X - x).div_(step), z - model.K.forward(X)
        floor = NEGLIGIBLE * metric.data_size + torch.finfo(x.dtype).tiny
        primal = norm(lag / z_root) / norm(z / z_root).maximum(floor)
        dual = norm(force * x_root) / norm(pull.mul_(x_root)).maximum(floor)
        return Trial(Iterate(x, y, z), X, D, force, lag, primal, dual)

    @property
    def residual(self) -> Tensor:
        return self.primal.maximum(self.dual)


def take_full_steps(
    model: Model, metric: Metric, sigma: Tensor, trial: Trial, job: Job
) -> tuple[Iterate, Tensor]:
    """Each item's best point, and its number of steps, (B, 1)."""
    best, record = trial.at.map_tensors(Tensor.clone), trial.residual
    taken = torch.zeros_like(record, dtype=torch.long)
    items, idle = torch.arange(len(record), device=record.device), torch.zeros_like(taken)
    for step in range(min(_MOST_STEPS, job.max_iter)):
        if job.verbose:
            print_row(step, "sigma", trial.primal, trial.dual, sigma)
        trial = _advance(model, metric, sigma, trial)
        residual = trial.residual
        better = (residual < record) | (residual <= _MARGIN * job.tol)
        idle = torch.where(residual < _PROGRESS * record, 0, idle + 1)
        going = (residual > _MARGIN * job.tol) & (residual < _BLOW_UP * record) & (idle < _PATIENCE)
        record = torch.where(better, residual, record)
        taken[items] = step + 1
        gains, stays = torch.cat([better, going], -1).sum(0).tolist()
        if gains == len(taken):
            best = trial.at
        elif gains:
            some, _ = partition(better, gains)
            for whole, part in zip(best.tensors(), trial.at.tensors()):
                whole.index_copy_(0, items[some], part[some])
        if not stays or job.out_of_time():
            break
        if stays < len(items):
            some, _ = partition(going, stays)
            model, metric, trial = model.select(some), metric.select(some), trial.select(some)
            items, sigma, record, idle = items[some], sigma[some], record[some], idle[some]
    return best, taken


def _advance(model: Model, metric: Metric, sigma: Tensor, trial: Trial) -> Trial:
    """One step, with a proximal term of weight τ/Σx on x − X."""
    residual, curvature = trial.residual, model.g.curvature()
    assert curvature is not None
    eps = torch.finfo(residual.dtype).eps
    tau = (_KAPPA * residual).clamp_(eps**0.6, 1.0)
    D = trial.D.map(lambda d: d / (1 - d).addcmul_(per_item(tau, d), d)).scaled(sigma * metric.x)
    H = torch.where(curvature > 0, curvature.reciprocal(), metric.z / eps)
    system = System(
        D,
        Diagonal(H.expand_as(trial.lag)),
        model.K,
        None,
        metric.x,
        metric.z,
        sigma,
        model.linear_solver,
    )
    error = 0.01 * norm(trial.force * metric.roots()[0])
    x = trial.X + build_in_buckets(system).solve(trial.force, trial.lag, error)[0]
    return Trial.of(model, metric, sigma, x, model.K.forward(x))
