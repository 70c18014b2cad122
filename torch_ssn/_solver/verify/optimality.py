"""The one test that may say SOLVED, INFEASIBLE or UNBOUNDED.

It sees a point (x, y) and the user's data, and nothing of the stage that found the point. A prox
step from x along its pull, and one from Kx along −y, must each leave every entry where it is. An
entry is compared with its own size, so that no large entry can hide another.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..._core import Status, dot, join, largest, norm, partition, split
from ...atoms import Atom
from ...atoms._internal import BlockSum, Smoothable, Zero, clearance, leaves_of, parts_of
from ..goal import Goal
from ..model import Iterate, Model
from ..outcome import RUNNING, Outcome
from ..scaling import Sizes, Units, units_of
from ..working_sets import relevant_columns
from .cancellation import ABOVE_DECIDING, counted_share, deciding_force
from .certificates import certificates

# Terms may cancel, as under an offset, so only this share of their sizes counts as an entry's own.
_CANCELLED = 1e-4
_ROUNDING = 100  # in units of eps
# An interior point nears a degenerate corner only as fast as √gap, so there it may be this many
# times tol from its bound. The gap still holds the product of slack and multiplier to tol.
_CORNER = 100.0
_ABOVE_DATA = 100.0  # the most that a typical entry counts for, beside a typical datum


def judge(
    model: Model,
    like: Tensor,
    point: Iterate | None,
    ray: Iterate | None,
    earlier: Outcome | None,
    goal: Goal,
) -> Outcome:
    """The verdict on a `point` that may be a solution, and a `ray` that may show there is none."""
    steps = torch.zeros_like(like, dtype=torch.long)
    if point is None:
        point, residual, objective = model.zeros(like), like + math.inf, like + math.nan
    else:
        point, residual, objective = _optimality(model, like, point, goal)
    status = torch.where(residual <= goal.tol, Status.SOLVED, RUNNING)
    if ray is not None:
        near = (
            point if earlier is None else point.where(residual < earlier.residual, earlier.iterate)
        )
        infeasible, unbounded, proof = certificates(
            model, like, ray, near, max(goal.tol, goal.rounding)
        )
        verdict = torch.where(infeasible, Status.INFEASIBLE, Status.UNBOUNDED)
        proved = (infeasible | unbounded) & (status == RUNNING)
        status, point = torch.where(proved, verdict, status), proof.where(proved, point)
    return Outcome(point, status, residual, objective, steps)


def judge_bounds(crossed: Tensor) -> Tensor:
    """A lower bound above its upper one needs no other certificate."""
    return torch.where(crossed, Status.INFEASIBLE, RUNNING)


def _optimality(
    model: Model, like: Tensor, at: Iterate, goal: Goal
) -> tuple[Iterate, Tensor, Tensor]:
    """The point with z from the prox of g, its residual, and the objective."""
    if (part := relevant_columns(model, at)) is not None:
        found, residual, objective = _optimality(part.model, like, part.point, goal)
        return found.replace(x=at.x), residual, objective
    test = _Test(model, at, goal)
    if model.if_cached("units") is not None or not model.K.is_dense:
        return test.apply(units_of(model, like))
    # Terms and floors only loosen the test. An exact answer passes without, at a third of the cost.
    point, residual, objective = test.apply(None)
    is_open = residual > goal.tol
    if count := int(is_open.sum()):
        items = partition(is_open, count)[0]
        if count < len(like):
            model, like = model.select(items), like[items]
            test = _Test(model, at.select(items), goal)
        found, *figures = test.apply(units_of(model, like))
        pairs = zip((point.z, residual, objective), (found.z, *figures))
        point.z, residual, objective = (old.index_copy(0, items, new) for old, new in pairs)
    return point, residual, objective


class _Test:
    def __init__(self, model: Model, at: Iterate, goal: Goal) -> None:
        self.model, self.x, self.y, limits = model, at.x, at.y, torch.finfo(at.x.dtype)
        self.noise, self.tiny = _ROUNDING * limits.eps, limits.tiny**0.45
        self.rounding = min(self.noise / goal.tol, 1.0)
        self.blur = max(self.noise, min(goal.rounding, goal.tol))  # of the data as they were given
        self.cancelled = max(_CANCELLED, self.rounding)
        self.share = counted_share(model, goal, at.x.dtype)
        self.image, self.pull = model.K.forward(at.x), model.K.adjoint(at.y)
        self.bend = None if model.Q is None else model.Q.forward(at.x)
        for force in (self.bend, model.c):
            self.pull = self.pull if force is None else self.pull - force
        # Rounding in Kx blurs the multipliers of the smooth terms in proportion to this.
        self.fit: Any = 0.0
        parts, sizes = parts_of(model.g)
        for part, own, y in zip(parts, split(self.image, sizes), split(at.y, sizes)):
            if (curvature := part.curvature()) is not None:
                own = _blurring(part, own, y, self.noise)
                self.fit = self.fit + dot(curvature * own, own)

    def apply(self, units: Units | None) -> tuple[Iterate, Tensor, Tensor]:
        model, x, y = self.model, self.x, self.y
        x_size, force, z_size, y_size = self._bare_sizes() if units is None else self._sizes(units)
        x_error, x_gap, _ = self._step(model.p, x, self.pull, x_size, force, None)
        image = self.image if units is None or self.blur <= self.noise else self._rounded_image()
        z_error, z_gap, z = self._step(model.g, image, -y, z_size, y_size, self.row_terms)
        objective = model.objective(x, z, self.image, self.bend)
        # The gap's scale is linear in the point. One that runs off, until the terms of each entry
        # hide its error, therefore fails here.
        terms = dot(y.abs(), z.abs())
        terms = terms if model.c is None else terms + dot(x.abs(), model.c.abs())
        if units is not None:
            terms = terms + units.least_length * units.least_force
        size = objective.abs().add_(terms, alpha=self.cancelled).add_(self.fit, alpha=self.rounding)
        errors: tuple[Tensor, ...] = x_error, z_error, (x_gap + z_gap) / size.add_(self.tiny**2)
        if units is not None:  # sizes that overflowed would pass anything
            errors += (0 * (self.row_terms.sum(-1, True) + self.column_terms.sum(-1, True)),)
        residual = torch.cat(errors, -1).amax(-1, keepdim=True)
        residual = residual.nan_to_num_(math.inf, math.inf).clamp_min_(self.noise / _ROUNDING)
        return Iterate(x, y, z), residual, objective

    def _rounded_image(self) -> Tensor:
        """Kx, moved onto the sides that it misses only by the rounding of the data as given."""
        parts, sizes = parts_of(self.model.g)
        leeway = self.blur * (self.row_terms + self.image.abs())  # errors of one sign add up
        blocks = []
        for part, own, most in zip(parts, split(self.image, sizes), split(leeway, sizes)):
            box = part.as_box()
            blocks.append(own if box is None else own.clamp(*box).clamp(own - most, own + most))
        return torch.cat(blocks, -1)

    def _bare_sizes(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Lower bounds on `_sizes`."""
        self.row_terms, force = self.image.abs(), self.pull.abs().mul_(self.share)
        for part in (self.bend, self.model.c):
            if part is not None:
                force.add_(
                    part.abs(), alpha=self.cancelled if self.model.p.indicator else self.rounding
                )
        return (
            self.x.abs().mul_(self.cancelled),
            force,
            self.cancelled * self.row_terms,
            self.y.abs().mul_(self.share),
        )

    def _measure_terms(self) -> None:
        """The sizes of what was added to make each entry of Kx and of the pull."""
        model, like, x_squares = self.model, self.x[:, :1], self.x.square()
        squares = model.K.squared(like)
        self.row_terms = squares.forward(x_squares).relu().sqrt_()
        columns = squares.adjoint(self.y.square())
        if model.Q is not None:
            columns = columns + model.Q.squared(like).forward(x_squares)
        self.column_terms = columns.relu().sqrt_()
        if model.c is not None:
            self.column_terms += model.c.abs()

    def _sizes(self, units: Units) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What the errors in x, its force, z and y are compared with."""
        model, x, p = self.model, self.x, self.model.p
        pull_size = self.pull.abs()
        y_own = self.y.abs()
        self._measure_terms()
        if not model.g.quadratic and (hessian := model.g.hessian(self.image)) is not None:
            # A row whose gradient has saturated is not blurred, however large its terms are.
            self.fit = dot(hessian.diagonal(), self.row_terms.square()).fmin(self.fit)
        n, (x_root, z_root) = x.shape[-1], units.root.split_with_sizes(model.K.size[::-1], -1)
        squares = model.K.squared(x[:, :1])
        x_own, z_own = clearance(p, x), clearance(model.g, self.image)
        lengths = [z_own / z_root] if isinstance(p, Zero) else [x_own / x_root, z_own / z_root]
        length = self._typical(torch.cat(lengths, -1), units.primal, units.least_length)
        weights = p.tie(x_own / x_root)
        moving = pull_size * x_root * (weights / largest(weights)).nan_to_num_(0.0)
        push = self._typical(torch.cat([moving, y_own * z_root], -1), units.dual, units.least_force)

        # A typical entry stands in for a missing datum, and else counts little beyond the terms.
        z_floor, floor, anchors = length * z_root, push / x_root, units.anchor[:, n:].abs()
        z_floor = _capped(z_floor, self.row_terms + anchors, anchors != 0)
        if not p.separable:  # its entries share one unit, which may not suit them all
            own = push * squares.adjoint(z_root.pow(-2)).relu().sqrt_()
            least = self.cancelled**2 * _lesser(floor, own)
            floor = floor.minimum(self.column_terms + least)
        elif model.c is not None:
            floor = _capped(floor, self.column_terms, model.c != 0)
        z_size = z_floor.add_(z_own).add_(self.row_terms, alpha=self.cancelled)
        z_size.add_(anchors, alpha=self.rounding)  # a prox subtracts its shift and adds it back
        # A penalty's pull counts in full, however small it is beside the terms.
        floor.add_(self.column_terms, alpha=self.cancelled)
        if not p.indicator:
            is_penalised, slopes = _penalties(p, x)
            floor = slopes.add(self.column_terms, alpha=self.rounding).where(is_penalised, floor)
        force = pull_size + floor
        if torch.is_tensor(self.fit):
            force.add_((units.curvature * self.fit).sqrt_(), alpha=self.rounding)

        # An entry of x or y counts as small only while no row or column would miss it.
        seen = squares.adjoint(z_size.pow(-2)).relu()
        if model.Q is not None:
            seen = seen + (model.Q.diagonal(length) / force).square()
        x_size = (
            (length * x_root).fmin(seen.rsqrt()).add_(x_own).add_(x.abs(), alpha=self.cancelled)
        )
        reach = squares.forward(p.tie(force).expand_as(x).pow(-2)).relu().rsqrt()
        y_size = y_own + (push / z_root).fmin(reach)
        if self.share < 1:
            point, subgradient = torch.cat([x, self.image], -1), torch.cat([self.pull, -self.y], -1)
            deciding = deciding_force(model, units, point, subgradient, length)
            # Multipliers above all the data, as where their set is unbounded, are no such forces.
            deciding *= (push / units.dual.most).clamp_min_(1.0)
            most = (ABOVE_DECIDING * deciding).fmax(self.share * push)
            terms = self.column_terms + pull_size
            force = force.minimum((most / x_root).add_(terms, alpha=self.share))
            y_size = y_size.minimum((most / z_root).add_(y_own, alpha=self.share))
        return x_size, force, z_size, y_size

    def _typical(self, entries: Tensor, data: Sizes, least: Tensor) -> Tensor:
        size = norm(entries) / entries.shape[-1] ** 0.5
        size = torch.where(data.known, size.minimum(_ABOVE_DATA * data.typical), size)
        return size.maximum(self.cancelled * least)

    def _step(
        self, atom: Atom, v: Tensor, force: Tensor, size: Tensor, push: Tensor, terms: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The largest error in force ∈ ∂atom(v), the gap, and the prox. Only rows have `terms`."""
        if isinstance(atom, BlockSum):
            parts, sizes = atom.parts, atom.sizes
            blocks = [
                split(t, sizes) if t is not None else [None] * len(parts)
                for t in (v, force, size, push, terms)
            ]
            errors, gaps, points = zip(*(self._step(*own) for own in zip(parts, *blocks)))
            return reduce(torch.maximum, errors), reduce(torch.add, gaps), torch.cat(points, -1)
        if terms is None and isinstance(atom, Zero):
            return largest(force / (push + self.tiny)), dot(v, force).abs_(), v
        if terms is not None and (curvature := atom.curvature()) is not None:
            miss = (atom.gradient(v) - force).abs_()
            terms = _blurring(atom, terms, force, self.noise)
            allowed = torch.addcmul(push + self.tiny, curvature, terms, value=self.rounding)
            return miss.div_(allowed).amax(-1, keepdim=True), v.new_zeros(1, 1), v

        size, own_push = size + self.tiny, push
        if not atom.separable:  # a force on an entry at rest must not set the step of the others
            weights = (v.abs() / largest(v)).nan_to_num_(0.0).add_(self.noise**2)
            size, push = atom.tie(size), atom.tie(weights * push) / atom.tie(weights)
        step, leeway = size / (push + self.tiny), _CORNER if _has_corners(atom) else 1.0
        if leeway > 1:
            step = step.mul_(leeway if terms is None else 1 / leeway)
        pushed = torch.addcmul(v, step, force)
        nearest = atom.prox(pushed, step)
        miss = v - nearest
        error = largest(miss / size) / (leeway if terms is None else 1.0)
        if terms is None and leeway == 1 and atom.indicator and not atom.separable:
            # Inside a set, entries are not coupled, and each force must vanish by its own measure.
            is_inside = (nearest == pushed).all(-1, keepdim=True)
            error = error.maximum(largest(force / (own_push + self.tiny)) * is_inside)
        # Under a huge weight, rounding would be all of the gap.
        miss.masked_fill_(
            miss.abs() <= (self.noise * size if terms is None else self.blur * terms), 0.0
        )
        gap = dot(force, miss)
        if not atom.indicator and (atom.finite or terms is None):
            value = atom.value(nearest).unsqueeze(-1)
            rise = atom.value(nearest + miss).unsqueeze(-1) - value
            rise = torch.where((rise - gap).abs() > self.noise * value.abs(), rise - gap, 0 * rise)
            gap = rise if terms is None else rise.abs() + gap.abs()
        gap = gap.abs() if terms is not None else gap.abs() + dot(v, miss / step).abs()
        return error, gap, nearest


