"""The sizes that the data suggest, and the prox steps that follow. The data are never rescaled."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from .._core import (
    Batched,
    Derived,
    first_positive,
    join,
    largest,
    norm,
    random_like,
    split,
    typical,
)
from ..atoms import Atom
from ..atoms._internal import (
    Clipped,
    Smoothable,
    Zero,
    anchor,
    clearance,
    leaves_of,
    parts_of,
    without_huge,
)
from ..operators import Operator
from .model import Iterate, Model

_SWEEPS = 4
_OUTLIER = 1e3  # an entry this many times a typical one sets no scale
_APART = 1e-11
_MANY = 50_000
_SPREAD = 1e2  # the most that a shared step is shortened, for its largest columns


@dataclass(eq=False)
class Sizes(Batched):
    """Of some data in equilibrated units, (B, 1). They are 1 where there are no data."""

    least: Tensor
    typical: Tensor
    most: Tensor
    known: Tensor

    @staticmethod
    def of(entries: Tensor) -> Sizes:
        if entries.shape[-1] > _MANY:  # often mostly zeros, which cost as much as the others
            is_used = entries.any(0)
            entries = entries[
                :, is_used.index_fill_(0, is_used.new_zeros(1, dtype=torch.long), True)
            ]
        middle, most = typical(entries), largest(entries.nan_to_num(0, 0, 0))
        least = entries.masked_fill(~(entries > 0), math.inf).amin(-1, keepdim=True)
        # Of two clusters this far apart, one is rounding, or the other stands for infinity.
        upper = typical(entries * (entries > _APART * most))
        middle = torch.where((middle * upper < 1) & (middle < _APART * most), upper, middle)
        known = middle > 0
        least, middle, most = (torch.where(known, size, 1.0) for size in (least, middle, most))
        return Sizes(least, middle, most, known)

    def or_else(self, other: Sizes) -> Sizes:
        return self.where(self.known, other)


@dataclass(eq=False)
class Units(Derived):
    """Vectors stack x and z. In equilibrated units they are divided by `root`, and forces are
    multiplied by it."""

    root: Tensor
    anchor: Tensor  # the shifts, moved into the domains
    curvature: Tensor  # of the smooth terms and Q, by entry of x
    primal: Sizes
    dual: Sizes
    least_length: Tensor  # below these, a solution may be taken to vanish
    least_force: Tensor
    weakest_term: Tensor  # the largest slope of the flattest term that is not smooth; NaN if none
    typical_curvature: Tensor | None  # of the entries that have any; None or NaN if none


def units_of(model: Model, like: Tensor) -> Units:
    return model.cached("units", lambda: _units(model, like))


def _units(model: Model, like: Tensor) -> Units:
    m, n = model.K.size
    like, rows = like[: model.batch_size()], _row_curvature(model, like)[0]
    zeros, shared = model.zeros(like), like[: max(model.K.batch_size(), len(rows))]
    squares, curvature = model.K.squared(shared), like.new_zeros(1, n)
    has_smooth_rows = any(part.curvature() is not None for part in parts_of(model.g)[0])
    if has_smooth_rows:
        curvature = squares.adjoint(rows.expand(len(shared), m))
    if model.Q is not None:
        curvature = curvature + model.Q.diagonal(like)
    if model.g.curvature() is None:
        unit = _equilibrated(model, squares, shared)
    else:
        unit = join([column_steps(model.p, curvature), _filled(rows).reciprocal()], (n, m))
    root, anchors = unit.sqrt(), torch.cat([anchor(model.p, zeros.x), anchor(model.g, zeros.z)], -1)

    # Where a size is missing on one side, the curvature carries it over from the other.
    bend = (curvature * unit[:, :n]).mean(-1, keepdim=True)
    costs = (zeros.x if model.c is None else model.c.abs()) * root[:, :n]
    sides = torch.cat([_nearest_side(model.p, zeros.x), _nearest_side(model.g, zeros.z)], -1)
    lengths = torch.where(anchors != 0, anchors.abs(), sides) / root
    primal = Sizes.of(lengths)
    if model.c is not None:
        primal = primal.or_else(Sizes.of(costs / bend))
    slopes = [costs]
    for atom, at, own in zip(
        (model.p, model.g), *(v.split_with_sizes((n, m), -1) for v in (anchors, root))
    ):
        slopes += _slopes(atom, at, own, primal.typical)
    steepest = join([largest(part) for part in slopes], (1,) * len(slopes))
    weakest_term = reduce(torch.fmin, steepest.masked_fill_(steepest == 0, math.nan).split(1, -1))
    slopes.append(bend * primal.typical * primal.known)
    dual = Sizes.of(join(slopes, tuple(part.shape[-1] for part in slopes)))
    # Without data, 1 is as good a size as any only if the problem has no scale of its own.
    leaves = [*leaves_of(model.p), *leaves_of(model.g)]
    is_conic = all(isinstance(f, Smoothable | Zero) or f.homogeneous for f in leaves)
    has_no_cost = all(f.indicator for f in leaves) and model.Q is None
    floors = (
        sizes.least
        * (
            1.0
            if is_free and not model.smoothing
            else sizes.known.to(like) + torch.finfo(like.dtype).eps
        )
        for sizes, is_free in ((primal, is_conic), (dual, has_no_cost))
    )
    least_length, least_force = floors
    is_curved = has_smooth_rows or model.Q is not None
    typical_curvature = typical(curvature * unit[:, :n]) if is_curved else None
    return Units(
        root,
        anchors,
        curvature,
        primal,
        dual,
        least_length,
        least_force,
        weakest_term,
        typical_curvature,
    )


def _equilibrated(model: Model, squares: Operator, like: Tensor) -> Tensor:
    """Ruiz's iteration in the 2-norm, with one scale per cone. It returns the squared scales."""
    m, n = model.K.size
    x, bend = like.new_ones(len(like), n), None if model.Q is None else model.Q.diagonal(like)
    z = first_positive(squares.forward(x).mean(-1, keepdim=True)).expand(-1, m)
    is_exact = model.K.is_selection and bend is None
    if is_exact:
        x = _filled(model.p.tie(squares.adjoint(z.reciprocal()))).reciprocal().expand(-1, n)
    for _ in range(0 if is_exact else _SWEEPS):
        columns = x * squares.adjoint(z.reciprocal())
        if bend is not None:
            columns = columns + x * bend / first_positive((x * bend).mean(-1, keepdim=True))
        x = x * first_positive(model.p.tie(columns)).rsqrt()
        z = z * first_positive(model.g.tie(squares.forward(x) / z)).sqrt()
    return join([x, _filled(model.g.tie(squares.forward(x)))], (n, m))


