"""Proofs that a problem has no solution, read off the drift of the iterates."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Status, dot, largest, norm
from ..atoms._internal import horizon, support
from .metric import Metric
from .model import Iterate, Model
from .outcome import RUNNING

_MARGIN = 1e7  # any solution would have to be this many times larger than the iterate and the data
_STRAIGHT = 1e3  # the objective must go on falling for at least this many more such moves


def certify(
    model: Model, metric: Metric, now: Iterate, before: Iterate, sizes: tuple[Tensor, Tensor]
) -> tuple[Tensor, Iterate]:
    """A status per item, and where it is a verdict, the ray that proves it in x or in y.

    `sizes` are the primal and the dual norm, in the metric, that the data suggest.
    """
    x_root, z_root = metric.roots()
    primal = torch.hypot(norm(now.x / x_root), norm(now.z / z_root)).maximum(sizes[0])
    dual = norm(now.y * z_root).maximum(sizes[1])
    eps = torch.finfo(primal.dtype).eps
    margin, noise = min(_MARGIN, eps**-0.5), eps**0.57

    # Farkas: ⟨Kᵀd, x⟩ − ⟨d, z⟩ is 0 wherever z = Kx, and yet negative on the domains.
    d = now.y - before.y
    (x_terms, x_excess), (z_terms, z_excess) = (
        support(model.p, model.K.adjoint(d)),
        support(model.g, -d),
    )
    excess = torch.hypot(norm(x_excess * x_root), norm(z_excess * z_root))
    infeasible = _falls(torch.cat([x_terms, z_terms], -1), margin * excess * primal, noise)

    # A ray within the domains, along which the objective falls.
    x_terms, ray = horizon(model.p, now.x - before.x)
    image = model.K.forward(ray)
    z_terms, allowed = horizon(model.g, image)
    miss = norm((image - allowed) / z_root) * dual
    if model.Q is not None:
        # The iterate runs along the ray, so its size says nothing about that of a solution.
        bend = model.Q.forward(ray)
        # Q must be flat along it to nearly the precision of the arithmetic.
        moves = (eps**-0.77 * sizes[0] / norm(ray / x_root)).clamp_min(_STRAIGHT)
        miss = miss + norm(bend * x_root) * sizes[0] + moves / margin * dot(ray, bend).abs()
    terms = [x_terms, z_terms] if model.c is None else [x_terms, z_terms, model.c * ray]
    unbounded = _falls(torch.cat(terms, -1), margin * miss, noise) & ~infeasible

    status = torch.where(
        unbounded, Status.UNBOUNDED, torch.where(infeasible, Status.INFEASIBLE, RUNNING)
    )
    x, y = (
        torch.where(unbounded, ray / largest(ray), 0.0),
        torch.where(infeasible, d / largest(d), 0.0),
    )
    return status, Iterate(x, y, torch.zeros_like(y))


def _falls(terms: Tensor, least: Tensor, noise: float) -> Tensor:
    """Whether Σ terms is below −`least`, and clear of its own rounding."""
    return -terms.sum(-1, keepdim=True) > least.maximum(noise * terms.abs().sum(-1, keepdim=True))
