"""Conjugate gradients on the support of a least-squares fit, with the products in float32.

A prox with the step t and the Jacobian D gives the system (I − D)d/t + D KᵀCK d = r. Outside the
range of D that reads d = tr, and within it the matrix is (D⁻¹ − I)/t + KᵀCK, with tD as its
preconditioner. Each round takes a few steps from a residual in full precision, so the solution gets
all its digits.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Batched, dot, first_positive, largest
from ..jacobians import Jacobian
from ..operators import Operator

_AGREEMENT = 0.3  # of a fresh residual with the recurrence's, within which the directions carry on
_EXHAUSTED = 1e-6  # of a round's first residual; float32 has no more digits to give


class SupportCG(Batched):
    """It keeps the search direction between rounds, so they converge as one long run does."""

    def __init__(self, K: Operator, curvature: Tensor, step: Tensor, like: Tensor) -> None:
        self.K, self.curvature, self.step = K.converted(torch.float32), curvature.float(), step
        self.residual = self.direction = like.float()
        self.unit = like + 1  # of those two, which stay near 1 for the range of float32

    def advance(self, D: Jacobian, r: Tensor, count: int) -> Tensor:
        """A part of d, after `count` steps. D and r may differ a little from the last round's."""
        inverse = D.map(lambda d: torch.where(d > 0, d.reciprocal(), 0.0))
        outside = self.step * D.map(lambda d: (d == 0).to(d.dtype)).apply(r)
        unit = first_positive(largest(r))
        residual = (inverse.apply(r) / unit).float() - self._normal((outside / unit).float())
        step, D = self.step.float(), D.converted(torch.float32)
        bend = D.map(lambda d: torch.where(d > 0, (1 - d) / d, 0.0)).scaled(step.reciprocal())
        precondition = D.scaled(step).apply

        slope, carry = precondition(residual), (self.unit / unit).float()
        energy, surprise = dot(residual, slope), residual - carry * self.residual
        agrees = dot(surprise, precondition(surprise)) < _AGREEMENT**2 * energy
        kept = D.map(Tensor.sign).apply(carry * self.direction)
        direction, inside = torch.where(agrees, kept, slope), torch.zeros_like(slope)
        floor, descent = _EXHAUSTED**2 * energy, dot(residual, direction)
        for _ in range(count):
            image = bend.apply(direction).add_(self._normal(direction))
            curvature = dot(direction, image)
            moves = (energy > floor) & (curvature > 0)
            length = torch.where(moves, descent / curvature, 0.0)
            inside.addcmul_(length, direction)
            slope = precondition(residual.addcmul_(length, image, value=-1))
            descent = dot(residual, slope)
            direction = slope.addcmul_(torch.where(moves, descent / energy, 0.0), direction)
            energy = descent
        self.residual, self.direction, self.unit = residual, direction, unit
        return torch.addcmul(outside, unit, inside)

    def _normal(self, v: Tensor) -> Tensor:
        return self.K.adjoint(self.curvature * self.K.forward(v))
