"""Choosing the multiplier to differentiate at, where it is not unique.

At the edge of its set, several kinks may look about to let go which together cannot. So they are
all held, as they are inside the set. That is a piece for every input that only exerts a force.

When a constraint holds x on a kink, both keep x fixed, and J dw = −∂R/∂θ dθ has no solution for a
dθ that moves one of them. The multiplier then jumps along the null space of J until a kink or an
inequality lets go. So it is moved to a vertex of its set, as in the crossover of a linear program.
Dependent equalities never let go, and need not.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._core import join, largest, norm, random_like
from .._solver import (
    ActiveSetFactor,
    Dual,
    Iterate,
    KeptFactor,
    Metric,
    Model,
    QuadraticProgram,
    row_blocks,
    units_of,
)
from ..atoms._internal import leaves_of, parts_of
from .doubts import warn_of_degeneracy
from .sensitivity import Sensitivity, unpack

_MOST_PIVOTS = 100  # each costs a factorisation
_MOST_IDLE = 6  # pivots that free nothing
# Powers of eps, relative to the size of the point
_TIED = 0.45  # 9e-8, the distance to a kink that counts as none
_TIGHT = 0.575  # 1e-9, the same in an exact solution, and the noise that breaks ties
_RELEASED = 0.78  # 6e-13, the move that counts as letting go
_HORIZON = -0.375  # 7e5, the longest ray
_ABOVE_X = 100.0  # the most that the multipliers count for, beside x
_BISECTIONS = 48
_ALIKE = 1e-4  # the relative difference of two derivatives that counts as none
_ABOVE_LEAST = 100.0  # the most that the data count for, beside the least side or shift
_PROBES = 3  # where an atom couples its entries, one probe may miss a tie

Perturbation = Callable[[Sensitivity], Tensor]
"""∂R/∂θ dθ on the piece of a system, for a generic dθ."""


def moves_kinks(model: Model, varied: Sequence[Tensor]) -> bool:
    """Whether any of these tensors of the model places a constraint or a kink."""
    atoms = list(parts_of(model.p)[0])
    placing: list[Tensor] = []
    for part, operator in row_blocks(model):
        if part.curvature() is None:
            atoms.append(part)
            placing += operator.tensors()
    for atom in atoms:
        leaf = leaves_of(atom)[0]
        slopes = leaf.tensors() if leaf.homogeneous or leaf.curvature() is not None else []
        placing += [t for t in atom.tensors() if not any(t is slope for slope in slopes)]
    return not set(map(id, placing)).isdisjoint(map(id, varied))


def mark_degenerate(model: Model, factors: list[KeptFactor], at: Iterate, is_moved: bool) -> None:
    """Mark as stale the items of a program whose active set may not be that of a piece.

    Those have several tight inequalities without a multiplier or, if sides or rows are moved, an
    active one that depends on the other active rows.
    """
    for factor in factors:
        if not (isinstance(factor, ActiveSetFactor) and isinstance(factor.reduced, Dual)):
            continue
        items, scale, w = factor.items, factor.reduced.scale, factor.w
        m = factor.reduced.row_count
        values = torch.cat([at.z[:, :m], at.x[:, : w.shape[-1] - m]], -1)
        lower, upper, values = (
            v if items is None or len(v) == 1 else v[items]
            for v in (*QuadraticProgram(model).sides(at.x), values)
        )
        is_inequality = lower < upper
        slack = (values - lower).minimum(upper - values).mul_(scale)
        is_tight = slack <= torch.finfo(w.dtype).eps ** _TIGHT * largest(w)
        is_degenerate = (is_tight & is_inequality & (w == 0)).sum(-1, keepdim=True) > 1
        if is_moved:
            probe = torch.arange(factor.mask.shape[-1], dtype=w.dtype, device=w.device)
            # δ(H + δ)⁻¹ projects on the null space of H.
            null = factor.spread(factor.solve(factor.mask * probe.square_().cos_()))
            is_degenerate |= largest(null * is_inequality) > 1e-3 / factor.delta
        stale = factor.is_stale
        factor.is_stale = is_degenerate if stale is None else is_degenerate | stale


def without_huge_costs(model: Model, metric: Metric, like: Tensor) -> Metric:
    """Those of a mask must not make every entry of x look as if it lay on a kink."""
    if model.c is None:
        return metric
    units = units_of(model, like)
    least = units.primal.least * norm(units.root[:, : model.K.size[1]] * metric.x.rsqrt())
    capped = metric.data_size.minimum(_ABOVE_LEAST * least)
    return metric.replace(data_size=capped.where(units.primal.known, metric.data_size))


def on_one_piece(
    system: Sensitivity,
    at: Iterate,
    usable: Tensor,
    perturbation: Perturbation | None,
    holds_ties: bool,
    reads_x: bool,
) -> tuple[Sensitivity, Tensor]:
    """The system of a piece that meets the solution, and the change of w that leads there.

    `perturbation` is None if no input that places a constraint or a kink is varied. The objective
    needs `holds_ties`: exactly on a kink, autograd does not give it the slope of the free side.
    Any multiplier gives it a subgradient, so a choice of piece is in doubt only if one `reads_x`.
    """
    shift = at.x.new_zeros(len(at.x), sum(v.shape[-1] for v in at.tensors()))
    x_root, z_root = system.metric.roots()
    size = torch.hypot(norm(at.x / x_root), norm(at.y * z_root)).maximum(system.metric.data_size)
    system = _with_ties_held(system, at, size, holds_ties or system.is_iterative)
    if perturbation is None:
        return system, shift
    if system.is_iterative:  # each pivot would cost several times the gradient
        if reads_x:
            is_mixed = usable & system.is_out_of_range(perturbation(system))
            warn_of_degeneracy(int(is_mixed.sum()), len(size))
        return system, shift

    probe = _probe(system)
    dy = system.null_multiplier(probe)
    if dy is None or (jump := _jump(system, perturbation)) is None:
        return system, shift
    is_open = usable & jump.any(-1, keepdim=True)
    vertex, pivots, is_in_doubt = _at_vertex(system, probe, dy, size, is_open, shift)
    if is_in_doubt.any():
        jump = _jump(vertex, perturbation)
        is_in_doubt &= jump is not None and jump.any(-1, keepdim=True)
    # The two ends of a segment are the two sides of any line through the data. Of more vertices,
    # the one that was found may belong to neither side of the line that the caller has in mind.
    is_open = (pivots > 1) & ~is_in_doubt
    if reads_x and is_open.any():
        opposite = _at_vertex(system, -probe, -dy, size, is_open, torch.zeros_like(shift))[0]
        is_in_doubt |= is_open & _differ(vertex, opposite, perturbation)
    warn_of_degeneracy(int(is_in_doubt.sum()), len(size))

    # Just past the kinks that let go, the objective has the slopes of that piece.
    change = unpack(system.model, shift)
    for own, prox, old in zip((change.x, change.z), vertex.proxes(), (at.x, at.z)):
        own.copy_(torch.where(pivots > 0, prox - old, 0.0))
    return vertex, shift


def _differ(first: Sensitivity, second: Sensitivity, perturbation: Perturbation) -> Tensor:
    """Whether x follows the `perturbation` differently on the two pieces."""
    one, other = (system.change_of_x(perturbation(system)) for system in (first, second))
    rows = first.row_residual(perturbation(first)) / first.metric.roots()[1]
    return norm(one - other) > _ALIKE * (norm(one) + norm(rows))


def _size_for_ties(system: Sensitivity, at: Iterate, size: Tensor) -> Tensor:
    """`size`, but not far above that of x: beside masked logits, every entry would seem tied."""
    x_root = system.metric.roots()[0]
    own = norm(at.x / x_root)
    if system.model.c is not None:  # x may be 0
        costs = (system.model.c * x_root).abs_()
        least = costs.masked_fill_(costs == 0, torch.inf).amin(-1, keepdim=True)
        own = own.maximum(least.nan_to_num_(posinf=0.0))
    return torch.where(own > 0, size.minimum(_ABOVE_X * own), size)


def _with_ties_held(system: Sensitivity, at: Iterate, size: Tensor, always: bool) -> Sensitivity:
    """With the entries that are about to leave a kink held, `always` or if they are dependent.

    The mean of the subgradients on both sides of an edge lies inside the subdifferential, and it
    differs from the one at the edge by the second difference of the prox.
    """
    model = system.model
    if any(leaf.costly for leaf in (*leaves_of(model.p), *leaves_of(model.g))):
        return system
    m, n = model.K.size
    share = torch.finfo(size.dtype).eps ** _TIED / (m + n) ** 0.5
    root = join(list(system.metric.roots()), (n, m))
    noises = random_like(size, _PROBES * (m + n)).chunk(_PROBES, -1)
    for is_screening in (True, False):  # most points have no tie even within the longer reach
        length = share * (size if is_screening else _size_for_ties(system, at, size))
        move = _second_difference(system, None, length * root * (noises[0] + noises[0].sign()))
        is_tied = largest(move / root) > length / 100
        if not is_tied.any():
            return system
    for noise in noises[1:]:
        length = length / 2
        move += _second_difference(system, move, length * root * (noise + noise.sign()))
    moves = move.split((n, m), -1)

    if always:
        return system.moved(*(move * is_tied for move in moves))
    # Where the multiplier is unique, either side of a tie is a piece, and the point knows best.
    dy = system.moved(*moves).null_multiplier(_probe(system))
    if dy is None:
        return system
    is_dependent = is_tied & dy.any(-1, keepdim=True)
    return system.moved(*(move * is_dependent for move in moves))


def _second_difference(system: Sensitivity, centre: Tensor | None, probe: Tensor) -> Tensor:
    """The proxes at their arguments plus `centre`, less their means at ± `probe` from there."""
    arguments = torch.cat(list(system.pinned), -1)
    arguments = arguments if centre is None else arguments + centre
    model, steps = system.model, system.jacobians.steps

    def proxes(point: Tensor) -> Tensor:
        u, s = point.split(model.K.size[::-1], -1)
        return torch.cat([model.p.prox(u, steps.x), model.g.prox(s, steps.z)], -1)

    return proxes(arguments).sub_(proxes(arguments + probe) + proxes(arguments - probe), alpha=0.5)


def _at_vertex(
    system: Sensitivity, probe: Tensor, dy: Tensor, size: Tensor, is_open: Tensor, shift: Tensor
) -> tuple[Sensitivity, Tensor, Tensor]:
    """The system there, each item's number of pivots, and the items that got stuck on the way.

    The items that are open move along the null parts of `probe`, of which `dy` is the first. They
    add their moves to `shift`.
    """
    z_root = system.metric.roots()[1]
    change = unpack(system.model, shift)
    is_open = is_open.clone()
    idle = torch.zeros_like(size)
    pivots = torch.zeros_like(size)
    for pivot in range(_MOST_PIVOTS + 1):
        dy = dy * (is_open * size / norm(dy * z_root)).nan_to_num_(0.0, 0.0)
        sign = _bounded_side(system, dy, size)
        is_open &= sign != 0
        if pivot == _MOST_PIVOTS or not is_open.any():
            break
        if pivot == 0:  # two kinks that let go at once could free too much
            system = system.moved(*system.held(*_noise(system, is_open * size)))
        length = _ratio_test(system, sign * dy, size) * sign
        free = system.free_dimensions()
        system = system.moved(*system.held_moves(length * dy))
        change.y.addcmul_(length, dy)
        pivots += is_open
        # On a curved edge, as of a group at 0, no later pivot frees anything.
        idle = torch.where(is_open & (system.free_dimensions() < free + 0.5), idle + 1, idle)
        is_open &= idle < _MOST_IDLE
        if (following := system.null_multiplier(probe)) is None:
            is_open.zero_()
            break
        dy = following
    return system, pivots, is_open | (idle == _MOST_IDLE)


def _probe(system: Sensitivity) -> Tensor:
    rows = system.pinned[1]
    return random_like(rows, rows.shape[-1]) * system.metric.roots()[1]


def _jump(system: Sensitivity, perturbation: Perturbation) -> Tensor | None:
    return system.null_multiplier(system.row_residual(perturbation(system)))


def _noise(system: Sensitivity, size: Tensor) -> list[Tensor]:
    m, n = system.model.K.size
    length = torch.finfo(size.dtype).eps ** _TIGHT * size / (m + n) ** 0.5
    parts = random_like(size, m + n).split((n, m), -1)
    return [length * root * own for root, own in zip(system.metric.roots(), parts)]


def _release_test(system: Sensitivity, dy: Tensor, size: Tensor) -> Callable[[Tensor], Tensor]:
    """Whether a step of some length along dy moves a prox."""
    least = torch.finfo(dy.dtype).eps ** _RELEASED * size
    roots = system.metric.roots()
    start = system.proxes()
    du, ds = system.held_moves(dy)

    def lets_go(length: Tensor) -> Tensor:
        moved = system.proxes(length * du, length * ds)
        distances = (norm((new - old) / root) for new, old, root in zip(moved, start, roots))
        return torch.hypot(*distances) > least * length.abs().clamp_min(1.0)

    return lets_go


def _bounded_side(system: Sensitivity, dy: Tensor, size: Tensor) -> Tensor:
    """The sign of a ray along ±dy that leaves the multipliers' set; 0 if neither does."""
    lets_go = _release_test(system, dy, size)
    horizon = torch.full_like(size, torch.finfo(dy.dtype).eps ** _HORIZON)
    return torch.where(lets_go(horizon), 1.0, -lets_go(-horizon).to(dy.dtype))


def _ratio_test(system: Sensitivity, dy: Tensor, size: Tensor) -> Tensor:
    """The step along dy at which a prox first moves, by bisection on its logarithm."""
    lets_go = _release_test(system, dy, size)
    low = torch.full_like(size, math.log(torch.finfo(dy.dtype).eps))
    high = _HORIZON * low
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_beyond = lets_go(middle.exp())
        low = torch.where(is_beyond, low, middle)
        high = torch.where(is_beyond, middle, high)
    return high.exp()
