"""The solution as an autograd node: dw = −(∂R/∂w)⁻¹ (∂R/∂θ) dθ, in either mode and to any order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core import (
    AutogradNode,
    Batched,
    Status,
    is_plain_autograd,
    is_transformed,
    moving_arguments,
    pullback,
    pushforward,
    random_like,
    uncompiled,
)
from .._solver import (
    SUBMATRIX_SHARE,
    Iterate,
    KeptFactor,
    Metric,
    Model,
    Outcome,
    PenalisedFantope,
    Steps,
    Submatrix,
    chunks,
    matrix_free_patience,
    metric_at_solution,
    used_submatrix,
)
from ..atoms import Box
from ..atoms._internal import leaves_of
from .degeneracy import mark_degenerate, moves_kinks, on_one_piece, without_huge_costs
from .doubts import warn_of_nearby_kink
from .factors import from_factors
from .sensitivity import Sensitivity, arguments_at, conditions, unpack
from .support import solve_on_support


def differentiable(
    model: Model, skeleton: Model, tensors: list[Tensor], outcome: Outcome, tol: float
) -> tuple[Iterate, Tensor]:
    """The outcome's iterate and objective, as functions of the `tensors` of the model."""
    whole, part = outcome.iterate, _used_submatrix(model, outcome, tol)
    if part is not None:
        skeleton, tensors = part.model(model).taken_apart()
        outcome = outcome.replace(iterate=part.point(whole))
    at, node = outcome.iterate, _Solution if is_transformed() else _PlainSolution
    known = at.x, at.y, at.z, outcome.objective, outcome.status, outcome.residual
    setting = _Setting(skeleton, tol, outcome.factors, outcome.in_doubt)
    *point, objective = node.apply(setting, *known, *tensors)
    return Iterate(*point) if part is None else part.embedded(Iterate(*point), whole), objective


def _used_submatrix(model: Model, outcome: Outcome, tol: float) -> Submatrix | None:
    """Empty rows stay empty and have no unique multipliers, so derivatives leave them out."""
    if not PenalisedFantope.matches(model):
        return None
    order, rows = model.p.shape[-1], AutogradNode(lambda x, z: [used_submatrix(model, x, z, tol)])
    (found,) = rows(outcome.iterate.x.clone(), outcome.iterate.z.clone())
    return Submatrix(found, order) if found.shape[-1] <= SUBMATRIX_SHARE * order else None


@dataclass(frozen=True)
class _Setting:
    model: Model  # a skeleton
    tol: float
    factors: list[KeptFactor]
    in_doubt: int

    def site(
        self, x: Tensor, y: Tensor, z: Tensor, status: Tensor, residual: Tensor, *theta: Tensor
    ) -> _Site:
        def constants(x: Tensor, y: Tensor, z: Tensor, *theta: Tensor) -> list[Tensor]:
            model, at = self.model.with_tensors(theta), Iterate(x, y, z)
            metric = without_huge_costs(model, metric_at_solution(model, at), x[:, :1])
            steps = Steps.of(metric, x.new_ones(1, 1))
            return [*arguments_at(model, steps, at), *metric.tensors()]

        warn_of_nearby_kink(self.in_doubt, len(x))
        node = AutogradNode(constants, own=frozenset([1, 2]))
        u, s, *found = node(*(t.detach() for t in (x, y, z, *theta)))
        accuracy = residual.nan_to_num(1.0).clamp(min(self.tol, 1e-4), 1e-4)
        model, usable = self.model.with_tensors(theta), status < Status.INFEASIBLE
        return _Site(torch.cat([x, y, z], -1), model, Metric(*found), (u, s), usable, accuracy)


