"""What the exponential and the power cone share: many cones of three entries each."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import Frame, Shape, nonzero
from ..jacobians import Jacobian, Segments
from ._barriers import Barrier, NonsymmetricBarrier, on_triples, principal_axes
from ._common import Indicator
from ._smoothing import Smoothable

_LEAST_BASE = 1e-4  # a sparse factorisation loses the other eigenvalues beside a smaller one


class Projection(NamedTuple):
    """Of triples (B, k, 3) on the curved part of the boundary, or on a flat face.

    On the curved part, the Jacobian is 1 along the ray through the point, 0 along the normal, and
    `tangent` across both.
    """

    point: Tensor
    ray: Tensor
    normal: Tensor
    tangent: Tensor
    is_curved: Tensor
    slopes: Tensor  # the diagonal Jacobian of the others


class TripleCone(Indicator, Smoothable):
    """A product of cones in three dimensions. Its private methods take triples, (..., B, k, 3)."""

    labels: Tensor

    def bind(self, shape: Shape, frame: Frame) -> Any:
        labels = torch.arange(3 * math.prod(self._layout(shape)), device=frame.device) // 3
        return self.replace(shape=shape, labels=labels[None])

    def _layout(self, shape: Shape) -> Shape:
        """The shape of an array with one entry per cone."""
        if len(shape) == 1 and shape[0] % 3 == 0:
            return (shape[0] // 3,)
        if shape[-1:] != (3,):
            raise ValueError(
                f"{type(self).__name__} needs an argument of shape (3k,) or (..., 3), not {shape}"
            )
        return shape[:-1]

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        if self._mu is not None:
            return TripleCone.smooth_prox(self, u, step, self._mu)
        x, found = self._nearest(u)
        return x, self._jacobian(found)

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        if self._mu is not None:
            return self._smoothed(u, step, self._mu)[0]
        return self._nearest(u)[0]

    def smooth_prox(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Jacobian]:
        x, root = self._smoothed(u, step, mu)
        squares, axes = principal_axes(root.detach())
        return x, on_triples(self.labels, 1 / (1 + squares), axes)

    def _barrier(self, like: Tensor) -> Barrier:
        return NonsymmetricBarrier(self)

    def nearest_to_origin(self, zeros: Tensor) -> Tensor:
        return zeros

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.recession(w)  # what the projection leaves of w is in the polar cone

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(d[:, :1]), self._nearest(d)[0]

    def tie(self, values: Tensor) -> Tensor:
        if values.shape[-1] == 1:
            return values
        return values.unflatten(-1, (-1, 3)).mean(-1).repeat_interleave(3, -1)

    def _nearest(self, u: Tensor) -> tuple[Tensor, Projection]:
        triples = u.unflatten(-1, (-1, 3))
        size = nonzero(triples.detach().abs().amax(-1, keepdim=True))
        plain = triples.detach() / size
        # Within rounding of the polar cone, the ray of the projection would be noise.
        is_polar = self._slack(self._from_dual(-plain)) > -8 * torch.finfo(u.dtype).eps
        is_inside = self._contains(plain) & ~is_polar
        is_beside = ~(is_inside | is_polar)
        # The other triples get a harmless stand-in, so that no NaN reaches their derivatives.
        is_inside, beside = is_inside.unsqueeze(-1), is_beside.unsqueeze(-1)
        stand_in = (torch.arange(3, device=u.device) == 2) * -1.0 + 0.25
        found = self._project(torch.where(beside, triples / size, stand_in.to(u.dtype)))
        x = torch.where(beside, found.point * size, torch.where(is_inside, triples, 0.0))
        slopes = torch.where(beside, found.slopes, is_inside)
        return x.flatten(1), found._replace(is_curved=found.is_curved & is_beside, slopes=slopes)

    @torch.no_grad()
    def _jacobian(self, found: Projection) -> Segments:
        is_curved, tangent = found.is_curved.unsqueeze(-1), found.tangent.unsqueeze(-1)
        ray, normal = (torch.where(is_curved, v, 0.0) for v in (found.ray, found.normal))
        is_base = tangent > _LEAST_BASE
        base = torch.where(is_curved, torch.where(is_base, tangent, 1.0), found.slopes)
        other = torch.where(is_base, ray, torch.linalg.cross(ray, normal)).flatten(1)
        value = torch.where(is_curved & ~is_base, tangent, 1.0).expand_as(ray).flatten(1)
        directions, values = (other, normal.flatten(1)), (value, torch.zeros_like(value))
        return Segments(base.flatten(1), self.labels, ray.shape[1], directions, values)

    def _smoothed(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The prox of the barrier, and the root of its Hessian there, times √(step mu)."""
        triples, reach = u.unflatten(-1, (-1, 3)), (step[:, ::3] * mu).sqrt()
        size = triples.abs().amax(-1).maximum(reach).detach()
        # A barrier this weak moves the point by less than its rounding.
        reach = (reach / size).clamp_min(torch.finfo(u.dtype).eps)
        point, slack = self._centre(triples / size.unsqueeze(-1), reach.square())
        root = self._hessian_root(point.detach(), slack.detach()) * reach[..., None, None]
        return (point * size.unsqueeze(-1)).flatten(1), root

    def _contains(self, s: Tensor) -> Tensor:
        """False on the flat faces, which `_project` must therefore take too."""
        return self._slack(s) > 0

    @abstractmethod
    def _slack(self, s: Tensor) -> Tensor:
        """A concave function that is positive just in the interior, and may be NaN outside."""

    @abstractmethod
    def _from_dual(self, z: Tensor) -> Tensor:
        """A linear map of the dual cone onto the cone."""

    @abstractmethod
    def _project(self, u: Tensor) -> Projection:
        """For triples of size about 1 that are inside neither the cone nor its polar."""

    @abstractmethod
    def _centre(self, u: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
        """The prox of `strength` times the barrier, both at most 1, and its exact `_slack`."""

    @abstractmethod
    def _hessian_root(self, s: Tensor, slack: Tensor) -> Tensor:
        """R, (..., rows, 3), such that RᵀR is the barrier's Hessian."""

    @abstractmethod
    def _shadow(self, z: Tensor) -> Tensor:
        """The point at which the barrier's gradient is −z, for z inside the dual cone."""


def stacked(*entries: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*entries), -1)


def matrix_of(*rows: tuple[Tensor, ...]) -> Tensor:
    return stacked(*(entry for row in rows for entry in row)).unflatten(-1, (-1, 3))
