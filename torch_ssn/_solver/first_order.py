"""Cheap steps that bring a cold start near enough for Newton's method."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import T, dot, norm, random_like
from ..atoms import Atom
from ..atoms._internal import map_leaves
from .metric import Metric
from .model import Iterate, Model
from .outcome import Job

_ROUND = 10  # steps between two looks at the progress
_ROUNDS, _GRADIENT_ROUNDS = 10, 20
_NEAR = 1e-3  # the residual to reach, in the geometric mean over the batch
_RELAXATION = 1.7
_POWER_STEPS = 6

_Result = tuple[Iterate, Tensor | None]


def approach(model: Model, metric: Metric, start: Iterate, job: Job) -> tuple[Iterate, Metric]:
    """A better start, and the metric as these steps found it best balanced.

    A start needs few digits, so it is computed in float32.
    """
    single = torch.float32
    model = converted(model.replace(p=approximate(model.p), g=approximate(model.g)), single)
    method = _primal_dual_splitting if model.g.curvature() is None else _accelerated_gradient
    rough, balance = method(model, converted(metric, single), converted(start, single), job)
    finite = (rough.x.sum(-1, keepdim=True) + rough.y.sum(-1, keepdim=True)).isfinite()
    if balance is not None:
        metric = metric.rebalanced(torch.where(finite, balance, 1.0))
    return rough.where(finite, start), metric


def converted(parts: T, dtype: torch.dtype) -> T:
    """A copy in another precision."""
    return parts.map_tensors(lambda t: t.to(dtype) if t.is_floating_point() else t)


def approximate(atom: Atom) -> Atom:
    return map_leaves(atom, lambda leaf: leaf.approximate())


def _accelerated_gradient(model: Model, metric: Metric, start: Iterate, job: Job) -> _Result:
    """FISTA with restarts, for a smooth g."""
    K, x, curvature = model.K, start.x, model.g.curvature()
    assert curvature is not None
    root, _ = metric.roots()

    def hessian(v: Tensor) -> Tensor:
        image = K.adjoint(curvature * K.forward(root * v))
        return root * (image if model.Q is None else image + model.Q.forward(root * v))

    step = metric.x / largest_eigenvalue(
        hessian, x[: max(len(root), len(curvature), K.batch_size())]
    )
    ahead, age = x, torch.zeros_like(x[:, :1])
    ages = torch.arange(1, _ROUND + 1, device=x.device).view(-1, 1, 1)
    for _ in range(_GRADIENT_ROUNDS):
        for reach in (2 * (age + ages) + 1) / (age + ages + 2):
            pull = model.pull(-model.g.gradient(K.forward(ahead)), ahead)
            previous, x = x, model.p.prox(torch.addcmul(ahead, step, pull), step)
            behind, ahead = ahead, torch.lerp(previous, x, reach)
        correction = (x - behind) / step
        age = (age + _ROUND) * (dot(correction, x - previous) > 0)
        if _is_near(norm(correction * root) / norm(pull * root)) or job.out_of_time():
            break
    z = K.forward(x)
    return Iterate(x, -model.g.gradient(z), z), None


def _primal_dual_splitting(model: Model, metric: Metric, start: Iterate, job: Job) -> _Result:
    """Relaxed Condat–Vũ steps, which are those of ADMM when K is the identity."""
    K, Q, x, y = model.K, model.Q, start.x, start.y
    x_root, z_root = metric.roots()
    coupling = largest_eigenvalue(
        lambda v: x_root * K.adjoint(K.forward(x_root * v) / metric.z), x
    ).sqrt()
    bend = 0.0 if Q is None else largest_eigenvalue(lambda v: x_root * Q.forward(x_root * v), x)
    relaxation = _RELAXATION if Q is None else 1.0
    balance = torch.ones_like(coupling)
    for done in range(_ROUNDS):
        x_step = metric.x / (coupling / balance + 0.6 * bend)
        z_step = metric.z * (coupling * balance)
        for _ in range(min(2 + 2 * done, _ROUND)):  # short at first, while the balance is far off
            pull = model.pull(y, x)
            X = model.p.prox(torch.addcmul(x, x_step, pull), x_step)
            image = K.forward(torch.lerp(x, X, 2.0))
            Z = model.g.prox(torch.addcmul(image, z_step, y, value=-1), z_step)
            Y = torch.addcdiv(y, Z - image, z_step)
            previous, x, y = x, torch.lerp(x, X, relaxation), torch.lerp(y, Y, relaxation)
        primal = norm((K.forward(X) - Z) / z_root) / (norm(X / x_root) + norm(Z / z_root))
        dual = norm((X - previous) / x_step * x_root) / (norm(pull * x_root) + norm(Y * z_root))
        if _is_near(primal.maximum(dual)) or job.out_of_time():
            break
        balance = balance * (dual / primal).nan_to_num(1.0).clamp(1e-2, 1e2).sqrt()
    return Iterate(X, Y, Z), (balance * coupling / (coupling / balance + 0.6 * bend)).sqrt()


def _is_near(residual: Tensor) -> bool:
    return bool(residual.nan_to_num(0.0).clamp(_NEAR / 3, 1).log().mean().exp() <= _NEAR)


def largest_eigenvalue(
    symmetric: Callable[[Tensor], Tensor], like: Tensor, steps: int = _POWER_STEPS
) -> Tensor:
    """Of a semidefinite map, by power iteration; 1 if the map is zero."""
    vector = random_like(like, like.shape[-1])
    for _ in range(steps):
        vector = symmetric(vector / norm(vector))
    return torch.where(norm(vector) > 0, norm(vector) * 1.02, 1.0)
