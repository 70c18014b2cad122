"""Calling a user's function with other tensors in place of those that it closes over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._core import Shape
from ._autograd import Map
from ._probe import probe

_NARROWING = (Tensor.float, Tensor.half, Tensor.bfloat16)


class _Elsewhere(Exception):
    """The function holds a tensor on another device, which is the argument."""


def discover(
    function: Map, shape: Shape, name: str, device: torch.device | None = None
) -> tuple[Tensor, list[Tensor]]:
    """The image of a zero, and the floating tensors read from outside, in order of first use."""
    found: list[Tensor] = []
    x = probe(device).new_zeros(shape)

    def record(tensor: Tensor) -> Tensor:
        if x.is_cpu and not tensor.is_cpu:
            raise _Elsewhere(tensor.device)
        found.append(tensor)
        return tensor.detach()

    try:
        with torch.enable_grad(), _Substitution(x, record, name):
            image = function(x)
    except _Elsewhere as signal:
        return discover(function, shape, name, *signal.args)
    if not isinstance(image, Tensor) or not image.is_floating_point():
        kind = image.dtype if isinstance(image, Tensor) else type(image).__name__
        raise TypeError(f"{name} must return a real floating tensor, not {kind}")
    if image.requires_grad:
        raise ValueError(
            f"{name} hands a tensor that needs a gradient to TorchScript or to a custom "
            "autograd.Function, where it cannot be followed; pass tensor.clone() there"
        )
    return image, found


def call(function: Map, x: Tensor, tensors: Sequence[Tensor], name: str) -> Tensor:
    """function(x), with `tensors` standing for what `discover` found.

    They are matched by order of use, not by identity: by the time of the backward pass, a module
    may hold other parameters.
    """
    remaining = list(reversed(tensors))
    changed = f"{name} must use the same tensors in the same order in every call"

    def substitute(tensor: Tensor) -> Tensor:
        if not remaining or remaining[-1].shape != tensor.shape:
            raise RuntimeError(changed)
        return remaining.pop()

    with _Substitution(x, substitute, name):
        image = function(x)
    if remaining:
        raise RuntimeError(changed)
    return image


class _Substitution(TorchFunctionMode):
    """Replaces the tensors that come from outside, and keeps all in x's precision and device."""

    def __init__(self, x: Tensor, replace: Map, name: str) -> None:
        super().__init__()
        self.dtype, self.device, self.replace, self.name = x.dtype, x.device, replace, name
        # id -> (tensor, what stands for it). Holding the tensor keeps its id from being reused.
        self.known: dict[int, tuple[Tensor, Tensor]] = {id(x): (x, x)}

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        args = _map(self._argument, args)
        kwargs = {key: _map(self._argument, value) for key, value in (kwargs or {}).items()}
        return _map(self._result, args[0] if func in _NARROWING else func(*args, **kwargs))

    def _argument(self, value: Any) -> Any:
        if isinstance(value, torch.dtype):
            return self._precise(value)
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self.known:
            self.known[id(value)] = value, self._result(self._outsider(value))
        return self.known[id(value)][1]

    def _outsider(self, tensor: Tensor) -> Tensor:
        if tensor.layout != torch.strided:
            if tensor.requires_grad:
                raise ValueError(
                    f"{self.name} uses a sparse tensor that needs a gradient; use operators.Sparse"
                )
        elif tensor.is_floating_point() or tensor.is_complex():
            tensor = self.replace(tensor)
        # Autograd refuses to save what was made in inference mode.
        return tensor.clone() if tensor.is_inference() and torch.is_grad_enabled() else tensor

    def _result(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            value = value.to(self.device, self._precise(value.dtype))
            self.known[id(value)] = value, value
        return value

    def _precise(self, dtype: torch.dtype) -> torch.dtype:
        if dtype.is_complex:
            return torch.promote_types(self.dtype, torch.complex64)
        return self.dtype if dtype.is_floating_point else dtype


def _map(function: Callable[[Any], Any], value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return function(value)
    mapped = [_map(function, part) for part in value]
    return value if all(new is old for new, old in zip(mapped, value)) else type(value)(mapped)
