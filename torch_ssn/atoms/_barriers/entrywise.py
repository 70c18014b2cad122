"""Barriers of separable functions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import dot, join, nonzero
from ...jacobians import Diagonal, Jacobian
from .base import Aim, Barrier, BarrierSum, Move
from .proxes import barrier_prox, without_huge


class BoxBarrier(Barrier):
    """Its state is (B, 2, size), for the two sides: each slack, and that times its multiplier.

    Moves are relative to these, so that an absent side needs no more than a zero in `signs`.
    """

    def __init__(self, lower: Tensor, upper: Tensor, size: int) -> None:
        lower, upper = torch.broadcast_tensors(*without_huge(lower, upper))
        self.lower, self.upper, self.size = lower.expand(-1, size), upper.expand(-1, size), size
        self.sides = torch.stack([self.lower, self.upper], 1)
        self.room = (self.lower < self.upper).to(lower.dtype)
        self.present = self.sides.isfinite() * self.room.unsqueeze(1)
        self.signs = torch.stack([self.present[:, 0], -self.present[:, 1]], 1)
        self.degree = self.present.sum((1, 2)).unsqueeze(-1)

    def movable(self, step: Tensor) -> Tensor:
        return step * self.room

    def inside(self, P: Tensor) -> Tensor:
        return P.clamp(self.lower, self.upper)

    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        # The slacks come from u, since P would round those far below a bound's size.
        reach = self.signs * (u.unsqueeze(1) - self.sides.nan_to_num(0, 0, 0))
        slacks, width = barrier_prox(reach, (step * mu).unsqueeze(1))[0], self.upper - self.lower
        from_lower = (self.present[:, 0] > 0) & ~(u - self.lower > self.upper - u)
        near = torch.where(from_lower, slacks[:, 0], slacks[:, 1]).minimum(width / 2)
        pair = near, width - near
        slacks = torch.stack([torch.where(from_lower, *p) for p in (pair, pair[::-1])], 1)
        self.slacks = torch.where(self.present > 0, slacks, 1.0)
        self.products = mu.unsqueeze(1).expand_as(slacks)
        P = torch.where(from_lower, self.lower + near, self.upper - near)
        return torch.where(self.present.any(1), P, self.inside(u))

    def compliance(self, rho: Tensor) -> Diagonal:
        self.rates = self.signs / self.slacks
        self.pushes = self.rates * self.products
        return Diagonal(self.room / (self.rates * self.pushes).sum(1).add_(rho))

    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        if aim is None or predicted is None:
            self.aim = None
            return torch.zeros_like(self.pushes[:, 0])
        slacks, multipliers = predicted.parts
        self.aim = aim.mu.unsqueeze(1) / self.products
        self.aim.addcmul_(slacks * aim.trust.unsqueeze(1), multipliers, value=-1)
        return (self.pushes * self.aim).sum(1).neg_()

    def move(self, dP: Tensor, force: Tensor) -> Move:
        slacks = self.rates * dP.unsqueeze(1)
        multipliers = -self.present if self.aim is None else (self.aim - 1).mul_(self.present)
        parts = slacks, multipliers - slacks
        primal, dual = (part.flatten(1).amin(-1, keepdim=True).neg_() for part in parts)
        return Move(primal, dual, parts)

    def gap(self, move: Move | None = None, *lengths: Tensor) -> Tensor:
        products = self.products if move is None else self._products_after(move, *lengths)
        return dot(products.flatten(1), self.present.flatten(1))

    def advance(self, move: Move, primal: Tensor, dual: Tensor) -> None:
        self.products = self._products_after(move, primal, dual)
        self.slacks = torch.addcmul(self.slacks, self.slacks * primal.unsqueeze(1), move.parts[0])

    def _products_after(self, move: Move, *lengths: Tensor) -> Tensor:
        products = self.products
        for length, part in zip(lengths, move.parts):
            products = torch.addcmul(products, products * length.unsqueeze(1), part)
        return products


class KinkBarrier(Barrier):
    """Σ max(left xᵢ, right xᵢ) within bounds, as the sum of a negative and a positive part."""

    cost = 2.0

    def __init__(self, left: Tensor, right: Tensor, lower: Tensor, upper: Tensor, size: int):
        lower = torch.where(left == -math.inf, lower.clamp_min(0), lower)
        upper = torch.where(right == math.inf, upper.clamp_max(0), upper)
        self.lower, self.upper, self.size = lower, upper, size
        self.slopes = join([slope.nan_to_num(0, 0, 0) for slope in (left, right)], (size, size))
        # Without a kink one part does, and two would run apart at no cost.
        lowers, uppers = (
            [torch.where(left == right, 0.0, v.clamp_max(0)), v.where(left == right, v.relu())]
            for v in (lower, upper)
        )
        self.box = BoxBarrier(join(lowers, (size, size)), join(uppers, (size, size)), 2 * size)
        self.degree = self.box.degree

    def movable(self, step: Tensor) -> Tensor:
        return step * (self.lower < self.upper)

    def inside(self, P: Tensor) -> Tensor:
        return P.clamp(self.lower, self.upper)

    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        step = step.repeat(1, 2)
        return _folded(self.box.centre(u.repeat(1, 2) - step * self.slopes, step, mu))

    def compliance(self, rho: Tensor) -> Diagonal:
        each = self.box.compliance(rho.repeat(1, 2)).entries
        total = _folded(each)
        self.shares = each / nonzero(total).repeat(1, 2)
        self.series = each[:, : self.size] * self.shares[:, self.size :]
        return Diagonal(total)

    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        self.targets = self.box.target(aim, predicted) + self.slopes
        return _folded(self.shares * self.targets)

    def move(self, dP: Tensor, force: Tensor) -> Move:
        exchange = self.series * (self.targets[:, self.size :] - self.targets[:, : self.size])
        parts = torch.cat([exchange, -exchange], -1).addcmul_(self.shares, dP.repeat(1, 2))
        return self.box.move(parts, force)

    def gap(self, move: Move | None = None, *lengths: Tensor) -> Tensor:
        return self.box.gap(move, *lengths)

    def advance(self, move: Move, primal: Tensor, dual: Tensor) -> None:
        self.box.advance(move, primal, dual)


def _folded(halves: Tensor) -> Tensor:
    return torch.add(*halves.chunk(2, -1))


class ElasticBarrier(KinkBarrier):
    """A penalty on leaving a box, as the sum of a part below it, one within it and one above."""

    def __init__(self, lower: Tensor, upper: Tensor, penalty: Tensor, size: int) -> None:
        lower, upper = without_huge(lower, upper)
        # At no price one part does, and more would run apart.
        lower, upper = lower.where(penalty > 0, -math.inf), upper.where(penalty > 0, math.inf)
        price, zero, sizes = penalty.nan_to_num(posinf=0.0), torch.zeros_like(lower), (size,) * 3
        below = zero.masked_fill(lower.isfinite() & (price > 0), -math.inf)
        above = torch.zeros_like(upper).masked_fill(upper.isfinite() & (price > 0), math.inf)
        self.lower, self.upper, self.size = lower + below, upper + above, size
        self.sides, self.slopes = (lower, upper), join([-price, zero, price], sizes)
        lowers, uppers = join([below, lower, zero], sizes), join([zero, upper, above], sizes)
        self.box = BoxBarrier(lowers, uppers, 3 * size)
        self.degree = self.box.degree

    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        beyond, step = u - u.clamp(*self.sides), step.repeat(1, 3)
        parts = self.box.centre(torch.cat([beyond, u, beyond], -1) - step * self.slopes, step, mu)
        return self._thirds(parts).sum(1)

    def compliance(self, rho: Tensor) -> Diagonal:
        self.each = self._thirds(self.box.compliance(rho.repeat(1, 3)).entries)
        total = self.each.sum(1)
        self.shares = self.each / nonzero(total).unsqueeze(1)
        return Diagonal(total)

    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        self.targets = self._thirds(self.box.target(aim, predicted) + self.slopes)
        return (self.shares * self.targets).sum(1)

    def move(self, dP: Tensor, force: Tensor) -> Move:
        # By differences of the targets: their mean would round away what a soft part trades.
        gaps = self.targets.unsqueeze(1) - self.targets.unsqueeze(2)
        exchange = self.each * (self.shares.unsqueeze(1) * gaps).sum(2)
        return self.box.move(exchange.addcmul_(self.shares, dP.unsqueeze(1)).flatten(1), force)

    def _thirds(self, parts: Tensor) -> Tensor:
        return parts.unflatten(-1, (3, self.size))


class EntropyBarrier(BoxBarrier):
    """The orthant's, with lam Σ xᵢ log xᵢ added."""

    is_linear = False

    def __init__(self, lam: Tensor, size: int) -> None:
        zero = torch.zeros_like(lam[:1])
        super().__init__(zero, zero + math.inf, size)
        self.lam = lam

    def compliance(self, rho: Tensor) -> Diagonal:
        return super().compliance(rho + self.lam / self.slacks[:, 0])

    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        return super().target(aim, predicted) + self.lam * (1 + self.slacks[:, 0].log())