@dataclass(eq=False)
class _Site(Batched):
    """All that the derivatives depend on. Its tensors are w, then θ, then constants."""

    w: Tensor
    model: Model
    metric: Metric
    pinned: tuple[Tensor, Tensor]
    usable: Tensor  # items without a solution have zero derivatives
    accuracy: Tensor
    shift: Tensor | None = None  # of w, to a vertex of the multipliers
    factored: list[Sensitivity] = field(default_factory=list)  # left for the next solve

    def conditions(self, *tensors: Tensor) -> tuple[Tensor]:
        site = self.with_tensors(tensors)
        w = site.w if site.shift is None else site.w + site.shift
        return (conditions(site.model, site.metric, w, site.pinned),)

    def on_one_piece(
        self, varied: list[int], for_objective: bool = False, reads_x: bool = True
    ) -> _Site:
        """With a multiplier at which x has derivatives in the tensors `varied` of the model."""
        if self.model.g.curvature() is not None:  # there is only one
            return self
        skeleton, tensors = self.taken_apart()
        is_moved = moves_kinks(self.model, [tensors[1 + k] for k in varied])

        def search(*plain: Tensor) -> list[Tensor]:
            site = skeleton.with_tensors(plain)
            found = []
            for items in chunks(site.model, site.w):
                part = site if items is None else site.select(items)
                at = unpack(part.model, part.w)
                perturbation = partial(part._perturbation, varied) if is_moved else None
                system, shift = on_one_piece(
                    part._system(len(at.x)), at, part.usable, perturbation, for_objective, reads_x
                )
                found.append([*system.pinned, shift])
            if items is None:
                self.factored.append(system)
            return [torch.cat(parts) for parts in zip(*found)]

        u, s, shift = AutogradNode(search)(*(tensor.detach() for tensor in tensors))
        return self.replace(pinned=(u, s), shift=shift)

    def _perturbation(self, varied: list[int], system: Sensitivity) -> Tensor:
        """∂R/∂θ dθ, for a random dθ of the tensors `varied`."""
        site = self.replace(pinned=tuple(system.pinned))
        tensors = site.tensors()
        places = [1 + k for k in varied]
        sizes = [tensors[k][0].numel() for k in places]
        noise = random_like(self.w[:1], sum(sizes))[0].split(sizes)
        tangents = {}
        for k, own in zip(places, noise):
            size = tensors[k].nan_to_num(0, 0, 0).abs().mean()
            own = (size.where(size > 0, 1.0) * own).view_as(tensors[k][0])
            tangents[id(tensors[k])] = own.expand_as(tensors[k])
        for box in (*leaves_of(site.model.p), *leaves_of(site.model.g)):
            if isinstance(box, Box) and {id(box.lower), id(box.upper)} <= tangents.keys():
                lower, upper = tangents[id(box.lower)], tangents[id(box.upper)]
                if lower.shape == upper.shape:  # the sides of an equality move together
                    tangents[id(box.upper)] = lower.where(box.lower == box.upper, upper)
        moves = [tangents[id(tensors[k])] for k in places]
        with torch.no_grad():
            return pushforward(site.conditions, tensors, places, moves)[0]

    def _system(self, count: int) -> Sensitivity:
        # Only `vmap` changes the batch after `on_one_piece`, by repeating it.
        if self.factored and len((kept := self.factored.pop()).pinned[0]) == count:
            return kept
        pinned = [v.expand(count, -1) for v in self.pinned]  # vmap may leave them shared
        return Sensitivity(self.model, self.metric, pinned, self.accuracy)

    def shifted(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Where the objective has the slopes of the piece that is differentiated."""
        if self.shift is None:
            return x, z
        shift = unpack(self.model, self.shift)
        return x + shift.x, z + shift.z

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        """(∂R/∂w)⁻¹ rhs, or the same with the transpose."""
        if not (self.model.g.quadratic and (patience := matrix_free_patience(self.model))):
            return self._solve_in_chunks(rhs, transposed)
        point = self.model, self.metric, self.pinned[0], self.accuracy
        result, left = solve_on_support(*point, rhs, transposed, patience)
        if len(left):
            result[left] = self.select(left)._solve_in_chunks(rhs[left], transposed)
        return result

    def _solve_in_chunks(self, rhs: Tensor, transposed: bool) -> Tensor:
        results = []
        for items in chunks(self.model, rhs):
            part, own = (self, rhs) if items is None else (self.select(items), rhs[items])
            system = part._system(len(own))
            results.append(system.solve_transposed(own) if transposed else system.solve(own))
        return results[0] if len(results) == 1 else torch.cat(results)

    def gradients(self, wanted: list[int], incoming: Tensor) -> Sequence[Tensor]:
        """In the tensors `wanted` of the model."""
        (site, tensors), places = self.taken_apart(), [1 + k for k in wanted]

        def pulled(*all_: Tensor) -> Sequence[Tensor]:
            adjoint = _InverseJacobian.apply(site, True, all_[-1], *all_[:-1])
            return pullback(site.conditions, all_[:-1], places, [-adjoint])

        return AutogradNode(pulled, tuple(places), frozenset([*places, len(tensors)]))(
            *tensors, incoming
        )

    def changes(self, at: Iterate, moving: list[int], tangents: list[Tensor]) -> tuple:
        """Of x, y, z and the objective, as the tensors `moving` of the model change.

        All the work is in one node, since no outer forward mode would follow the rest.
        """
        (site, (_, *rest)), places = self.taken_apart(), [1 + k for k in moving]
        count, thetas = len(rest), len(self.model.tensors())

        def pushed(x: Tensor, y: Tensor, z: Tensor, *others: Tensor) -> Sequence[Tensor]:
            all_, moves = (torch.cat([x, y, z], -1), *others[:count]), others[count:]
            (push,) = pushforward(site.conditions, all_, places, moves)
            d = unpack(site.model, _InverseJacobian.apply(site, False, -push, *all_))
            direct = *site.with_tensors(all_).shifted(x, z), *others[:thetas]
            value = partial(_objective, site.model)
            (rise,) = pushforward(
                value, direct, [0, 1, *(1 + k for k in places)], (d.x, d.z, *moves)
            )
            return d.x, d.y, d.z, rise

        own = [1, 2, *(2 + k for k in places), *range(3 + count, 3 + count + len(places))]
        return AutogradNode(pushed, (), frozenset(own))(*at.tensors(), *rest, *tangents)


def _objective(skeleton: Model, x: Tensor, z: Tensor, *theta: Tensor) -> tuple[Tensor]:
    return (skeleton.with_tensors(theta).objective(x, z),)


_KNOWN = 6  # x, y, z, the objective, the status and the residual come before θ


class _Solution(torch.autograd.Function):
    """x, y, z and the objective, which are known already, as functions of θ."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        return tuple(tensor.clone() for tensor in inputs[1:5])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.setting = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[:3], *inputs[5:])
        ctx.save_for_forward(*output[:3], *inputs[5:])

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *incoming: Any) -> tuple:
        setting, (x, y, z, status, residual, *theta) = ctx.setting, ctx.saved_tensors
        wanted = [k for k, needed in enumerate(ctx.needs_input_grad[1 + _KNOWN :]) if needed]
        pulls, totals = list(incoming[:3]), [None] * len(theta)
        reads_x = any(pull is not None for pull in pulls)
        site = None
        if not setting.factors and any(own is not None for own in incoming):
            site = setting.site(x, y, z, status, residual, *theta)
            site = site.on_one_piece(wanted, incoming[3] is not None, reads_x)
        if incoming[3] is not None:
            point = (x, z) if site is None else site.shifted(x, z)
            direct = AutogradNode(partial(_objective, setting.model), own=frozenset([1]))
            x_pull, z_pull, *totals = direct.reverse(
                [*point, *theta], [0, 1, *(2 + k for k in wanted)], incoming[3]
            )
            pulls = [_sum(pulls[0], x_pull), pulls[1], _sum(pulls[2], z_pull)]

        is_left: Any = any(pull is not None for pull in pulls)
        if is_left and setting.factors and not torch.is_grad_enabled() and is_plain_autograd():
            if setting.factors[0].is_dual:
                model = setting.model.with_tensors(theta)
                is_moved = moves_kinks(model, [theta[k] for k in wanted])
                mark_degenerate(model, setting.factors, Iterate(x, y, z), is_moved)
            found, is_left = from_factors(
                setting.model, theta, wanted, setting.factors, Iterate(x, y, z), pulls
            )
            totals = list(map(_sum, totals, found))
        if is_left is not False:
            site = site or setting.site(x, y, z, status, residual, *theta)
            whole = torch.cat(
                [torch.zeros_like(v) if g is None else g for v, g in zip((x, y, z), pulls)], -1
            )
            if is_left is not True:
                site, whole = site.select(is_left), whole[is_left]
            if setting.factors:
                site = site.on_one_piece(wanted, reads_x=reads_x)
            for k, gradient in zip(wanted, site.gradients(wanted, whole)):
                if is_left is not True and len(theta[k]) > 1:
                    gradient = torch.zeros_like(theta[k]).index_copy_(0, is_left, gradient)
                totals[k] = _sum(totals[k], gradient)
        return *[None] * (1 + _KNOWN), *totals

    @staticmethod
    def jvp(ctx: Any, *given: Any) -> tuple[Tensor, ...]:
        saved, moving = ctx.saved_tensors, moving_arguments(given[1 + _KNOWN :])
        tangents = [given[1 + _KNOWN + k] for k in moving]
        site = ctx.setting.site(*saved).on_one_piece(moving)
        return site.changes(Iterate(*saved[:3]), moving, tangents)


