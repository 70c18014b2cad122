"""The scaling and the first point of path following."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._barriers import Barrier
from .._core import Batched, join, largest
from .._linalg import DirectSolver, System, build_direct
from ..jacobians import BlockDiagonal, Diagonal, Jacobian
from .model import Model

_SWEEPS = 4
_FIRST_MU = 100.0  # times the primal and the dual size
_ROUNDING = 1e-14  # a bound this small beside another is a zero with rounding in it
DELTA = 1e-8  # regularises y


@dataclass(eq=False)
class Scales(Batched):
    """Vectors stack x and z. The sizes are largest entries in equilibrated units, (B, 1)."""

    unit: Tensor  # the equilibrated variables are P/root, and their multipliers force · root
    root: Tensor
    primal: Tensor  # typical
    dual: Tensor
    least_primal: Tensor  # what the data force on any solution
    least_gap: Tensor


@dataclass(eq=False)
class PathPoint(Batched):
    """P = (X, Z) is the smoothed prox of P + step · force."""

    P: Tensor
    force: Tensor
    y: Tensor
    mu: Tensor
    local_step: Tensor


def equilibrate(model: Model, like: Tensor) -> Tensor:
    """Ruiz's iteration in the 2-norm, with one scale per cone. It returns the squared scales."""
    (m, n), squares = model.K.size, model.K.squared(like)
    x = like.new_ones(len(like), n)
    z = _first_positive(squares.forward(x).mean(-1, keepdim=True)).expand(-1, m)
    bend = None if model.Q is None else model.Q.squared(like)
    for _ in range(_SWEEPS):
        columns = x * squares.adjoint(z.reciprocal())
        if bend is not None:
            own = x * bend.forward(x)
            columns = columns + own / _first_positive(own.mean(-1, keepdim=True))
        x = x * _first_positive(model.p.tie(columns)).rsqrt()
        z = z * _first_positive(model.g.tie(squares.forward(x) / z)).sqrt()
    return join([x, z], (n, m))


def factor(
    model: Model, unit: Tensor, compliance: Jacobian, ratio: Tensor, delta: Tensor
) -> tuple[DirectSolver | None, Jacobian]:
    """The factored system for the compliance of (x, z), and the part of it that belongs to z."""
    m, n = model.K.size
    x_unit, z_unit = unit.split_with_sizes((n, m), -1)
    if isinstance(compliance, BlockDiagonal):
        D, G = compliance.parts
    else:
        D, G = (Diagonal(part) for part in compliance.diagonal().split_with_sizes((n, m), -1))
    if isinstance(G, Diagonal):
        H: Jacobian = Diagonal(torch.addcmul(G.entries, delta, z_unit))
    else:
        H = G.scaled(1 / (delta * z_unit)).map(lambda d: d + 1).scaled(delta * z_unit)
    system = System(D, H, model.K, model.Q, x_unit, z_unit, ratio, model.linear_solver)
    return build_direct(system), G


def first_point(model: Model, barrier: Barrier, like: Tensor) -> tuple[PathPoint, Scales] | None:
    """Least-squares estimates of both sides, pushed well inside. None if nothing factors."""
    n, unit = model.K.size[1], equilibrate(model, like)
    root = unit.sqrt()
    P, lower, upper = barrier.landmarks(torch.zeros_like(unit))
    sides = torch.cat([lower / root, upper / root], -1).abs()
    is_zero = sides <= _ROUNDING * sides.amax(-1, keepdim=True)
    typical = sides.masked_fill(is_zero, torch.nan).nanmedian(-1, keepdim=True).values
    typical = typical.nan_to_num(0.0)
    smallest = sides.masked_fill(sides == 0, torch.inf).amin(-1, keepdim=True).nan_to_num(0, 0, 0)
    bend = torch.zeros_like(like)
    if model.Q is not None:
        bend = (model.Q.diagonal(like) * unit[:, :n]).mean(-1, keepdim=True)

    def gradient(P: Tensor) -> Tensor:
        linear = -model.pull(torch.zeros_like(P[:, n:]), P[:, :n])
        return torch.cat([linear, torch.zeros_like(P[:, n:])], -1)

    def steepness(P: Tensor) -> Tensor:
        return (gradient(P).abs() + barrier.slope(P).abs()) * root

    slope = _rms(steepness(P))
    primal = _first_positive(_rms(P / root), typical, (slope / bend).nan_to_num(0, 0, 0))
    ratio = primal / _first_positive(slope, bend * primal)
    solver, G = factor(model, unit, barrier.neutral(ratio * unit), ratio, DELTA * ratio)
    if solver is None:
        return None

    X, Z = P[:, :n], P[:, n:]
    move = solver.refined(torch.zeros_like(X), Z - model.K.forward(X))
    P = P + torch.cat([move.dx, -G.apply(move.dy)], -1)
    linear = gradient(P)[:, :n]
    y = solver.refined(-linear, torch.zeros_like(Z)).dy
    force = torch.cat([model.K.adjoint(y) - linear, -y], -1)

    size, slope = largest(P / root), largest(steepness(P))
    least_primal = _first_positive(size, smallest, primal)
    primal = _first_positive(size.maximum(typical), primal)
    dual = _first_positive(largest(force * root).maximum(1e-3 * slope).maximum(bend * primal))
    dual = dual.maximum(largest(barrier.slope(P) * root))
    least_gap = least_primal * _first_positive(slope.maximum(bend * least_primal))
    step, mu = primal / dual * unit, _FIRST_MU * primal * dual
    point = point_at(barrier, torch.addcmul(P, step, force), step, y, mu)
    return point, Scales(unit, root, primal, dual, least_primal, least_gap)


def point_at(barrier: Barrier, u: Tensor, step: Tensor, y: Tensor, mu: Tensor) -> PathPoint:
    value, local_step = barrier.balance(u, step, mu)
    return PathPoint(value, (u - value) / step, y, mu, local_step)


def _rms(v: Tensor) -> Tensor:
    """Over the entries that are not zero."""
    return (v.square().sum(-1, keepdim=True) / (v != 0).sum(-1, keepdim=True).clamp_min(1)).sqrt()


def _first_positive(first: Tensor, *others: Tensor) -> Tensor:
    """Or 1, if none is."""
    return torch.where(first > 0, first, _first_positive(*others) if others else 1.0)