class QuadraticBarrier(Barrier):
    """½ Σ curvatureᵢ xᵢ², which has no kink to round."""

    is_linear = False

    def __init__(self, curvature: Tensor, size: int) -> None:
        self.curvature, self.size = curvature, size

    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        self.P = u / (1 + step * self.curvature)
        return self.P

    def compliance(self, rho: Tensor) -> Jacobian:
        return Diagonal((self.curvature + rho).reciprocal())

    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        return self.curvature * self.P

    def move(self, dP: Tensor, force: Tensor) -> Move:
        never = torch.zeros_like(dP[:, :1])
        return Move(never, never, dP)

    def gap(self, move: Move | None = None, *lengths: Tensor) -> Tensor:
        return torch.zeros_like(self.P[:, :1])

    def advance(self, move: Move, primal: Tensor, dual: Tensor) -> None:
        self.P = torch.addcmul(self.P, primal, move.parts)


def joined(parts: list[Barrier]) -> Barrier:
    """One barrier on all the blocks. Boxes merge, which saves operations."""
    boxes = [part for part in parts if type(part) is BoxBarrier]
    if len(boxes) < len(parts):
        return BarrierSum(tuple(parts))
    sizes = tuple(box.size for box in boxes)
    lower, upper = [box.lower for box in boxes], [box.upper for box in boxes]
    return BoxBarrier(join(lower, sizes), join(upper, sizes), sum(sizes))
