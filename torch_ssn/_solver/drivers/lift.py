"""An ℓ1 ball as x = x⁺ − x⁻ with one more row, under which each column has a step of its own."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import norm
from ...atoms import Box
from ...atoms._internal import BlockSum, anchor, parts_of
from ...operators._internal import BoundDense, Grid, RowScaled
from ..forms import L1BallModel
from ..model import Iterate, Model, Task
from .base import InnerSolver, Proposal

_CANCELLATION = 100.0  # the most that one column's term is expected to exceed the data


def lift(task: Task, solve: InnerSolver) -> Proposal:
    if not solve.next_round():
        return Proposal(task.origin())
    m, n = task.model.K.size
    radius = L1BallModel(task.model).radius
    lifted = _lifted(task.model, radius, _bound_on_x(task))
    tol = max(solve.goal.tol / 100, 1e3 * torch.finfo(radius.dtype).eps)
    found = solve(Task(task.like, lifted), tol=tol).iterate
    x = found.x[:, :n] - found.x[:, n:]
    x = x * (radius / x.abs().sum(-1, keepdim=True)).nan_to_num_(1.0).clamp_max_(1)
    return Proposal(Iterate(x, found.y[:, :m], found.z[:, :m]))


def _lifted(model: Model, radius: Tensor, bound: Tensor) -> Model:
    """In (x⁺, x⁻), with 0 ≤ x± ≤ bound and Σ x⁺ + Σ x⁻ ≤ radius."""
    m, n = model.K.size
    one = radius.new_ones(1, 1)
    negated = RowScaled(model.K, -one.expand(1, m)).replace(shape=(n,), out_shape=(m,))
    total = BoundDense(one.expand(1, 1, n))
    blocks = {(0, 0): model.K, (0, 1): negated, (1, 0): total, (1, 1): total}
    within_radius = Box().replace(shape=(1,), lower=-math.inf * one, upper=radius)
    return model.replace(
        p=Box().replace(shape=(2 * n,), lower=0 * one, upper=bound.repeat(1, 2)),
        g=BlockSum((*parts_of(model.g)[0], within_radius)),
        K=Grid.of(blocks, (m, 1), (n, n)),
        c=None if model.c is None else torch.cat([model.c, -model.c], -1),
    )


def _bound_on_x(task: Task) -> Tensor:
    """A generous guess at the largest |x|. Without it, both parts of a large column's entry
    could grow until their difference is lost to rounding."""
    model = task.model
    z = task.origin().z
    data = norm(anchor(model.g, torch.zeros_like(z))).maximum(norm(z))
    lengths = model.K.squared(task.like).adjoint(torch.ones_like(z)).sqrt()
    bound = _CANCELLATION * data / lengths
    return torch.where(bound > 0, bound, math.inf)