def _nearest_side(atom: Atom, zeros: Tensor) -> Tensor:
    """The size of each entry's nearer bound, among those that are not 0."""
    sides = []
    for part, own in zip(parts_of(atom)[0], split(zeros, parts_of(atom)[1])):
        box = (part.lower, part.upper) if isinstance(part, Clipped) else part.as_box()
        sizes = (
            [side.abs().masked_fill(side == 0, math.inf) for side in without_huge(*box)]
            if box
            else []
        )
        sides.append(own + reduce(torch.minimum, sizes) if sizes else own)
    return torch.cat(sides, -1)


def _slopes(atom: Atom, anchors: Tensor, root: Tensor, length: Tensor) -> list[Tensor]:
    """Of the parts that are not smooth, probed at a distance `length` from their anchors."""
    (parts, sizes), slopes = parts_of(atom), []
    for part, at, own in zip(parts, split(anchors, sizes), split(root, sizes)):
        if part.indicator or part.curvature() is not None:
            continue
        if (kink := leaves_of(part)[0].as_kink()) is not None:
            slopes.append(kink.right.abs().maximum(kink.left.abs()) * own)
            continue
        # An exponential must not be probed far out.
        noise = random_like(length, at.shape[-1]).abs() / (length * own).clamp_min(1).mean(-1, True)
        value = part.value(at + noise * length * own).nan_to_num(0, 0, 0).abs().unsqueeze(-1)
        slopes.append((value / (length * noise.sum(-1, keepdim=True))).expand_as(at))
    return slopes


@dataclass(eq=False)
class Metric(Batched):
    """The prox steps at σ = 1. Σ xᵢ²/metric.xᵢ and Σ yᵢ² metric.zᵢ have the objective's unit."""

    x: Tensor
    z: Tensor
    stiffness: Tensor
    """Multiplies the steps in z. It is huge on quadratic rows, where the prox then returns
    ∇g*(−y) whatever z is, and 1 elsewhere."""
    data_size: Tensor
    """The norm of the shifts, right-hand sides and costs, without their outliers, (B, 1)."""

    def roots(self) -> tuple[Tensor, Tensor]:
        return self.cached("roots", lambda: (self.x.sqrt(), self.z.sqrt()))

    def stretched(self, factor: Tensor) -> Metric:
        return self.replace(x=self.x * factor, z=self.z * factor)


