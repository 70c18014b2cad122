"""The proxes of log barriers: a kink max(t, 0) becomes (t + √(t² + 4·strength))/2."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import clip, eigh, nonzero, safe_sqrt
from ...jacobians import Diagonal, Jacobian, SymmetricSpectral
from .._partition import Cones

_HUGE = 1e20
_CENTRING_STEPS = 5  # the equation's slope lies in [1, 2], so these reach full precision


def without_huge(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds with the customary stand-ins for infinity made infinite."""
    lower = lower.masked_fill(lower <= -_HUGE, -math.inf)
    return lower, upper.masked_fill(upper >= _HUGE, math.inf)


def barrier_prox(u: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    """The root x ≥ 0 of x² − ux = strength, and r = √(u² + 4 strength). The slope is x/r."""
    if not torch.is_grad_enabled():
        root = torch.addcmul(4 * strength, u, u).sqrt_()
        larger = torch.lerp(root, u.abs(), 0.5)
        return torch.where(u < 0, strength / larger, larger), root
    root = safe_sqrt(u.square() + 4 * strength)
    positive = u >= 0
    # Each sign of u has its own form that is free of cancellation.
    larger = (root + torch.where(positive, u, -u)) / 2
    return torch.where(positive & (larger > 0), larger, strength / nonzero(larger)), root


def centre_in_box(
    u: Tensor, strength: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Jacobian]:
    """The prox of −strength Σ log(slack) over the finite sides. Equalities stay exact."""
    fixed, exact = lower >= upper, clip(u, lower, upper)
    lower, upper = without_huge(lower, upper)
    has_lower, has_upper = lower.isfinite(), upper.isfinite()
    lower, upper = torch.where(has_lower, lower, 0.0), torch.where(has_upper, upper, 0.0)
    free, both = ~(has_lower | has_upper), has_lower & has_upper & ~fixed
    # Work with the distance to the nearer bound, for which the far one is a small correction.
    from_lower = torch.where(both, 2 * u <= lower + upper, has_lower)
    reach = torch.where(from_lower, u - lower, upper - u)
    width = torch.where(both, upper - lower, 1.0)
    distance = torch.where(both, barrier_prox(reach, strength)[0].minimum(width / 2), 0.0)
    for _ in range(_CENTRING_STEPS):
        far = width - distance * both
        push = both * strength / far
        image, root = barrier_prox(reach - push, strength)
        gain = 1 + image / root * push / far
        distance = distance + (image - distance) / gain
    x = torch.where(from_lower, lower + distance, upper - distance)
    x = torch.where(free, u, torch.where(fixed, exact, x))
    return x, Diagonal(torch.where(free, 1.0, image / root / gain * ~fixed))


def centre_in_cones(u: Tensor, strength: Tensor, cones: Cones) -> tuple[Tensor, Jacobian]:
    """The prox of −½ strength Σ log(t² − ‖z‖²), whose eigenvalues are t ± ‖z‖."""
    heads, norms, strength = cones.heads(u), cones.tail_norms(u), cones.heads(strength)
    (high, high_root), (low, low_root) = (
        barrier_prox(heads + r, strength) for r in (norms, -norms)
    )
    factor = cones.spread((high + low) / (high_root + low_root))
    x = torch.where(cones.is_head, cones.spread((high + low) / 2), factor * u)
    return x, cones.matrix(u, norms, factor, high / high_root, low / low_root)


def centre_in_matrices(u: Tensor, strength: Tensor, order: int) -> tuple[Tensor, Jacobian]:
    """The prox of −strength Σ log det X, over the blocks of u."""
    matrices = u.detach().unflatten(-1, (-1, order, order))
    eigenvalues, basis = eigh(((matrices + matrices.mT) / 2).nan_to_num_(0, 0, 0))
    values, roots = barrier_prox(eigenvalues, strength[:, :: order**2, None])
    x = (basis * values.unsqueeze(-2)) @ basis.mT
    return ((x + x.mT) / 2).flatten(1), barrier_jacobian(basis, values.detach(), roots.detach())


def barrier_jacobian(basis: Tensor, values: Tensor, roots: Tensor) -> SymmetricSpectral:
    """Of `barrier_prox` on eigenvalues, by divided differences that hold for equal ones too."""
    weights = pair_sums(values) / nonzero(pair_sums(roots))
    slopes = Diagonal(weights.diagonal(dim1=-2, dim2=-1).flatten(1))
    return SymmetricSpectral(basis, weights, slopes)


def pair_sums(values: Tensor) -> Tensor:
    return values[..., :, None] + values[..., None, :]