class _PlainSolution(torch.autograd.Function):
    """The same in the form that `torch.func` refuses, which is much cheaper to call."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
        output = _Solution.forward(*inputs)
        _Solution.setup_context(ctx, inputs, output)
        return output

    backward, jvp = staticmethod(_Solution.backward), staticmethod(_Solution.jvp)


def _sum(first: Any, second: Any) -> Any:
    """Of gradients, of which None stands for zero."""
    return second if first is None else first if second is None else first + second


class _InverseJacobian(torch.autograd.Function):
    """(∂R/∂w)⁻¹ rhs, or the same with the transpose, as a function of rhs, w and θ."""

    @staticmethod
    def forward(ctx: Any, skeleton: _Site, transposed: bool, rhs: Tensor, *at: Tensor) -> Tensor:
        site = skeleton.with_tensors(tensor.detach() for tensor in at)
        result = site.solve(torch.where(site.usable, rhs, 0.0), transposed)
        ctx.skeleton, ctx.transposed = skeleton, transposed
        ctx.save_for_backward(result, *at)
        return result

    @staticmethod
    @uncompiled
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        result, *at = ctx.saved_tensors
        other = _InverseJacobian.apply(ctx.skeleton, not ctx.transposed, gradient, *at)
        left, right = (result, other) if ctx.transposed else (other, result)

        def left_times_jacobian(left: Tensor, *at: Tensor) -> Sequence[Tensor]:
            return pullback(ctx.skeleton.conditions, at, [0], [left])

        wanted = [k for k, needed in enumerate(ctx.needs_input_grad[2:]) if needed and k]
        changes = pullback(left_times_jacobian, [left, *at], wanted, [-right]) if wanted else ()
        found = dict(zip(wanted, changes))
        return None, None, other, *(found.get(k + 1) for k in range(len(at)))