def metric_for(model: Model, like: Tensor, at: Iterate | None = None) -> Metric:
    """Steps of 1/curvature where there is any, and else of primal over dual size.

    Those sizes are taken `at` a point near the solution, or guessed from the data.
    """
    (m, n), units = model.K.size, units_of(model, like)
    (x, z), (rows, stiffness) = (
        units.root.square().split_with_sizes((n, m), -1),
        _row_curvature(model, like),
    )
    if model.g.curvature() is None:
        x = _tied(model.p, units.curvature + _dual_over_primal(model, units, at) / x).reciprocal()
        z = _filled(model.g.tie(model.K.squared(like).forward(x.expand(-1, n))))
        z = torch.where(rows > 0, rows.reciprocal(), z)
    else:
        x, z = model.p.tie(x), model.g.tie(z)  # a single step gets a single column again
    anchors = (units.anchor / units.root).abs_().minimum(_OUTLIER * units.primal.typical)
    size = norm(anchors * units.root * join([x, z], (n, m)).rsqrt())
    if not units.primal.known.all():  # no shift sets the scale, so the atoms' own slopes at 0 do
        zeros = model.zeros(size)
        pushed = (
            norm(model.p.prox(zeros.x, x) * x.rsqrt()),
            norm(model.g.prox(zeros.z, z) * z.rsqrt()),
        )
        size = torch.where(units.primal.known, size, torch.hypot(*pushed))
    if model.c is not None:
        costs = model.c.abs().minimum(_OUTLIER * units.dual.typical / units.root[:, :n])
        size = size.maximum(norm(costs * x.sqrt()))
    return Metric(
        x, z, stiffness, first_positive(size, (units.primal.least * units.dual.least).sqrt())
    )


def metric_at_solution(model: Model, at: Iterate) -> Metric:
    """For derivatives, in which every entry counts, whatever its size beside the others."""
    metric = metric_for(model, torch.zeros_like(at.x[:, :1]), at)
    return _lengthened(model, _fitted_to_curvature(model, metric, at), at)


def _fitted_to_curvature(model: Model, metric: Metric, at: Iterate) -> Metric:
    """With steps of 1/curvature on rows such as −log z, whose curvature only the point shows.

    Under a far shorter step the Jacobian of the prox is 1 but for rounding, and the curvature is
    lost. The steps in x grow with those of these rows, and the other rows follow.
    """
    parts, sizes = parts_of(model.g)
    if not any(map(_may_be_curved, parts)):
        return metric
    blocks = (split(v, sizes) for v in (at.z, at.y, metric.z.expand_as(at.z)))
    steps, masks = zip(*map(_steps_of_curvature, parts, *blocks))
    z = torch.cat(steps, -1)
    is_curved = torch.cat(masks, -1)

    like = at.x[:, :1]
    squares = model.K.squared(like)
    curvature = squares.adjoint(is_curved / z)
    natural = at.x.abs() / squares.adjoint(at.y.square()).sqrt_()  # in case the curvature is faint
    longest = (curvature + units_of(model, like).curvature).reciprocal_().fmin(natural)
    x = metric.x.maximum(model.p.tie(longest.where(curvature > 0, 0.0)))
    before, after = (squares.forward(v.expand_as(at.x)) for v in (metric.x, x))
    growth = (model.g.tie(after) / model.g.tie(before)).nan_to_num_(1.0, 1.0)
    is_kept = is_curved | (_row_curvature(model, like)[0] > 0)
    return metric.replace(x=x, z=torch.where(is_kept, z, z * growth))


