"""The power cone.

Its projection and the prox of its barrier both shrink z by a factor sigmoid(t). Given t, x and y
have closed forms, which leaves one equation.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from .._core import ENTRYWISE, Frame, Input, Shape, anywhere, describe, real_input
from ._barriers import barrier_prox
from ._common import signs_of
from ._roots import bracketed_root, tracked
from ._triples import Projection, TripleCone, matrix_of, stacked


class PowerCone(TripleCone):
    """The triples (x, y, z) with x^alpha · y^(1 − alpha) ≥ |z| and x, y ≥ 0.

    An argument of shape (3k,) or (..., 3) is read as consecutive triples, each in such a cone.
    The barrier is −log(x^(2 alpha) y^(2 − 2 alpha) − z²) − (1 − alpha) log x − alpha log y.

    Args:
        alpha: Strictly between 0 and 1. A number, or one per cone: (*batch, k) for a flat argument,
            and else (*batch, ...) with the argument's shape less its last axis.
    """

    parameters = {"alpha": ENTRYWISE}

    def __init__(self, alpha: Any) -> None:
        self.alpha = real_input(alpha, "alpha")
        if anywhere((self.alpha <= 0) | (self.alpha >= 1)):
            raise ValueError("alpha of a power cone must lie strictly between 0 and 1")

    def inputs(self, shape: Shape) -> Iterator[Input]:
        yield describe("alpha", self.alpha, ENTRYWISE, self._layout(shape), is_data=False)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        alpha = frame.flatten(self.alpha, ENTRYWISE, self._layout(shape))
        return super().bind(shape, frame).replace(alpha=alpha)

    def _mean(self, x: Tensor, y: Tensor) -> Tensor:
        return y * (self.alpha * (x.log() - y.log())).exp()

    def _slack(self, s: Tensor) -> Tensor:
        x, y, z = s.unbind(-1)
        return self._mean(x, y) - z.abs()

    def _from_dual(self, z: Tensor) -> Tensor:
        u, v, w = z.unbind(-1)
        return stacked(u / self.alpha, v / (1 - self.alpha), w)

    def _project(self, u: Tensor) -> Projection:
        eps, zero, alpha = torch.finfo(u.dtype).eps, u.new_zeros(1, 1), self.alpha
        t = self._logit(u, zero)
        with torch.no_grad():
            # Where z or its change is lost in rounding, the entries no longer act on each other.
            is_curved = _push(u[..., 2].square(), t) > 2 * eps**2
            slopes = stacked(u[..., 0] > 0, u[..., 1] > 0, t.sigmoid())
            edge = self._point(u, zero, t)
            # Except to second order at z = 0, where an alpha of ½ makes the projection smooth.
            is_smooth = (t.abs() < -math.log(eps) / 2) & (u[..., :2].abs().amin(-1) > eps**0.5)
            is_smooth |= is_curved
        smooth, edge = is_smooth.unsqueeze(-1), edge + slopes * (u - u.detach())
        u, t = torch.where(smooth, u, 1.0), t * is_smooth
        t = tracked(partial(self._misfit, u, zero), t)
        point = self._point(u, zero, t)
        with torch.no_grad():
            # In logarithms, since products of these entries may underflow.
            logs, signs = point.abs().log(), point.sign()
            pulls = stacked(alpha, 1 - alpha, torch.ones_like(alpha)).log() - logs
            ray_size, normal_size = ((2 * v).logsumexp(-1, True) / 2 for v in (logs, pulls))
            ray, normal = (logs - ray_size).exp() * signs, (pulls - normal_size).exp() * signs
            normal[..., :2].neg_()
            bend = 2 * ((ray_size - normal_size).squeeze(-1) - logs.sum(-1))
            tangent = (-bend - (alpha * (1 - alpha) * _push(u[..., 2].square(), t)).log()).sigmoid()
        return Projection(torch.where(smooth, point, edge), ray, normal, tangent, is_curved, slopes)

    def _centre(self, u: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
        t = tracked(partial(self._misfit, u, strength), self._logit(u, strength))
        point = self._point(u, strength, t)
        x, y, z = point.unbind(-1)
        return point, 2 * strength * t.exp() / (self._mean(x, y) + z.abs())

    def _logit(self, u: Tensor, strength: Tensor) -> Tensor:
        """The root t. A `strength` of 0 gives that of the projection."""
        limit = torch.full_like(u[..., 0], -2 * math.log(torch.finfo(u.dtype).eps))
        limit = limit + 4 * (strength > 0)
        return bracketed_root(partial(self._misfit, u, strength), 0 * limit, -limit, limit)

    def _point(self, u: Tensor, strength: Tensor, t: Tensor) -> Tensor:
        pair = self._sides(u, strength, _push(u[..., 2].square(), t))[0]
        return torch.cat([pair, u[..., 2:] * _sigmoid(t).unsqueeze(-1)], -1)

    def _sides(self, u: Tensor, strength: Tensor, push: Tensor) -> tuple[Tensor, Tensor]:
        """(x, y), and the slopes of their logarithms in that of the push."""
        shares = stacked(self.alpha, 1 - self.alpha)
        push = shares * push.unsqueeze(-1)
        pair, roots = barrier_prox(u[..., :2], push + (1 + shares) * strength.unsqueeze(-1))
        return pair, push / pair / roots

    def _misfit(self, u: Tensor, strength: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """Of x^(2α) y^(2 − 2α) = z² + 2 strength eᵗ, in logarithms."""
        # z = 0 gets the root of the nearest points that rounding can tell from it.
        square = u[..., 2].square().clamp_min(torch.finfo(u.dtype).eps ** 2)
        pair, rates = self._sides(u, strength, _push(square, t))
        kept, lost = _sigmoid(t), _sigmoid(-t)
        square, room = square * kept, 2 * strength / lost
        total, shares = square + room, stacked(self.alpha, 1 - self.alpha)
        value = (total.log() + logsigmoid(t)) / 2 - (shares * pair.log()).sum(-1)
        slope = (square * lost + room / 2) / total - (shares * rates).sum(-1) * (lost - kept)
        return value, slope

    def _hessian_root(self, s: Tensor, slack: Tensor) -> Tensor:
        (x, y, z), alpha = s.unbind(-1), self.alpha
        mean, sign, zero = slack + z.abs(), signs_of(z), torch.zeros_like(slack)
        far, x_slope, y_slope = mean + z.abs(), alpha * mean / x, (1 - alpha) * mean / y
        bend = mean * (2 * alpha * (1 - alpha) / slack / far).sqrt()
        return matrix_of(
            (x_slope / slack, y_slope / slack, -sign / slack),
            (bend / x, -bend / y, zero),
            (x_slope / far, y_slope / far, sign / far),
            ((1 - alpha).sqrt() / x, zero, zero),
            (zero, alpha.sqrt() / y, zero),
        )

    def _shadow(self, z: Tensor) -> Tensor:
        (u, v, w), alpha = z.unbind(-1), self.alpha
        largest = -math.log(torch.finfo(z.dtype).eps)
        room = (self._slack(self._from_dual(z)) / w.abs()).log1p().clamp_max(largest)
        weights = stacked(alpha, 1 - alpha, torch.full_like(alpha, -0.5))
        offsets = stacked(1 + 1 / alpha, 1 + 1 / (1 - alpha), torch.full_like(alpha, 2)).log()

        def misfit(t: Tensor) -> tuple[Tensor, Tensor]:
            """For e^−t = −w times the shadow's z."""
            shifted = t.unsqueeze(-1) + offsets
            total = (weights * softplus(shifted, threshold=40)).sum(-1)
            return (total / room).log(), (weights * shifted.sigmoid()).sum(-1) / total

        start = ((2 * room).expm1() / 4).log()
        excess = (-bracketed_root(misfit, start, start - 5, start + 5)).exp()
        x, y = (1 + alpha * (1 + excess)) / u, (1 + (1 - alpha) * (1 + excess)) / v
        return stacked(x, y, -w * self._mean(x, y).square() / (2 + excess))


def _sigmoid(t: Tensor) -> Tensor:
    """Unlike `sigmoid`, it keeps the digits of its derivative for a large t."""
    return logsigmoid(t).exp()


def _push(square: Tensor, t: Tensor) -> Tensor:
    """The new z times its change, which is what moves x and y. `square` is that of the old z."""
    return square * (logsigmoid(t) + logsigmoid(-t)).exp()
