"""The barrier of any atom that has a `smooth_prox`."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..._core import largest
from ...jacobians import Jacobian
from .base import Aim, Barrier, Move

_LENGTHS = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.01)
_LEEWAY = 1.0  # how far the prox may leave its linear model, in √(step μ)
_LEAST_SLOPE = 1e-9  # where the prox is flat, a larger stiffness would magnify rounding


class ProxBarrier(Barrier):
    """Newton's method on P = smooth_prox(P + step · F, μ), for as far as that stays linear."""

    is_linear, needs_force, cost = False, True, 5.0

    def __init__(self, atom: Any) -> None:
        self.atom, self.size, self.degree = atom, math.prod(atom.shape), atom.barrier_degree()

    def inside(self, P: Tensor) -> Tensor:
        """These steps, unlike an interior method's, may leave the domain."""
        if self.atom.finite:
            return P
        return self.atom.prox(P, P.new_full((1, 1), torch.finfo(P.dtype).tiny ** 0.5))

    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        self.u, self.step, self.mu = u, self.atom.tie(step), mu
        self.P = self._prox(u, mu)[0]
        return self.P

    def compliance(self, rho: Tensor) -> Jacobian:
        self.jacobian, least = self._prox(self.u, self.mu)[1], self.atom.tie(rho) * self.step
        self.stiffness = self.jacobian.map(lambda d: (1 - d) / d.clamp_min(_LEAST_SLOPE))
        regularised = self.stiffness.scaled(1 / least).map(lambda k: 1 / (1 + k))
        return regularised.scaled(self.step / least)

    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        self.aim = self.mu / 100 if aim is None else aim.mu.maximum(self.mu / 10)
        self.value = self._prox(self.u, self.aim)[0]
        return (self.u - self.value - self.stiffness.apply(self.value - self.P)) / self.step

    def move(self, dP: Tensor, force: Tensor) -> Move:
        du = torch.addcmul(self.P + dP, self.step, force) - self.u
        change, start = self.jacobian.apply(du) + self.value, self._prox(self.u, self.mu)[0]
        longest, is_near = torch.full_like(self.mu, _LENGTHS[0]), self.mu > 0
        for length in _LENGTHS[1:]:
            mu = torch.lerp(self.mu, self.aim, min(length, 1))
            miss = self._prox(self.u + length * du, mu)[0] - torch.lerp(start, change, length)
            is_near = is_near & (largest(miss * (self.step * mu).rsqrt()) <= _LEEWAY)
            longest = longest.masked_fill(is_near, length)
        return Move(1 / longest, 1 / longest, (dP, du, self.aim))

    def gap(self, move: Move | None = None, *lengths: Tensor) -> Tensor:
        return self.degree * (self.mu if move is None else self.mu.lerp(move.parts[2], lengths[0]))

    def advance(self, move: Move, primal: Tensor, dual: Tensor) -> None:
        dP, du, aim = move.parts
        self.P, self.u = torch.addcmul(self.P, primal, dP), torch.addcmul(self.u, primal, du)
        self.mu = self.mu.lerp(aim, primal)

    def _prox(self, u: Tensor, mu: Tensor) -> tuple[Tensor, Jacobian]:
        return self.atom.smooth_prox(u, self.step, mu)
