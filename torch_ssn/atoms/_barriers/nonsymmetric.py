"""The barrier of cones in three dimensions that are not their own duals.

No one point scales both s and its multiplier z = −F here. The stiffness is instead μ times the
barrier's Hessian at s, changed as little as BFGS would so that it takes s to z, and the shadow of z
to that of s. A point's shadow is minus the gradient of its own cone's barrier.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core import dot, svd
from ...jacobians import Jacobian, Segments
from .base import Aim, Move
from .cones import ConeBarrier

_CENTRED = 1e-6  # below this squared distance from the path, the second secant is noise
_PROBE = 0.05  # of a difference of Hessians, as a share of the way to the boundary
_SECTIONS, _ROUNDS = 8, 3
_LONGEST = 1.12  # no step is cut by a boundary that is further


class NonsymmetricBarrier(ConeBarrier):
    """`cone` is a `TripleCone`. In local coordinates, the Hessian at s is the identity."""

    cost, stalls_early = 4.0, True

    def __init__(self, cone: Any) -> None:
        self.cone, self.size = cone, cone.labels.shape[-1]
        self.degree = self.size

    def centre(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        self.s = self.cone._smoothed(u, step, mu)[0]
        self.z = (self.s - u) / step
        return self.s

    def compliance(self, rho: Tensor) -> Jacobian:
        s, z = _triples(self.s), _triples(self.z)
        self.root = _triangular(self._hessian_root(s))
        mu = dot(s, z) / 3
        local_s, local_z = _times(self.root, s), self._local_force(z) / mu
        self.shadow = _times(self.root.mT, local_s)
        ds = local_s - mu * _times(self.root, self.cone._shadow(z))
        # Both differences are orthogonal to the other side's point, but for rounding.
        ds = ds - local_s * dot(ds, local_z) / 3
        dz = local_z - local_s * 3 / dot(local_s, local_s)
        secant, across = dot(ds, dz), torch.linalg.cross(local_s, ds)
        rows = local_z / 3**0.5, dz * secant.rsqrt(), across * dot(across, across).rsqrt()
        is_apart = secant > _CENTRED
        root = torch.where(is_apart.unsqueeze(-1), torch.stack(rows, -2) @ self.root, self.root)
        squares, axes = principal_axes(root)
        return on_triples(self.cone.labels, 1 / (mu * squares + rho[:, ::3, None]), axes)

    def target(self, aim: Aim | None, predicted: Move | None) -> Tensor:
        if aim is None or predicted is None:
            return torch.zeros_like(self.s)
        # The second-order term is −½ ∇³f[ds, ∇²f⁻¹dz], here by a central difference along ds.
        ds, dz = map(_triples, predicted.parts)
        turned = torch.linalg.solve_triangular(
            self.root, self._local_force(dz).unsqueeze(-1), upper=True
        )
        local = _times(self.root, ds)
        length = dot(local, local).sqrt() / _PROBE
        probe = (ds / length).nan_to_num_(0, 0, 0)
        roots = self._hessian_root(_triples(self.s) + torch.stack([probe, -probe]))
        ahead, behind = (roots.mT @ (roots @ turned)).squeeze(-1)
        second = ((behind - ahead) * length / 4).nan_to_num_(0, 0, 0)
        return aim.trust * second.flatten(1) - aim.mu * self.shadow.flatten(1)

    def move(self, dP: Tensor, force: Tensor) -> Move:
        cone, dz = self.cone, -force - self.z
        start, change = (
            torch.stack([_triples(s), cone._from_dual(_triples(z))])
            for s, z in ((self.s, self.z), (dP, dz))
        )
        # The way to the boundary has no closed form, so it is searched on ever finer grids.
        # They hold its cube root, which resolves short steps too.
        root, width = torch.zeros_like(start[..., :1, :1]), _LONGEST ** (1 / 3)
        marks = torch.arange(1, _SECTIONS, device=dP.device, dtype=dP.dtype).view(-1, 1, 1, 1, 1)
        for _ in range(_ROUNDS):
            width /= _SECTIONS
            is_inside = cone._contains(torch.addcmul(start, (root + width * marks) ** 3, change))
            root = root + width * is_inside.all(-1).sum(0).to(dP.dtype)[..., None, None]
        primal, dual = root.squeeze(-1) ** -3
        return Move(primal, dual, (dP, dz))

    def _hessian_root(self, s: Tensor) -> Tensor:
        return self.cone._hessian_root(s, self.cone._slack(s))

    def _local_force(self, z: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.mT, z.unsqueeze(-1), upper=False).squeeze(-1)


def principal_axes(root: Tensor) -> tuple[Tensor, Tensor]:
    """The falling eigenvalues of RᵀR and its eigenvectors, as rows. Forming it would lose them."""
    _, singular, axes = svd(root.nan_to_num(0, 0, 0))
    return singular.square() + 0 * root.sum((-2, -1)).unsqueeze(-1), axes


def on_triples(labels: Tensor, eigenvalues: Tensor, axes: Tensor) -> Segments:
    """The 3×3 blocks with these ordered `eigenvalues`, (B, k, 3), along the rows of `axes`."""
    first, middle, last = (own.repeat_interleave(3, -1) for own in eigenvalues.unbind(-1))
    directions = axes[..., 2, :].flatten(1), axes[..., 0, :].flatten(1)
    return Segments(middle, labels, axes.shape[1], directions, (last, first))


def _triples(v: Tensor) -> Tensor:
    return v.unflatten(-1, (-1, 3))


def _triangular(root: Tensor) -> Tensor:
    """The R of its QR decomposition, by Gram and Schmidt, for which the columns need no scaling."""
    rows = []
    for k in range(3):
        column = root[..., k]
        unit = (column * dot(column, column).rsqrt()).unsqueeze(-1)
        rows.append((unit * root).sum(-2))
        root = root - unit * rows[-1].unsqueeze(-2)
    return torch.stack(rows, -2).triu()


def _times(matrices: Tensor, v: Tensor) -> Tensor:
    return (matrices * v.unsqueeze(-2)).sum(-1)
