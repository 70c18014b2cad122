"""Barriers of the second-order and the semidefinite cone, under the scaling of Nesterov and Todd.

The point s and its multiplier z = −F are both scaled to one λ, at which s ∘ z = μ is linearised.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import Shape, dot, eigh, eigvalsh
from ...jacobians import Jacobian
from ...jacobians._internal import Congruence
from .._partition import Cones
from .base import Aim, Barrier, Move
from .proxes import centre_in_cones, centre_in_matrices, pair_sums


class ConeBarrier(Barrier):
    needs_force = True
    s: Tensor
    z: Tensor

    def gap(self, move: Move | None = None, *lengths: Tensor) -> Tensor:
        return dot(*((self.s, self.z) if move is None else self._after(move, *lengths)))

    def advance(self, move: Move, primal: Tensor, dual: Tensor) -> None:
        self.s, self.z = self._after(move, primal, dual)

    def _after(self, move: Move, primal: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        ds, dz = move.parts[:2]
        return torch.addcmul(self.s, primal, ds), torch.addcmul(self.z, dual, dz)


class SecondOrderBarrier(ConeBarrier):
    cost = 2.0

    def __init__(self, cones: Cones) -> None:
        self.cones, self.size, self.degree = cones, cones.labels.shape[-1], cones.count

    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        self.s, z = (centre_in_cones(v, step * mu, self.cones)[0] for v in (u, -u))
        self.z = z / step
        return self.s

    def compliance(self, rho: Tensor) -> Jacobian:
        cones = self.cones
        s_size, z_size = cones.root_determinants(self.s), cones.root_determinants(self.z)
        s, z = self.s / cones.spread(s_size), self.z / cones.spread(z_size)
        self.w = (s + cones.mirrored(z)) * cones.spread((2 + 2 * cones.sum(s * z)).rsqrt())
        self.eta, self.size_of_lam = (
            cones.spread((s_size / z_size).sqrt()),
            (s_size * z_size).sqrt(),
        )
        self.lam = self.eta * self._boosted(self.w, self.z)
        norms, base, rho = cones.tail_norms(self.w), z_size / s_size, cones.heads(rho)
        stretch = (cones.heads(self.w) + norms).square()
        flat, high, low = (1 / (own + rho) for own in (base, base / stretch, base * stretch))
        return cones.matrix(self.w, norms, cones.spread(flat), high, low)

    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        if aim is None or predicted is None:
            return torch.zeros_like(self.s)
        cones, lam = self.cones, self.lam
        wanted = aim.mu * cones.is_head - aim.trust * cones.product(*predicted.parts[2:])
        # Solve lam ∘ v = wanted.
        heads = cones.spread(cones.sum(cones.mirrored(lam) * wanted) / self.size_of_lam.square())
        v = torch.where(
            cones.is_head, heads, (wanted - heads * lam) / cones.spread(cones.heads(lam))
        )
        return self._boosted(cones.mirrored(self.w), v).div_(self.eta).neg_()

    def move(self, dP: Tensor, force: Tensor) -> Move:
        cones, dz = self.cones, -force - self.z
        ds_scaled = self._boosted(cones.mirrored(self.w), dP) / self.eta
        scaled = torch.stack([ds_scaled, self._boosted(self.w, dz) * self.eta])
        # In the frame where λ is the cone's axis, the least eigenvalue gives the step.
        turned = self._boosted(cones.mirrored(self.lam) / cones.spread(self.size_of_lam), scaled)
        rates = (cones.tail_norms(turned) - cones.heads(turned)) / self.size_of_lam
        primal, dual = rates.amax(-1, keepdim=True)
        return Move(primal, dual, (dP, dz, *scaled))

    def _boosted(self, w: Tensor, v: Tensor) -> Tensor:
        """The hyperbolic rotation that takes the axis to w, whose determinant is 1."""
        cones = self.cones
        heads = cones.sum(w * v)
        along = cones.spread((heads + cones.heads(v)) / (1 + cones.heads(w)))
        return torch.where(cones.is_head, cones.spread(heads), torch.addcmul(v, along, w))


class SemidefiniteBarrier(ConeBarrier):
    """With R⁻¹SR⁻ᵀ = RᵀZR = diag(λ)."""

    def __init__(self, shape: Shape) -> None:
        self.order, self.size = shape[-1], math.prod(shape)
        self.degree, self.cost = self.size // self.order, 10.0 + self.order / 10

    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        self.s = centre_in_matrices(u, step * mu, self.order)[0]
        self.z = self._matrices(self.s - u).flatten(1) / step
        return self.s

    def compliance(self, rho: Tensor) -> Jacobian:
        Z, (lower, failed) = (
            self._matrices(self.z),
            torch.linalg.cholesky_ex(self._matrices(self.s)),
        )
        squares, basis = eigh((lower.mT @ Z @ lower).nan_to_num_(0, 0, 0))
        self.lam = squares.masked_fill_(failed.unsqueeze(-1) > 0, math.nan).sqrt_()
        root = self.lam.sqrt().unsqueeze(-2)
        self.R = (lower @ basis).div_(root)
        self.inverse = torch.linalg.solve_triangular(lower.mT, basis * root, upper=True)  # R⁻ᵀ
        return Congruence(self.R)

    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        if aim is None or predicted is None:
            return torch.zeros_like(self.s)
        second = predicted.parts[2] @ predicted.parts[3]
        excess = (second + second.mT).mul_(aim.trust[..., None, None])
        excess.diagonal(dim1=-2, dim2=-1).sub_(2 * aim.mu.unsqueeze(-1))
        return (self.inverse @ excess.div_(pair_sums(self.lam)) @ self.inverse.mT).flatten(1)

    def move(self, dP: Tensor, force: Tensor) -> Move:
        dS, dZ = self._matrices(dP), self._matrices(-force - self.z)
        scaled = torch.stack([self.inverse.mT @ dS @ self.inverse, self.R.mT @ dZ @ self.R])
        root = self.lam.rsqrt()
        relative = (scaled * root.unsqueeze(-1)).mul_(root.unsqueeze(-2)).nan_to_num_(0, 0, 0)
        primal, dual = -eigvalsh(relative)[..., 0].amin(-1, keepdim=True)
        return Move(primal, dual, (dS.flatten(1), dZ.flatten(1), *scaled))

    def _matrices(self, v: Tensor) -> Tensor:
        matrices = v.unflatten(-1, (-1, self.order, self.order))
        return (matrices + matrices.mT).mul_(0.5)
