"""Autograd nodes that are zero, and carry the derivatives of a map that autograd cannot trace.

An *expansion* of such a map is a traceable function that agrees with it to second order at the
point where it is called. It runs only when a second derivative is taken.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._core import AutogradNode, Shape, is_tracked, is_transformed, uncompiled
from ..jacobians import Jacobian


@dataclass(frozen=True)
class Derivatives:
    """Of a map of (u, *parameters), but for those in the parameters alone."""

    name: str
    shape: Shape  # of the result
    jacobian: Jacobian | None  # in u, symmetric; None if the caller supplies the first order
    expansion: Callable[..., Tensor] | None

    def attach(self, value: Tensor, u: Tensor, *parameters: Tensor) -> Tensor:
        """`value`, with these derivatives added to its own. For plain autograd only."""
        return value + _Change.apply(self, u, *parameters) if u.requires_grad else value


def with_second_order(
    value: Tensor, name: str, expansion: Callable[..., Tensor], u: Tensor, *constants: Tensor
) -> Tensor:
    """`value`, which is linear in u, with the second derivatives of `expansion(u, *constants)`.

    All the tensors have one leading batch axis. It works under every transform.
    """
    if not is_tracked(u):
        return value
    item = tuple(value.shape[1:])

    def zero(u: Tensor, *constants: Tensor) -> list[Tensor]:
        shape = (len(u), *item)
        own = Derivatives(name, shape, None, lambda moved: expansion(moved, *constants))
        return [own.attach(u.new_zeros(shape), u)]

    # Within another node, one more would take derivatives that nobody has asked for.
    is_plain = not is_transformed() and forward_ad.unpack_dual(u).tangent is None
    return value + (zero if is_plain else AutogradNode(zero))(u, *constants)[0]


def _product(
    of: Derivatives, at: Sequence[Tensor], reverse: bool, vectors: Sequence[Tensor]
) -> list[Tensor]:
    """The Jacobian, or its transpose, times `vectors`.

    Its dependence on the vectors and on the point are two nodes, so that autograd skips the second
    when forward mode differentiates in the vectors alone.
    """
    linear = _Linear.apply(of, at, reverse, *vectors)
    return [a + b for a, b in zip(linear, _Bend.apply(of, vectors, reverse, *at))]


def _zeros(of: Derivatives, at: Sequence[Tensor], reverse: bool) -> tuple[Tensor, ...]:
    return tuple(map(torch.zeros_like, at)) if reverse else (at[0].new_zeros(of.shape),)


class _Change(torch.autograd.Function):
    """Zero, standing for how the result depends on the point."""

    @staticmethod
    def forward(ctx: Any, of: Derivatives, *at: Tensor) -> Tensor:
        ctx.of = of
        ctx.save_for_backward(*at)
        return at[0].new_zeros(of.shape)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        of, at = ctx.of, ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, *_product(of, at, True, [gradient])
        return None, of.jacobian and of.jacobian.apply(gradient), *[None] * (len(at) - 1)


class _Linear(torch.autograd.Function):
    """`_product` as a function of the vectors."""

    @staticmethod
    def forward(
        ctx: Any, of: Derivatives, at: Sequence[Tensor], reverse: bool, *vectors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.of, ctx.at, ctx.reverse = of, at, reverse
        zeros = _zeros(of, at, reverse)
        return zeros if of.jacobian is None else (of.jacobian.apply(vectors[0]), *zeros[1:])

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *vectors: Tensor) -> tuple:
        return None, None, None, *_product(ctx.of, ctx.at, not ctx.reverse, vectors)


class _Bend(torch.autograd.Function):
    """Zero, standing for how `_product` depends on the point."""

    @staticmethod
    def forward(
        ctx: Any, of: Derivatives, vectors: Sequence[Tensor], reverse: bool, *at: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.of, ctx.vectors, ctx.reverse = of, vectors, reverse
        ctx.save_for_backward(*at)
        return _zeros(of, at, reverse)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *incoming: Tensor) -> tuple:
        of, at = ctx.of, ctx.saved_tensors
        if of.expansion is None:
            raise NotImplementedError(f"a problem with {of.name} has first derivatives only")
        (weights,), given = (ctx.vectors, incoming) if ctx.reverse else (incoming, ctx.vectors)
        weights, *moves = (_Guard.apply(of.name, at, vector) for vector in (weights, *given))
        found, refusal = (
            _hessian_times(of.expansion, at, weights, moves),
            _Refusal.apply(of.name, *at),
        )
        return None, None, None, *(part + refusal for part in found)


def _hessian_times(
    expansion: Callable[..., Tensor], at: Sequence[Tensor], weights: Tensor, moves: Sequence[Tensor]
) -> list[Tensor]:
    """The Hessian of ⟨weights, expansion⟩, less the block of the parameters, times `moves`."""
    graph = torch.is_grad_enabled()

    def pulled(outputs: Sequence[Tensor], leaves: list[Tensor], by: Sequence[Tensor]) -> list:
        pairs = [pair for pair in zip(outputs, by) if pair[0].requires_grad]
        if not (pairs and leaves):
            return [torch.zeros_like(leaf) for leaf in leaves]
        outputs, by = zip(*pairs)
        return list(torch.autograd.grad(outputs, leaves, by, True, graph, materialize_grads=True))

    with torch.enable_grad():
        # An item that has failed must not pass NaN to a parameter that the batch shares.
        leaves = [t.detach().nan_to_num(0.0, 0.0, 0.0).requires_grad_() for t in at]
        first = torch.autograd.grad(
            expansion(*leaves), leaves, weights, create_graph=True, materialize_grads=True
        )
    return pulled(first, leaves[:1], moves) + pulled(first[:1], leaves[1:], moves)


class _Guard(torch.autograd.Function):
    """The identity on a factor of the Hessian, so that transposed products keep the refusal."""

    @staticmethod
    def forward(ctx: Any, name: str, at: Sequence[Tensor], vector: Tensor) -> Tensor:
        ctx.map_name, ctx.at = name, at
        return vector.clone()

    @staticmethod
    @uncompiled
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        name, at = ctx.map_name, ctx.at
        return None, None, _Guard.apply(name, at, gradient) + _Refusal.apply(name, *at)


class _Refusal(torch.autograd.Function):
    """Zero, standing for how the Hessian depends on the point."""

    @staticmethod
    def forward(ctx: Any, name: str, *at: Tensor) -> Tensor:
        ctx.map_name = name
        return at[0].new_zeros(())

    @staticmethod
    @uncompiled
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        raise NotImplementedError(
            f"{ctx.map_name} has first and second derivatives only. torch.autograd.functional.hvp "
            "takes a third on its way; vhp gives the same product."
        )
