"""Cheap steps that bring a cold start near enough for Newton's method."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._indexing import dot, norm
from .._model import Iterate, Model
from ..operators._base import random_like
from .metric import Metric
from .outcome import Job

import os

P = lambda k, d: float(os.environ.get(k, d))
_ROUND = 10  # steps between two looks at the progress
_ROUNDS = int(P("ROUNDS", 10))
_NEAR = P("NEAR", 1e-3)
_RELAXATION = 1.7


def approach(model: Model, metric: Metric, start: Iterate, job: Job) -> tuple[Iterate, Metric]:
    """A better start, and the metric rebalanced by what the steps showed."""
    if model.g.curvature() is not None:
        result = _accelerated_gradient(model, metric, start.x, job)
    else:
        result, metric = _primal_dual_splitting(model, metric, start, job)
    finite = (result.x.sum(-1, keepdim=True) + result.y.sum(-1, keepdim=True)).isfinite()
    return result.where(finite, start), metric


def _accelerated_gradient(model: Model, metric: Metric, x: Tensor, job: Job) -> Iterate:
    """FISTA with restarts, for a smooth g."""
    K, curvature = model.K, model.g.curvature()
    assert curvature is not None
    root, _ = metric.roots()
    shared = x[: max(len(root), len(curvature), K.batch_size())]
    step = metric.x / _norm_of(lambda v: root * _hessian(model, curvature, root * v), shared)

    ahead, age = x, torch.zeros_like(x[:, :1])
    for _ in range(_ROUNDS):
        for _ in range(_ROUND):
            pull = model.pull(-model.g.gradient(K.forward(ahead)), ahead)
            previous, x = x, model.p.prox(torch.addcmul(ahead, step, pull), step)
            age = age + 1
            behind, ahead = ahead, torch.lerp(previous, x, (2 * age + 1) / (age + 2))
        correction = (x - behind) / step
        age = age * (dot(correction, x - previous) > 0)
        if not (norm(correction * root) > _NEAR * norm(pull * root)).any() or job.out_of_time():
            break
    z = K.forward(x)
    return Iterate(x, -model.g.gradient(z), z)


def _hessian(model: Model, curvature: Tensor, v: Tensor) -> Tensor:
    image = model.K.adjoint(curvature * model.K.forward(v))
    return image if model.Q is None else image + model.Q.forward(v)


def _primal_dual_splitting(
    model: Model, metric: Metric, start: Iterate, job: Job
) -> tuple[Iterate, Metric]:
    """Relaxed Condat–Vũ steps, which are those of ADMM when K is the identity."""
    K, Q, x, y = model.K, model.Q, start.x, start.y
    x_root, z_root = metric.roots()
    coupling = _norm_of(lambda v: x_root * K.adjoint(K.forward(x_root * v) / metric.z), x).sqrt()
    bend = 0.0 if Q is None else _norm_of(lambda v: x_root * Q.forward(x_root * v), x)
    relaxation = _RELAXATION if Q is None else 1.0
    balance = torch.ones_like(coupling)
    for _ in range(_ROUNDS):
        x_step = metric.x / (coupling / balance + bend)
        z_step = metric.z * (coupling * balance)
        for _ in range(_ROUND):
            pull = model.pull(y, x)
            X = model.p.prox(torch.addcmul(x, x_step, pull), x_step)
            image = K.forward(torch.lerp(x, X, 2.0))
            Z = model.g.prox(torch.addcmul(image, z_step, y, value=-1), z_step)
            Y = y - (image - Z) / z_step
            move, x, y = X - x, torch.lerp(x, X, relaxation), torch.lerp(y, Y, relaxation)
        tiny = torch.finfo(x.dtype).tiny
        primal = norm((K.forward(X) - Z) / z_root) / (norm(X / x_root) + norm(Z / z_root) + tiny)
        dual = norm(move / x_step * x_root) / (norm(pull * x_root) + norm(Y * z_root) + tiny)
        if not (primal.maximum(dual) > _NEAR).any() or job.out_of_time():
            break
        balance = balance * (dual / primal).nan_to_num(1.0).clamp(1e-2, 1e2).pow(P("BAL", 0.3))
    return Iterate(X, Y, Z), metric


def _norm_of(symmetric: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The largest eigenvalue of a semidefinite map, by power iteration; 1 if the map is zero."""
    tiny = torch.finfo(like.dtype).tiny
    vector = random_like(like, like.shape[-1])
    for _ in range(8):
        vector = symmetric(vector / (norm(vector) + tiny))
    return torch.where(norm(vector) > 0, norm(vector) * 1.02, 1.0)
