"""The size of the forces that decide x, where far larger ones cancel.

An offset on all the costs of a simplex is taken up by one multiplier, and two clashing penalties by
each other. Neither moves x, but an error that is small beside them does. Sizes here are in the
equilibrated units of `Units`.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import largest, norm, split
from ...atoms import Atom
from ...atoms._internal import Smoothable, leaves_of, parts_of
from ..goal import Goal
from ..model import Iterate, Model
from ..scaling import Units, units_of

ABOVE_DECIDING = 30.0  # the most that a force counts for, beside those that decide x
FAINT = 1e-8  # beside cancelling forces, the size of those that the test may overlook
_ATTAINABLE = 1000  # the relative error that a method can reach, in units of eps
_PROBE = 1e-3  # the length of a probing step, over a typical entry


def counted_share(model: Model, goal: Goal, dtype: torch.dtype) -> float:
    """The least share of its terms that the error in a force is compared with."""
    if model.c is None and not model.p.indicator and model.g.curvature() is not None:
        return 1.0  # a smooth fit under a penalty, whose slope is the measure of each entry
    return min(max(goal.cancelled, _ATTAINABLE * torch.finfo(dtype).eps / goal.tol), 1.0)


def cancellation(model: Model, at: Iterate, certain: bool = False) -> Tensor:
    """The largest force over `deciding_force`, or a `certain` lower bound that takes no median."""
    units = units_of(model, at.x[:, :1])
    point, subgradient, length = _stacked(model, units, at)
    strongest = largest(subgradient * units.root).minimum(units.dual.most)
    held = _holding_forces(model, units, point, subgradient, length)
    force = largest(held.nan_to_num(posinf=0.0)) if certain else _median(model, held)
    # Multipliers that vanish to rounding leave x free, and show no cancellation.
    force = force.where(force > _ATTAINABLE * torch.finfo(held.dtype).eps * strongest, math.inf)
    return strongest / force.fmin(_weakest(units, length))


def may_be_faint(model: Model, at: Iterate) -> Tensor:
    """A cheap sign of faint forces: the data differ that much, or multipliers cancel all of c."""
    units = units_of(model, at.x[:, :1])
    is_faint = _weakest(units, units.primal.typical) < FAINT * units.dual.most
    if model.c is None:
        return is_faint
    return is_faint | (largest(model.pull(at.y, at.x)) < FAINT * largest(model.c))


def small_forces(model: Model, at: Iterate) -> tuple[Tensor, Tensor, Tensor]:
    """The median multiplier, the lesser of the other sizes in `deciding_force`, and its length."""
    units = units_of(model, at.x[:, :1])
    rounding = 100 * torch.finfo(at.x.dtype).eps * units.primal.typical
    point, subgradient, length = _stacked(model, units, at, rounding)
    held = _holding_forces(model, units, point, subgradient, length)
    return _median(model, held), _weakest(units, length), length


def _stacked(
    model: Model, units: Units, at: Iterate, rounding: Tensor | float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """(x, z), the subgradient there, and a typical entry: of the data, if its own is `rounding`."""
    point = torch.cat([at.x, at.z], -1)
    subgradient = torch.cat([model.pull(at.y, at.x), -at.y], -1)
    length = norm(point / units.root) / point.shape[-1] ** 0.5
    return point, subgradient, length.where(length > rounding, units.primal.typical)


def deciding_force(
    model: Model, units: Units, point: Tensor, subgradient: Tensor, length: Tensor
) -> Tensor:
    """The least of three sizes, (B, 1), for a `point` (x, Kx) whose typical entry is `length`.

    They are the weakest term of the objective, the change of its gradient over that length, and the
    median multiplier of the n kinks and sides that fix x.
    """
    held = _holding_forces(model, units, point, subgradient, length)
    return _median(model, held).fmin(_weakest(units, length))


def _weakest(units: Units, length: Tensor) -> Tensor:
    if units.typical_curvature is None:
        return units.weakest_term
    return units.weakest_term.fmin(length * units.typical_curvature)


def _holding_forces(
    model: Model, units: Units, point: Tensor, subgradient: Tensor, length: Tensor
) -> Tensor:
    """What resists a move of each entry of x and Kx; inf for an equality."""
    n = model.K.size[1]
    p_parts, p_sizes = parts_of(model.p)
    g_parts, g_sizes = parts_of(model.g)
    blocks = (split(v, p_sizes + g_sizes) for v in (point, subgradient, units.root))
    forces = [
        _tangential(atom, v, force, root, length)
        for atom, v, force, root in zip(p_parts + g_parts, *blocks)
    ]
    held = torch.cat(forces, -1)
    if units.typical_curvature is not None:
        held[:, :n] += length * units.curvature * units.root[:, :n].square()
    return held


def _median(model: Model, held: Tensor) -> Tensor:
    """Of the n largest. No equality counts, since it takes up any force."""
    is_equality = held.isinf()  # half of them go to the bottom, which leaves the median alone
    held = held.masked_fill(is_equality & (is_equality.cumsum(-1) % 2 == 0), 0.0)
    return held.topk(model.K.size[1] // 2 + 1, sorted=False).values.amin(-1, keepdim=True)


def _tangential(atom: Atom, v: Tensor, force: Tensor, root: Tensor, length: Tensor) -> Tensor:
    """The size of `force` within the affine hull of the domain; inf for an equality."""
    if atom.curvature() is not None:
        return torch.zeros_like(force)
    if (box := atom.as_box()) is not None:
        return (force * root).abs_().masked_fill_(box[0] == box[1], math.inf)
    is_cone = isinstance(leaves_of(atom)[0], Smoothable)
    if atom.indicator and not (atom.separable or atom.costly or is_cone):
        # A projection does not see the part of its argument that is normal to the hull.
        step = (_PROBE * length * root.mean(-1, True) / largest(force)).nan_to_num_(0.0, 0.0)
        ahead, behind = (atom.prox(v + k * step * force, torch.ones_like(step)) for k in (1, -1))
        force = ((ahead - behind) / step).nan_to_num_(0.0)
    return atom.tie(force.abs() * root).expand_as(force)
