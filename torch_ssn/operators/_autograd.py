"""Letting operators use kernels and caches that autograd cannot see through."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

Map = Callable[[Tensor], Tensor]


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is running."""
    return torch._C._are_functorch_transforms_active()


def is_tracked(*tensors: Tensor) -> bool:
    """Whether any kind of differentiation may be following one of the tensors."""
    if is_transformed() or (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)):
        return True
    return any(forward_ad.unpack_dual(t).tangent is not None for t in tensors)


def linear(x: Tensor, forward: Map, adjoint: Map) -> Tensor:
    """forward(x), differentiable in x to any order, with nothing saved. Not for `torch.func`."""
    return _Linear.apply(x, forward, adjoint) if is_tracked(x) else forward(x)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, forward: Map, adjoint: Map) -> Tensor:
        ctx.maps = forward, adjoint
        return forward(x.detach()).clone()  # forward mode cannot take a view

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return linear(gradient, *reversed(ctx.maps)), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return linear(tangent, *ctx.maps)
