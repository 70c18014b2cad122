"""Derivatives for the proxes that autograd must not see through, such as those built on eigh."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import Kernel
from ..jacobians import Diagonal, Jacobian
from ._base import Atom
from ._calculus import Wrapper, map_leaves


def traced(atom: Atom) -> Atom:
    """The atom, with a prox that autograd can differentiate in its argument."""
    return map_leaves(atom, lambda leaf: leaf if leaf.traceable else _Traced(leaf))


def first_order_only(u: Tensor, name: str) -> Tensor:
    """u, (B, n). Differentiating twice through it is an error."""

    def identity(u: Tensor) -> list[Tensor]:
        return [u.detach() + _Linearization.apply(u, Diagonal(torch.ones_like(u)), name)]

    return Kernel(identity)(u)[0]


class _Traced(Wrapper):
    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, jacobian = self.atom.linearize(u.detach(), step)
        jacobian = jacobian.map_tensors(Tensor.detach)
        return x + _Linearization.apply(u, jacobian, type(self.atom).__name__), jacobian


class _Linearization(torch.autograd.Function):
    """Zero, with the given Jacobian."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, jacobian: Jacobian, name: str) -> Tensor:
        ctx.jacobian, ctx.atom_name = jacobian, name
        ctx.save_for_backward(u)
        return torch.zeros_like(u)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        (u,) = ctx.saved_tensors
        return ctx.jacobian.apply(gradient) + _Refusal.apply(u, ctx.atom_name), None, None


class _Refusal(torch.autograd.Function):
    """Zero, standing for how the Jacobian depends on u."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, name: str) -> Tensor:
        ctx.atom_name = name
        return torch.zeros_like(u)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        raise NotImplementedError(f"a problem with {ctx.atom_name} has first derivatives only")
