"""The exponential cone.

Its curved boundary is made of the rays through (ρ, 1, e^ρ), with the normals (1, 1 − ρ, −e^−ρ).
"""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from .._core import nonzero
from ._barriers import barrier_prox
from ._roots import bracketed_root, tracked
from ._triples import Projection, TripleCone, matrix_of, stacked

_SHADOW_STEPS = 4  # Newton's, on a function whose slope lies between 1 and 2


class ExpCone(TripleCone):
    """The closure of the triples (x, y, z) with y exp(x/y) ≤ z and y > 0.

    An argument of shape (3k,) or (..., 3) is read as consecutive triples, each in such a cone.
    The barrier is −log(y log(z/y) − x) − log y − log z.
    """

    def _slack(self, s: Tensor) -> Tensor:
        x, y, z = s.unbind(-1)
        return y * (z.log() - y.log()) - x

    def _from_dual(self, z: Tensor) -> Tensor:
        u, v, w = z.unbind(-1)
        return stacked(u - v, -u, w)

    def _project(self, u: Tensor) -> Projection:
        x, y, z = u.unbind(-1)
        # Beyond this ρ, the boundary is flat to far below rounding.
        limit = math.log(torch.finfo(u.dtype).max) / 4
        with torch.no_grad():
            # Between these, u has positive parts along both the ray and the normal.
            low = torch.where(x > 0, 1 - y / x, -limit).clamp_(-limit, limit)
            high = torch.where(y > 0, x / y, limit).clamp_(-limit, limit)
            is_face = (x <= 0) & (y <= 0)
            high = torch.where(is_face, low, high)
            guess = torch.where(z > 0, (z / y.abs().maximum(x)).log(), -(-z / x.abs()).log())
        rho = bracketed_root(partial(_misfit, x, y, z), guess.nan_to_num(0.0), low, high)
        is_curved = rho.abs() < limit - 1
        is_floor = ~is_curved & (rho < 0) & (y > 0)  # where the cone is z ≥ 0
        is_kept = stacked(is_face | is_floor, is_floor, (z > 0) & ~is_floor)
        rho = tracked(partial(_misfit, x, y, z), rho * is_curved, is_curved)

        rise, fall = _exponentials(rho)
        ray, normal = stacked(rho * fall, fall, rise), stacked(rise, (1 - rho) * rise, -fall)
        ray_size, normal_size = (v.square().sum(-1, keepdim=True).sqrt() for v in (ray, normal))
        ray, normal = ray / ray_size, normal / normal_size
        length = (u * ray).sum(-1, keepdim=True)
        length = length + (length.relu() - length).detach()  # rounding must not leave the cone
        point = torch.where(is_curved.unsqueeze(-1), length * ray, u * is_kept)
        with torch.no_grad():
            bend = (ray_size / normal_size).pow(3).squeeze(-1) * rho.exp()
            length, distance = length.squeeze(-1), (u * normal).sum(-1).relu_()
            tangent = length / nonzero(length + bend * distance)
        return Projection(point, ray, normal, tangent, is_curved, is_kept.to(u.dtype))

    def _centre(self, u: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
        # With the multiplier λ = strength/slack and ρ = log(z/y), each entry has a closed form.
        # One equation gives ρ for a λ, and another then gives λ.
        x0, y0, z0 = u.unbind(-1)
        span = 6 - strength.detach().log()  # bounds the size of both logarithms
        rho = torch.zeros_like(span)

        def entries(lam: Tensor, rho: Tensor) -> tuple[Tensor, ...]:
            """y and z, and the slopes of their logarithms in their arguments."""
            y, y_root = barrier_prox(y0 + lam * (rho - 1), strength)
            z, z_root = barrier_prox(z0 + lam * (-rho).exp(), strength)
            return y, z, 1 / y_root, (-rho).exp() / z_root

        def ratio_misfit(lam: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
            """y e^(ρ/2) − z e^(−ρ/2) over their sum. Their logarithms would bend sharply."""
            y, z, y_rate, z_rate = entries(lam, rho)
            share = (rho + y.log() - z.log()).sigmoid()
            slope = share * (0.5 + lam * y_rate) + (1 - share) * (0.5 + lam * z_rate)
            return 2 * share - 1, slope

        def ratio_for(lam: Tensor) -> Tensor:
            nonlocal rho
            rho = bracketed_root(partial(ratio_misfit, lam), rho, -span, span)
            return tracked(partial(ratio_misfit, lam), rho)

        def multiplier_misfit(log_lam: Tensor) -> tuple[Tensor, Tensor]:
            lam = log_lam.exp()
            rho = ratio_for(lam)
            y, _, y_rate, z_rate = entries(lam, rho)
            turn = (z_rate - (rho - 1) * y_rate) / (1 + lam * (y_rate + z_rate))  # dρ/dλ
            growth = y * (turn + rho * y_rate * (rho - 1 + lam * turn))  # d(yρ)/dλ
            # Solve λ (yρ − x₀ + λ) = strength with only yρ linearised.
            gain = 1 + growth.relu()
            better = barrier_prox((x0 - y * rho + (gain - 1) * lam) / gain, strength / gain)[0]
            return log_lam - better.log(), torch.ones_like(lam)

        found = bracketed_root(multiplier_misfit, 3 - span / 2, -span, torch.full_like(span, 2))
        lam = tracked(multiplier_misfit, found).exp()
        ratio = ratio_for(lam)
        y, z, *_ = entries(lam, ratio)
        # The lesser of the two may have lost digits that the ratio has kept.
        rise, fall = _exponentials(ratio)
        larger, slack = torch.where(ratio > 0, z, y), strength / lam
        return stacked(larger * fall * ratio - slack, larger * fall, larger * rise), slack

    def _hessian_root(self, s: Tensor, slack: Tensor) -> Tensor:
        _, y, z = s.unbind(-1)
        zero, bend = torch.zeros_like(y), (y / slack).sqrt()
        return matrix_of(
            (-1 / slack, ((z / y).log() - 1) / slack, y / z / slack),
            (zero, bend / y, -bend / z),
            (zero, 1 / y, zero),
            (zero, zero, 1 / z),
        )

    def _shadow(self, z: Tensor) -> Tensor:
        lam, w = -z[..., 0], z[..., 2]
        room = self._slack(self._from_dual(z)) / lam
        k = room / 2  # 1/(λy), which solves k + log(1 + k) = room
        for _ in range(_SHADOW_STEPS):
            k = k - (k + k.log1p() - room) * (1 + k) / (2 + k)
        y = 1 / (lam * k)
        return stacked(y * ((lam / w).log() + k.log1p()) - 1 / lam, y, (1 + 1 / k) / w)


def _exponentials(rho: Tensor) -> tuple[Tensor, Tensor]:
    """e^ρ and 1, divided by the larger of them."""
    is_positive = rho > 0
    return rho.masked_fill(is_positive, 0.0).exp(), (-rho).masked_fill(~is_positive, 0.0).exp()


def _misfit(x: Tensor, y: Tensor, z: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    """The part of (x, y, z) across the ray and the normal at ρ, relative to its terms."""
    rise, fall = _exponentials(rho)
    up, down, both = rise.square(), fall.square(), rise * fall
    along_ray, along_normal = ((rho - 1) * x + y) * up, (x - rho * y) * down
    height = z * both * (rho * (rho - 1) + 1)
    value = along_ray - along_normal - height
    slope = x * up + y * down + along_ray + along_normal - z * both * (2 * rho - 1)
    slope = slope - value * (up - down) / (up + down)  # as if divided by cosh ρ: nearly linear
    terms = nonzero(
        stacked(x * up, y * down, along_ray, along_normal, height).detach().abs().sum(-1)
    )
    return value / terms, slope / terms