def _steps_of_curvature(atom: Atom, z: Tensor, y: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """Steps near 1/curvature, and the entries that have one. The others keep their `step`."""
    if not _may_be_curved(atom):
        return step, torch.zeros_like(z, dtype=torch.bool)
    trial = step
    for _ in range(3):  # the first estimate may be rough, and the last confirms
        slope = atom.linearize(z - trial * y, trial)[1].diagonal()  # 1/(1 + step · curvature)
        growth = slope / (1 - slope).clamp_min(torch.finfo(z.dtype).eps)
        is_curved = (growth >= 1 / _SPREAD) & (growth <= _SPREAD)
        trial = torch.where(is_curved | (growth < _APART), trial, trial * growth)
    return trial.where(is_curved, step), is_curved


def _may_be_curved(atom: Atom) -> bool:
    """Whether it is separable, and known neither to be piecewise linear nor smooth."""
    leaf = leaves_of(atom)[0]
    is_flat = leaf.indicator or leaf.as_kink() is not None
    return atom.separable and not is_flat and atom.curvature() is None


def _lengthened(model: Model, metric: Metric, at: Iterate) -> Metric:
    """A step that is shared with a large column would swamp the small ones."""
    if model.p.separable:
        return metric
    weights = metric.z.reciprocal().expand(-1, model.K.size[0])
    curvature = (
        model.K.squared(at.x[:, :1])
        .adjoint(weights)
        .maximum(units_of(model, at.x[:, :1]).curvature)
    )
    longest = model.p.tie(_filled(curvature).reciprocal()) / _SPREAD
    own = model.p.tie(at.x.abs()) / model.p.tie(model.pull(at.y, at.x).abs())
    return metric.replace(x=own.nan_to_num_(0.0).minimum(longest).maximum(metric.x))


def _dual_over_primal(model: Model, units: Units, at: Iterate | None) -> Tensor:
    guess = units.dual.typical / units.primal.typical
    if at is None:
        return guess
    x_root, z_root = units.root.split_with_sizes(model.K.size[::-1], -1)
    # The force on an entry that rests at a bound says nothing about the others.
    weights = model.p.tie(clearance(model.p, at.x) / x_root)
    forces = model.pull(at.y, at.x) * x_root * (weights / largest(weights)).nan_to_num_(0.0)
    primal = torch.hypot(norm(at.x / x_root), norm(at.z / z_root))
    dual = torch.hypot(norm(forces), norm(at.y * z_root))
    ratio = dual.maximum(1e-3 * units.dual.least) / primal.maximum(1e-3 * units.primal.least)
    return torch.where((primal > 0) & (dual > 0) & (ratio > 0) & (ratio < math.inf), ratio, guess)


def unless_astray(model: Model, metric: Metric, start: Iterate) -> Iterate:
    """`start`, with 0 for the items that are out of all proportion to their data.

    Besides warm starts, first-order steps need this: in float32 they can diverge.
    """
    x_root, z_root = metric.roots()
    size = norm(start.x / x_root) + norm(start.y * z_root) + 0 * norm(start.z)
    return start.where(size <= _OUTLIER**3 * metric.data_size, model.zeros(size))


def relative_force(metric: Metric, miss: Tensor, pull: Tensor) -> Tensor:
    """The largest entry of the force `miss` beside that of `pull`, which may vanish, (B, 1)."""
    root, floor = metric.roots()[0], metric.data_size / (_OUTLIER * miss.shape[-1] ** 0.5)
    return largest(miss * root) / (largest(pull * root) + floor)


def _row_curvature(model: Model, like: Tensor) -> tuple[Tensor, Tensor]:
    """The curvature of the smooth rows (0 for the others), and each row's stiffness."""
    parts, sizes = parts_of(model.g)
    zero, infinite = like.new_zeros(1, 1), torch.finfo(like.dtype).eps ** -1.2
    curvatures, stiffnesses = [], []
    for part in parts:
        curvature = part.curvature()
        curvatures.append(zero if curvature is None else curvature)
        stiffnesses.append(1 + infinite * curvatures[-1].sign() * part.quadratic)
    if len(parts) == 1:
        return curvatures[0], stiffnesses[0]
    return join(curvatures, sizes), join(stiffnesses, sizes)


def column_steps(p: Atom, curvature: Tensor) -> Tensor:
    """1/curvature, as far as p lets its entries have steps of their own."""
    return _filled(_tied(p, curvature)).reciprocal()


def _tied(p: Atom, curvature: Tensor) -> Tensor:
    """One huge column must not set a shared step: the linear system can take care of it."""
    if p.separable:
        return curvature
    middle = p.tie(_filled(curvature).log()).exp()
    return p.tie(curvature).minimum(_SPREAD * middle)


def _filled(values: Tensor) -> Tensor:
    """`values` with its zeros, as of empty rows and columns, replaced by the mean."""
    return first_positive(values, values.mean(-1, keepdim=True))
