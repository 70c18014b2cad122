"""Whether a direction proves that a problem has no solution."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import dot, largest, norm
from ..model import Iterate, Model
from ..scaling import units_of

_MARGIN = 1e7  # any solution would have to be this many times larger than the iterate and the data
_STRAIGHT = 1e3  # the objective must go on falling for at least this many more such moves


def certificates(
    model: Model, like: Tensor, ray: Iterate, near: Iterate, slack: float
) -> tuple[Tensor, Tensor, Iterate]:
    """Where `ray.y` proves infeasibility, where `ray.x` is a ray of descent, and these, scaled.

    `near` is the best point known. A proof must hold if the data move by a relative `slack`.
    """
    units, eps = units_of(model, like), torch.finfo(like.dtype).eps
    x_root, z_root = units.root.split_with_sizes(model.K.size[::-1], -1)
    primal = torch.hypot(norm(near.x / x_root), norm(near.z / z_root))
    primal = primal.fmax(norm(units.anchor / units.root)).fmax(units.primal.typical)
    dual = norm(near.y * z_root).fmax(units.dual.typical)
    margin, slack = min(_MARGIN, eps**-0.5), max(slack, eps**0.57)

    # Farkas: ⟨Kᵀd, x⟩ − ⟨d, z⟩ is 0 wherever z = Kx, and yet negative on the domains.
    d = ray.y + model.g.domain_support(-ray.y)[1]
    x_terms, x_excess = model.p.domain_support(model.K.adjoint(d))
    z_terms, z_excess = model.g.domain_support(-d)
    excess = torch.hypot(norm(x_excess * x_root), norm(z_excess * z_root))
    infeasible = _falls(torch.cat([x_terms, z_terms], -1), margin * excess * primal, slack)

    # A ray within the domains, along which the objective falls.
    x_terms, x = model.p.recession(ray.x)
    image = model.K.forward(x)
    z_terms, allowed = model.g.recession(image)
    miss = norm((image - allowed) / z_root) * dual
    if model.Q is not None:
        # The iterate runs along the ray, so its size says nothing about that of a solution.
        bend, size = model.Q.forward(x), units.primal.typical
        # Q must be flat along it to nearly the precision of the arithmetic.
        moves = (eps**-0.77 * size / norm(x / x_root)).clamp_min(_STRAIGHT)
        miss = miss + norm(bend * x_root) * size + moves / margin * dot(x, bend).abs()
    terms = [x_terms, z_terms] if model.c is None else [x_terms, z_terms, model.c * x]
    unbounded = _falls(torch.cat(terms, -1), margin * miss, slack) & ~infeasible

    x, y = torch.where(unbounded, x / largest(x), 0.0), torch.where(infeasible, d / largest(d), 0.0)
    return infeasible, unbounded, Iterate(x, y, torch.zeros_like(y))


def _falls(terms: Tensor, least: Tensor, slack: float) -> Tensor:
    """Whether Σ terms is below −`least`, and stays negative if each term moves by `slack`."""
    return -terms.sum(-1, keepdim=True) > least.maximum(slack * terms.abs().sum(-1, keepdim=True))
