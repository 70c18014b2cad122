"""Letting operators use kernels and caches that autograd cannot see through."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import is_tracked, uncompiled

Map = Callable[[Tensor], Tensor]


def linear(x: Tensor, forward: Map, adjoint: Map) -> Tensor:
    """forward(x), differentiable in x to any order, with nothing saved. Not for `torch.func`."""
    return _Linear.apply(x, forward, adjoint) if is_tracked(x) else forward(x)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, forward: Map, adjoint: Map) -> Tensor:
        ctx.maps = forward, adjoint
        return forward(x.detach()).clone()  # forward mode cannot take a view

    @staticmethod
    @uncompiled
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return linear(gradient, *reversed(ctx.maps)), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return linear(tangent, *ctx.maps)