def _blurring(atom: Atom, terms: Tensor, y: Tensor, noise: float) -> Tensor:
    """As much of the `terms` of Kx as may excuse an error in a smooth atom's gradient.

    Only a quadratic keeps its curvature far out. Under any other atom, a point that diverges would
    pass once the rounding in Kx, times that curvature, outgrew a gradient that stays bounded.
    """
    if atom.quadratic:
        return terms
    at_origin = largest(atom.gradient(torch.zeros_like(y)))
    bound = largest(y).maximum(at_origin) / (noise**0.5 * atom.curvature())
    return terms.abs().fmin(bound)


def _has_corners(atom: Atom) -> bool:
    """Whether path following can take it, other than as a square."""
    leaf = leaves_of(atom)[0]
    return isinstance(leaf, Smoothable) and leaf._mu is None


def _penalties(p: Atom, x: Tensor) -> tuple[Tensor, Tensor]:
    """The entries on which a norm pulls, and its lesser slope where that is known."""
    (parts, sizes), masks, slopes = parts_of(p), [], []
    for part in parts:
        leaf, zero = leaves_of(part)[0], x.new_zeros(1, 1)
        kink = leaf.as_kink()
        masks.append(kink.left < kink.right if kink else (zero == 0) & leaf.homogeneous)
        slopes.append(
            kink.right.abs().minimum(kink.left.abs()).nan_to_num_(posinf=0.0) if kink else zero
        )
    return (masks[0], slopes[0]) if len(parts) == 1 else (join(masks, sizes), join(slopes, sizes))


def _lesser(size: Tensor, other: Tensor) -> Tensor:
    """A zero in `other` says nothing."""
    return torch.where(other > 0, size.minimum(other), size)


def _capped(floor: Tensor, terms: Tensor, has_datum: Tensor) -> Tensor:
    """Not all the way, since a datum may be a zero with rounding in it."""
    return torch.where(has_datum, terms.clamp(_CANCELLED * floor, floor), floor)
