"""Choosing the multiplier to differentiate at, where it is not unique.

When a constraint holds x on a kink, both keep x fixed, and J dw = −∂R/∂θ dθ has no solution for a
dθ that moves one of them. The multiplier then jumps along the null space of J until a kink or an
inequality lets go. So it is moved to a vertex of its set, as in the crossover of a linear program,
where J is that of a piece that meets the solution. Dependent equalities never let go, and need not.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._core import largest, norm, random_like
from .._solver import ActiveSetFactor, Iterate, KeptFactor, Model, QuadraticProgram, row_operators
from ..atoms._internal import leaves_of, parts_of
from .doubts import warn_of_degeneracy
from .sensitivity import Sensitivity, unpack

_MOST_PIVOTS = 100  # each costs a factorisation
# Powers of eps, relative to the point: the move that counts as letting go, and the longest ray.
_RELEASED, _HORIZON = 0.45, -0.375
_BISECTIONS = 30


def moves_kinks(model: Model, varied: Sequence[Tensor]) -> bool:
    """Whether any of these tensors of the model places a constraint or a kink.

    Without a row that is not smooth, the multiplier is unique, and the answer is no.
    """
    if model.g.curvature() is not None:
        return False
    atoms = list(parts_of(model.p)[0])
    placing: list[Tensor] = []
    for part, operator in zip(parts_of(model.g)[0], row_operators(model)):
        if part.curvature() is None:
            atoms.append(part)
            placing += operator.tensors()
    for atom in atoms:
        leaf = leaves_of(atom)[0]
        slopes = leaf.tensors() if leaf.homogeneous or leaf.curvature() is not None else []
        placing += [t for t in atom.tensors() if not any(t is slope for slope in slopes)]
    return not set(map(id, placing)).isdisjoint(map(id, varied))


def mark_dependent(model: Model, factors: list[KeptFactor], like: Tensor) -> None:
    """Mark as stale the items in which an active inequality depends on the other active rows."""
    for factor in factors:
        if not isinstance(factor, ActiveSetFactor):  # a kernel keeps its active rows independent
            continue
        lower, upper = QuadraticProgram(model).sides(like)
        own = lower < upper
        if factor.items is not None and len(own) > 1:
            own = own[factor.items]
        probe = torch.arange(factor.mask.shape[-1], dtype=like.dtype, device=like.device)
        # δ(H + δ)⁻¹ projects on the null space of H.
        null = factor.spread(factor.solve(factor.mask * probe.square_().cos_()))
        is_dependent = largest(null * own) > 1e-3 / factor.delta
        stale = factor.is_stale
        factor.is_stale = is_dependent if stale is None else is_dependent | stale


def to_vertex(
    system: Sensitivity, at: Iterate, usable: Tensor, perturbation: Callable[[Sensitivity], Tensor]
) -> tuple[Sensitivity, Tensor]:
    """The system at a vertex of each item's multipliers, and the change of w that leads there.

    `perturbation` gives ∂R/∂θ dθ for a generic dθ. Items for which that is in J's range stay.
    """
    model = system.model
    shift = torch.cat([torch.zeros_like(v) for v in at.tensors()], -1)
    if system.is_iterative:  # a null vector would cost several times the gradient
        return system, shift
    x_root, z_root = system.metric.roots()
    probe = random_like(at.y, at.y.shape[-1]) * z_root
    dy = system.null_multiplier(probe)
    if dy is None or (jump := _jump(system, perturbation)) is None:
        return system, shift

    is_open = usable & jump.any(-1, keepdim=True)
    is_stuck = torch.zeros_like(is_open)
    has_moved = torch.zeros_like(is_open)
    size = torch.hypot(norm(at.x / x_root), norm(at.y * z_root)).maximum(system.metric.data_size)
    change = unpack(model, shift)
    for pivot in range(_MOST_PIVOTS + 1):
        dy = dy * (is_open * size / norm(dy * z_root)).nan_to_num_(0.0, 0.0)
        length = _ratio_test(system, dy, size)
        is_open &= length != 0
        if pivot == _MOST_PIVOTS or not is_open.any():
            break
        free = system.free_dimensions()
        system = system.moved(length * dy)
        change.y.addcmul_(length, dy)
        has_moved |= is_open
        # On a curved edge, as of a group at 0, the next pivot may free nothing.
        is_stuck |= is_open & (system.free_dimensions() < free + 0.5)
        is_open &= ~is_stuck
        dy = system.null_multiplier(probe)
        if dy is None:
            is_open.zero_()
            break

    is_stuck |= is_open
    if is_stuck.any() and (jump := _jump(system, perturbation)) is not None:
        count = int((is_stuck & jump.any(-1, keepdim=True)).sum())
        warn_of_degeneracy(count, len(size))
    # Just past the kinks that let go, the objective has the slopes of that piece.
    for own, prox, old in zip((change.x, change.z), system.proxes(), (at.x, at.z)):
        own.copy_(torch.where(has_moved, prox - old, 0.0))
    return system, shift


def _jump(system: Sensitivity, perturbation: Callable[[Sensitivity], Tensor]) -> Tensor | None:
    return system.null_multiplier(system.row_residual(perturbation(system)))


def _ratio_test(system: Sensitivity, dy: Tensor, size: Tensor) -> Tensor:
    """The step along ±dy at which a prox first moves; 0 if none does on either side."""
    eps = torch.finfo(dy.dtype).eps
    roots = system.metric.roots()
    start = system.proxes()
    du, ds = system.held_moves(dy)

    def lets_go(length: Tensor) -> Tensor:
        moved = system.proxes(length * du, length * ds)
        distances = (norm((new - old) / root) for new, old, root in zip(moved, start, roots))
        return torch.hypot(*distances) > eps**_RELEASED * size

    horizon = torch.full_like(size, eps**_HORIZON)
    sign = torch.where(lets_go(horizon), 1.0, -1.0 * lets_go(-horizon)).to(dy.dtype)
    if not sign.any():
        return sign
    low = torch.full_like(size, math.log(eps))
    high = horizon.log()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_beyond = lets_go(sign * middle.exp())
        low = torch.where(is_beyond, low, middle)
        high = torch.where(is_beyond, middle, high)
    return sign * high.exp()
