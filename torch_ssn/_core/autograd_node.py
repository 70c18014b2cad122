"""Running data-dependent code on plain tensors, under any nesting of autograd and `torch.func`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .rounding import full_precision
from .transforms import is_view, uncompiled

Function = Callable[..., Sequence[Tensor]]


@dataclass(frozen=True)
class AutogradNode:
    """A function of tensors whose leading axis is B, or 1 if shared; the first one's is B.

    A call is one node of the graph. Its derivatives are such nodes again, which differentiate
    `function` by plain autograd, and `vmap` folds its axis into B.
    """

    function: Function
    mirrors: tuple[int, ...] = ()
    """If the results are gradients, the arguments that they belong to."""
    own: frozenset[int] = field(default_factory=frozenset)
    """Arguments that each item must have a copy of when `vmap` folds."""

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return _Call.apply(self, *tensors)

    def reverse(
        self, tensors: Sequence[Tensor], wanted: Sequence[int], *cotangents: Tensor
    ) -> list:
        """The gradients, with None for the arguments that are not `wanted`."""
        count = len(tensors)
        node = AutogradNode(
            lambda *all_: pullback(self.function, all_[:count], wanted, all_[count:]),
            tuple(wanted),
            self.own.union(wanted, range(count, count + len(cotangents))),
        )
        gradients = dict(zip(wanted, node(*tensors, *cotangents)))
        return [gradients.get(place) for place in range(count)]

    def forward(self, tensors: Sequence[Tensor], moving: Sequence[int], *tangents: Tensor) -> tuple:
        """The change of the results, for the `tangents` of the `moving` arguments."""
        count = len(tensors)
        node = AutogradNode(
            lambda *all_: pushforward(self.function, all_[:count], moving, all_[count:]),
            self.mirrors,
            self.own.union(moving, range(count, count + len(moving))),
        )
        return node(*tensors, *tangents)


def pullback(
    function: Function, at: Sequence[Tensor], wanted: Sequence[int], cotangents: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """cotangentsᵀ times the partial derivatives of `function` in the `wanted` arguments."""
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        arguments = _variables(at, wanted, differentiable)
        variables = [arguments[place] for place in wanted]
        return _grad(function(*arguments), variables, cotangents, differentiable)


def pushforward(
    function: Function, at: Sequence[Tensor], moving: Sequence[int], tangents: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """The partial derivatives times `tangents`, as the transpose of the pullback."""
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        arguments = _variables(at, moving, differentiable)
        values = function(*arguments)
        probes = [torch.zeros_like(value, requires_grad=True) for value in values]
        pulled = _grad(values, [arguments[place] for place in moving], probes, True)
        return _grad(pulled, probes, tangents, differentiable)


def _variables(at: Sequence[Tensor], wanted: Sequence[int], differentiable: bool) -> list[Tensor]:
    # An alias is a new node, so that only direct dependence counts.
    return [
        t.view_as(t)
        if differentiable and t.requires_grad
        else t.detach().requires_grad_(k in wanted)
        for k, t in enumerate(at)
    ]


def pull_back(
    outputs: Sequence[Tensor],
    variables: Sequence[Tensor],
    weights: Sequence[Tensor],
    create_graph: bool = False,
    retain_graph: bool | None = None,
) -> tuple[Tensor, ...]:
    """`torch.autograd.grad`, with None for unused variables.

    Given weights, that imports SymPy to compare shapes, which takes half a second. So hooks put
    them in place of the gradients of sums.
    """
    totals = []
    with torch.enable_grad():
        for output, weight in zip(outputs, weights):
            alias = output.view_as(output)
            alias.register_hook(lambda ones, weight=weight: weight.to(ones.dtype))
            totals.append(alias.sum().real)
    return torch.autograd.grad(
        totals, variables, retain_graph=retain_graph, create_graph=create_graph, allow_unused=True
    )


def _grad(
    values: Sequence[Tensor], variables: list[Tensor], cotangents: Sequence[Tensor], graph: bool
) -> tuple[Tensor, ...]:
    pairs = [
        (value, cotangent) for value, cotangent in zip(values, cotangents) if value.requires_grad
    ]
    if not (pairs and variables):
        return tuple(torch.zeros_like(variable) for variable in variables)
    outputs, weights = zip(*pairs)
    found = pull_back(outputs, variables, weights, create_graph=graph)
    return tuple(torch.zeros_like(v) if g is None else g for v, g in zip(variables, found))


def moving_arguments(tangents: Sequence[Tensor | None]) -> list[int]:
    return [k for k, t in enumerate(tangents) if t is not None and t.is_floating_point()]


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(node: AutogradNode, *tensors: Tensor) -> tuple[Tensor, ...]:
        with torch.autocast(tensors[0].device.type, enabled=False), full_precision:
            results = node.function(*(tensor.detach() for tensor in tensors))
        # Forward mode insists that a result is no view.
        return tuple(r.clone() if is_view(r) else r.detach() for r in results)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.node = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *cotangents: Tensor) -> tuple:
        wanted = [place for place, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        return None, *ctx.node.reverse(ctx.saved_tensors, wanted, *cotangents)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> tuple:
        moving = moving_arguments(tangents)
        return ctx.node.forward(ctx.saved_tensors, moving, *(tangents[place] for place in moving))

    @staticmethod
    def vmap(info: Any, axes: tuple, node: AutogradNode, *tensors: Tensor) -> tuple:
        calls = info.batch_size
        stacks = [
            t[None] if axis is None else t.movedim(axis, 0) for t, axis in zip(tensors, axes[1:])
        ]
        batch = stacks[0].shape[1]

        def folded(place: int, stack: Tensor) -> Tensor:
            if stack.shape[:2] == (1, 1) and place and place not in node.own:
                return stack[0]
            return stack.expand(calls, batch, *stack.shape[2:]).flatten(0, 1)

        results = [
            result.expand(calls * batch, *result.shape[1:]).unflatten(0, (calls, batch))
            for result in node(*(folded(place, stack) for place, stack in enumerate(stacks)))
        ]
        for k, place in enumerate(node.mirrors):
            if stacks[place].shape[1] < batch:
                results[k] = results[k].sum(1, keepdim=True)
        return tuple(results), (0,) * len(results)
