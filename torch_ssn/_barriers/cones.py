"""Smoothed projections on second-order and semidefinite cones, through their eigenvalues."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import nonzero, safe_sqrt
from ..atoms import PSD, SOC
from ..atoms._internal import barrier_jacobian, barrier_prox
from ..jacobians import Jacobian, Segments, SymmetricSpectral
from ..jacobians._internal import Congruence
from .base import Barrier, Linearization


class _ConeBarrier(Barrier):
    def balance(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        value = self.prox(u, step, mu)
        return value, step * self.norms(value) / self.norms(u - value)

    def neutral(self, step: Tensor) -> Jacobian:
        tip = self.linearize(torch.zeros_like(step), step, torch.ones_like(step[:, :1]))
        return self.compliance(tip.jacobian, step, 1e-16 / step)


class SecondOrderBarrier(_ConeBarrier):
    """The prox of −½ μ log(t² − ‖z‖²), whose eigenvalues are t ± ‖z‖."""

    cost = 2.0

    def __init__(self, cone: SOC) -> None:
        self.cones, self.is_head, self.size = cone.cones, cone.is_head, cone.is_head.shape[-1]

    def prox(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        return self._smooth(u, step, mu)[0]

    def linearize(self, u: Tensor, step: Tensor, mu: Tensor) -> Linearization:
        spread = self.cones.spread
        value, factor, norms, (high, high_root), (low, low_root) = self._smooth(u, step, mu)
        # On the axis both eigenvalues equal the factor, so no direction is needed.
        ray = torch.where(self.is_head, 1.0, u / spread(nonzero(norms))) * 0.5**0.5
        normal = torch.where(self.is_head, ray, -ray)
        on_axis = spread(norms == 0)
        directions = ray.masked_fill(on_axis, 0.0), normal.masked_fill(on_axis, 0.0)
        slopes = spread(high / high_root), spread(low / low_root)
        jacobian = Segments(factor, self.cones.labels, self.cones.count, directions, slopes)
        rate = step * 0.5**0.5 * (ray / spread(high_root) + normal / spread(low_root))
        return Linearization(value, jacobian, rate)

    def _smooth(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple:
        cones, strength = self.cones, self.cones.heads(step) * mu
        heads = cones.heads(u)
        norms = safe_sqrt(cones.sum(u.masked_fill(self.is_head, 0.0).square()))
        high, low = barrier_prox(heads + norms, strength), barrier_prox(heads - norms, strength)
        total = high[0] + low[0]
        factor = cones.spread(total / (high[1] + low[1]))
        value = (factor * u).scatter(-1, cones.first.expand_as(total), total / 2)
        return value, factor, norms, high, low

    def degree(self) -> float:
        return self.cones.count

    def norms(self, v: Tensor) -> Tensor:
        return self.cones.spread(self.cones.sum(v.square()).sqrt())


class _LogDetJacobian(SymmetricSpectral):
    """With `odds`, √(d/(1 − d)) for each eigenvalue's slope d, which 1 − d would round away."""

    def __init__(self, jacobian: SymmetricSpectral, odds: Tensor) -> None:
        vars(self).update(vars(jacobian))
        self.odds = odds


class SemidefiniteBarrier(_ConeBarrier):
    """The prox of −μ log det X."""

    def __init__(self, cone: PSD) -> None:
        self.order, self.size = cone.shape[-1], torch.Size(cone.shape).numel()
        self.cost = 10.0 + self.order / 10

    def prox(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        basis, values, _ = self._smooth(u, step, mu)
        return _compose(values, basis)

    def linearize(self, u: Tensor, step: Tensor, mu: Tensor) -> Linearization:
        basis, values, roots = self._smooth(u, step, mu)
        rate = step * _compose(1 / roots, basis)
        odds = values * (self._per_block(step) * mu.unsqueeze(-1)).rsqrt()
        jacobian = _LogDetJacobian(barrier_jacobian(basis, values, roots), odds)
        return Linearization(_compose(values, basis), jacobian, rate)

    def compliance(self, jacobian: Jacobian, step: Tensor, rho: Tensor) -> Jacobian:
        # D/(1 − D) has the weights xᵢxⱼ/(step μ), so it is a congruence. That needs no `rho`.
        assert isinstance(jacobian, _LogDetJacobian)
        return Congruence(jacobian.basis, jacobian.odds).scaled(step)

    def _smooth(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        matrices = u.unflatten(-1, (-1, self.order, self.order))
        eigenvalues, basis = torch.linalg.eigh(((matrices + matrices.mT) / 2).nan_to_num_(0, 0, 0))
        return basis, *barrier_prox(eigenvalues, self._per_block(step) * mu.unsqueeze(-1))

    def _per_block(self, step: Tensor) -> Tensor:
        return step[..., :: self.order**2].unsqueeze(-1)

    def degree(self) -> float:
        return self.size // self.order

    def norms(self, v: Tensor) -> Tensor:
        blocks = v.unflatten(-1, (-1, self.order**2))
        return torch.linalg.vector_norm(blocks, dim=-1, keepdim=True).expand_as(blocks).flatten(-2)


def _compose(values: Tensor, basis: Tensor) -> Tensor:
    matrices = (basis * values.unsqueeze(-2)) @ basis.mT
    return ((matrices + matrices.mT) / 2).flatten(-3)
