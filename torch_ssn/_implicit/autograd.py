"""The solution as an autograd node: dw = −(∂R/∂w)⁻¹ (∂R/∂θ) dθ, in either mode and to any order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import Batched, Kernel, Status, moving_arguments, pullback, pushforward
from .._solver import Iterate, Metric, Model, Outcome, chunks
from .sensitivity import Sensitivity, conditions, unpack


def differentiable(model: Model, outcome: Outcome, tol: float) -> Iterate:
    """The outcome's iterate, as a function of the model's tensors."""
    site = _Site(
        torch.cat(outcome.iterate.tensors(), -1),
        model,
        outcome.metric,
        outcome.status < Status.INFEASIBLE,
        outcome.residual.nan_to_num(1.0).clamp(min(tol, 1e-4), 1e-4),
    )
    return unpack(model, _Solution.apply(site.skeleton(), *site.tensors()))


@dataclass(eq=False)
class _Site(Batched):
    """All that the derivatives depend on. Its tensors are w, then θ, then constants."""

    w: Tensor
    model: Model
    metric: Metric
    usable: Tensor  # items without a solution have zero derivatives
    accuracy: Tensor

    def conditions(self, *tensors: Tensor) -> tuple[Tensor]:
        site = self.with_tensors(tensors)
        return (conditions(site.model, site.metric, site.w),)


class _Solution(torch.autograd.Function):
    """w, which is known already, as a function of θ."""

    generate_vmap_rule = True

    @staticmethod
    def forward(skeleton: _Site, w: Tensor, *rest: Tensor) -> Tensor:
        return w.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.skeleton = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output, *inputs[2:])
        ctx.save_for_forward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple:
        site, tensors = ctx.skeleton, ctx.saved_tensors
        wanted = [k for k, needed in enumerate(ctx.needs_input_grad[1:]) if needed and k]

        def gradients(*all_: Tensor) -> Sequence[Tensor]:
            *at, incoming = all_
            adjoint = _InverseJacobian.apply(site, True, incoming, *at)
            return pullback(site.conditions, at, wanted, [-adjoint])

        found = {}
        if gradient is not None:
            kernel = Kernel(gradients, tuple(wanted), frozenset([*wanted, len(tensors)]))
            found = dict(zip(wanted, kernel(*tensors, gradient)))
        return None, *(found.get(k) for k in range(len(tensors)))

    @staticmethod
    def jvp(ctx: Any, _: None, __: Any, *rest: Any) -> Tensor:
        site = ctx.skeleton
        tangents: list[Any] = [None, *rest]
        count, moving = len(tangents), moving_arguments(tangents)

        def change(*all_: Tensor) -> Sequence[Tensor]:
            (push,) = pushforward(site.conditions, all_[:count], moving, all_[count:])
            return [_InverseJacobian.apply(site, False, -push, *all_[:count])]

        kernel = Kernel(change, (), frozenset([*moving, *range(count, count + len(moving))]))
        return kernel(*ctx.saved_tensors, *(tangents[k] for k in moving))[0]


class _InverseJacobian(torch.autograd.Function):
    """(∂R/∂w)⁻¹ rhs, or the same with the transpose, as a function of rhs, w and θ."""

    @staticmethod
    def forward(ctx: Any, skeleton: _Site, transposed: bool, rhs: Tensor, *at: Tensor) -> Tensor:
        site = skeleton.with_tensors(tensor.detach() for tensor in at)
        rhs, results = torch.where(site.usable, rhs, 0.0), []
        for items in chunks(site.model, rhs):
            part, own = (site, rhs) if items is None else (site.select(items), rhs[items])
            system = Sensitivity(part.model, part.metric, part.w, part.accuracy)
            results.append(system.solve_transposed(own) if transposed else system.solve(own))
        result = results[0] if len(results) == 1 else torch.cat(results)
        ctx.skeleton, ctx.transposed = skeleton, transposed
        ctx.save_for_backward(result, *at)
        return result

    @staticmethod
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
