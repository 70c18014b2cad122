"""A penalty that can be learned."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import real_input, to_tensor, widest_dtype
from ..atoms._internal import weigh

_REACH = math.log(1e20)  # of the learned factor, either way


class Positive(torch.nn.Module):
    """A nonnegative tensor, returned by calling the module: `initial · exp(log_factor)`.

    With `learn`, `log_factor` is a parameter that starts at 0. The value stays positive and finite
    whatever an optimiser does, and entries that start at 0 or inf stay there.
    """

    initial: Tensor
    log_factor: Tensor | None

    def __init__(self, value: Any, learn: bool = True, *, name: str = "value") -> None:
        super().__init__()
        self.name = name
        initial = self._checked(value)
        if learn and not ((initial > 0) & initial.isfinite()).any():
            raise ValueError(f"{name} must start positive and finite to be learned")
        if isinstance(value, torch.nn.Parameter) and not learn:
            self.initial = value
        else:
            self.register_buffer("initial", initial.detach().clone() if learn else initial)
        dtype = initial.dtype if isinstance(value, Tensor) else torch.get_default_dtype()
        zeros = torch.zeros_like(initial, dtype=dtype)
        self.register_parameter("log_factor", torch.nn.Parameter(zeros) if learn else None)

    def forward(self) -> Tensor:
        if self.log_factor is None:
            return self.initial.clone()  # DDP overwrites buffers between forward and backward
        wide = torch.promote_types(self.initial.dtype, torch.float32)
        return weigh(self.log_factor.to(wide).clamp(-_REACH, _REACH).exp(), self.initial)

    def assign(self, value: Any) -> None:
        """Start again from `value`. An optimiser that holds the parameter keeps working."""
        new = self._checked(value)
        parameter = self.initial if self.log_factor is None else self.log_factor
        if not isinstance(parameter, torch.nn.Parameter):
            device = self.initial.device
            self.initial = (
                new if isinstance(value, Tensor) else new.to(device, widest_dtype(device))
            )
            return
        if new.requires_grad and torch.is_grad_enabled():
            raise ValueError(f"{self.name} is learned, so no gradient would reach this tensor")
        if new.ndim and new.shape != parameter.shape:
            raise ValueError(
                f"{self.name} is learned and must keep its shape, {tuple(parameter.shape)}"
            )
        with torch.no_grad():
            self.initial.copy_(new)
            if self.log_factor is not None:
                self.log_factor.zero_()

    def extra_repr(self) -> str:
        value = self().detach()
        shown = f"shape={tuple(value.shape)}" if value.ndim or value.is_meta else f"{value:.4g}"
        return f"{shown}, learn={self.log_factor is not None}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Positive:
        """Behind `to`: a number's extra digits must not keep it off a device without float64."""
        if "initial" in self._buffers and self.initial.dtype == torch.float64:
            target = fn(self.initial.new_zeros(1, dtype=torch.float32)).device
            self.initial = self.initial.to(widest_dtype(target))
        return super()._apply(fn, recurse)

    def _checked(self, value: Any) -> Tensor:
        array = real_input(value, self.name, nonnegative=True, allow_inf=self.name == "weights")
        if isinstance(array, Tensor) and array.is_floating_point():
            return array if array.requires_grad else array.clone()
        # Numbers keep all their digits, so that a module agrees with its function.
        device = array.device if isinstance(array, Tensor) else torch.device("cpu")
        return to_tensor(array, widest_dtype(device), device).clone()
