"""Whether a point lies on the same smooth piece as the solution, which its gradient needs.

A point within `tol` may lie across a kink from the solution, and then has another Jacobian. The
second difference of a prox vanishes to first order unless it straddles a kink, so one random probe
as long as the point's likely error shows the doubt, for any atom.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import norm, random_like
from ..forms import PenalisedFantope, Submatrix, used_submatrix
from ..model import Iterate, Model
from ..scaling import metric_at_solution


def gradient_error(model: Model, at: Iterate, radius: Tensor, tol: float) -> Tensor:
    """About how much a gradient changes within `radius` of each point. Both are relative."""
    if PenalisedFantope.matches(model):  # as in backward
        part = Submatrix(used_submatrix(model, at.x, at.z, tol), model.p.shape[-1])
        model = part.model(model)
        at = part.point(at)
    metric = metric_at_solution(model, at)
    x_root, z_root = metric.roots()
    size = torch.hypot(norm(at.x / x_root), norm(at.y * z_root)) / sum(model.K.size) ** 0.5
    first_differences = []
    second_differences = []
    for atom, point, subgradient, root in (
        (model.p, at.x, model.pull(at.y, at.x), x_root),
        (model.g, at.z, -at.y, z_root),
    ):
        step = root.square()
        probe = radius * size * root * random_like(radius, point.shape[-1]).sign()
        centre = torch.addcmul(point, step, subgradient)
        ahead, middle, behind = (atom.prox(centre + k * probe, step) for k in (1, 0, -1))
        first_differences.append(norm((ahead - behind) / root))
        second_differences.append(norm((ahead + behind - 2 * middle) / root))
    ratio = torch.hypot(*second_differences) / torch.hypot(*first_differences)
    return ratio.nan_to_num_(0.0, 1.0)
