"""The solve as an autograd node: dw = −(∂R/∂w)⁻¹ (∂R/∂θ) dθ, to any order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._model import Model
from .._solution import Status
from .._solver import Outcome
from .._solver.metric import Metric, choose_metric
from .sensitivity import Sensitivity, conditions, unpack


def solve_differentiably(model: Model, minimize: Callable[[Model], Outcome], tol: float) -> Outcome:
    """`minimize(model)`, with an iterate that is differentiable in the model's tensors."""
    tensors = model.tensors()
    with torch.no_grad():
        plain = model.map_tensors(Tensor.detach)
        outcome = minimize(plain)
    if not (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)):
        return outcome
    w = torch.cat(outcome.iterate.tensors(), -1)
    if len(w) == 0:
        return outcome
    with torch.no_grad():
        metric = outcome.metric or choose_metric(plain, w[:, :1])
    usable = outcome.status < Status.INFEASIBLE
    accuracy = outcome.residual.nan_to_num(1.0).clamp(min(tol, 1e-4), 1e-4)
    site = _Site(model.map_tensors(lambda t: t.new_empty(0)), metric, usable, accuracy)
    return outcome.replace(iterate=unpack(model, _Solution.apply(site, w, *tensors)))


@dataclass(frozen=True)
class _Site:
    """What the derivatives need besides w and θ. It holds neither, so that no graph leaks."""

    skeleton: Model
    metric: Metric
    usable: Tensor  # items without a solution have zero derivatives
    accuracy: Tensor

    def conditions(self, w: Tensor, *theta: Tensor) -> Tensor:
        return conditions(self.skeleton.with_tensors(theta), self.metric, w)


class _Solution(torch.autograd.Function):
    """w, which is known already, as a function of θ."""

    @staticmethod
    def forward(site: _Site, w: Tensor, *theta: Tensor) -> Tensor:
        return w.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.site = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        point = ctx.saved_tensors
        adjoint = _InverseJacobian.apply(ctx.site, True, gradient, *point)
        wanted = (False, *ctx.needs_input_grad[2:])
        return None, *_pullback(ctx.site.conditions, point, wanted, -adjoint)


class _InverseJacobian(torch.autograd.Function):
    """(∂R/∂w)⁻¹ rhs, or the same with the transpose, as a function of rhs, w and θ."""

    @staticmethod
    def forward(site: _Site, transposed: bool, rhs: Tensor, w: Tensor, *theta: Tensor) -> Tensor:
        with torch.autocast(w.device.type, enabled=False):
            model = site.skeleton.with_tensors(t.detach() for t in theta)
            system = Sensitivity(model, site.metric, w, site.accuracy)
            solve = system.solve_transposed if transposed else system.solve
            return solve(torch.where(site.usable, rhs, 0.0))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.site, ctx.transposed = inputs[:2]
        ctx.save_for_backward(output, *inputs[3:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        result, *point = ctx.saved_tensors
        other = _InverseJacobian.apply(ctx.site, not ctx.transposed, gradient, *point)
        left, right = (result, other) if ctx.transposed else (other, result)

        def left_times_jacobian(*at: Tensor) -> Tensor:
            return _pullback(ctx.site.conditions, at, (True, *[False] * len(at[1:])), left)[0]

        changes = _pullback(left_times_jacobian, point, ctx.needs_input_grad[3:], -right)
        return None, None, other, *changes


def _pullback(
    function: Callable[..., Tensor], at: Sequence[Tensor], wanted: Sequence[bool], cotangent: Tensor
) -> list[Any]:
    """cotangentᵀ times the partial derivatives of `function` in the `wanted` arguments."""
    differentiable = torch.is_grad_enabled()

    def argument(tensor: Tensor, want: bool) -> Tensor:
        if differentiable and tensor.requires_grad:
            return tensor.view_as(tensor)  # a new node, so that only direct dependence counts
        return tensor.detach().requires_grad_(want)

    with torch.enable_grad(), torch.autocast(cotangent.device.type, enabled=False):
        arguments = [argument(tensor, want) for tensor, want in zip(at, wanted)]
        variables = [tensor for tensor, want in zip(arguments, wanted) if want]
        value = function(*arguments)
        if not (variables and value.requires_grad):
            return [None] * len(at)
        gradients = iter(
            torch.autograd.grad(
                value, variables, cotangent, create_graph=differentiable, materialize_grads=True
            )
        )
    return [next(gradients) if want else None for want in wanted]
