"""A penalty that can be learned."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._core import real_input, reshaped, to_tensor, widest_dtype
from ..atoms._internal import weigh
from ._held import Portable

_REACH = math.log(1e20)  # of the learned factor, either way


class Positive(Portable):
    """A nonnegative tensor, returned by calling the module: `initial · exp(log_factor)`.

    The value stays positive and finite whatever an optimiser does, and entries that start at 0 or
    inf stay there.

    Args:
        value: The start, of any shape. Numbers and arrays go to the default device.
        learn: Whether `log_factor` is a parameter. It starts at 0 and has the value's shape, or
            (1,) for a scalar, since FSDP takes no 0-d parameter.
        name: For error messages.

    Example:
        >>> import torch_ssn as ssn
        >>> lam = ssn.nn.Positive(0.5)
        >>> lam().backward()
        >>> lam.log_factor.grad
        tensor([0.5000])
    """

    initial: Tensor
    log_factor: Tensor | None

    def __init__(self, value: Any, learn: bool = True, *, name: str = "value") -> None:
        super().__init__()
        self.name, self._may_be_infinite = name, name == "weights"
        initial = self._checked(value)
        if learn and not initial.is_meta and not ((initial > 0) & initial.isfinite()).any():
            raise ValueError(f"{name} must start positive and finite to be learned")
        self._start = None if initial.is_meta else initial.detach().to("cpu", copy=True)
        if not isinstance(value, Tensor):
            initial = _moved(initial, torch.empty(0).device)
        if isinstance(value, torch.nn.Parameter) and not learn:
            self.initial = value
        else:
            self.register_buffer("initial", initial.detach().clone() if learn else initial)
        dtype = initial.dtype if isinstance(value, Tensor) else torch.get_default_dtype()
        zeros = initial.new_zeros(initial.shape or (1,), dtype=dtype)
        self.register_parameter("log_factor", torch.nn.Parameter(zeros) if learn else None)

    def forward(self) -> Tensor:
        """Compute the value.

        Returns:
            A new tensor, of the shape that `value` had.
        """
        initial, log_factor = self.initial, self.log_factor
        if log_factor is None:
            return initial.clone()  # DDP overwrites buffers between forward and backward
        factor = _factor(log_factor, initial)
        return weigh(factor, initial) if self._may_be_infinite else factor * initial

    def assign(self, value: Any) -> None:
        """Start again from `value`. An optimiser that holds the parameter keeps working.

        Args:
            value: Nonnegative. If it is learned, a number or of the shape that it has now.
        """
        new, initial, log_factor = self._checked(value), self.initial, self.log_factor
        if log_factor is None and not isinstance(initial, torch.nn.Parameter):
            self.initial = new if isinstance(value, Tensor) else _moved(new, initial.device)
            return
        if new.requires_grad and torch.is_grad_enabled():
            raise ValueError(f"{self.name} is learned, so no gradient would reach this tensor")
        if new.ndim and new.shape != initial.shape:
            raise ValueError(
                f"{self.name} is learned and must keep its shape, {tuple(initial.shape)}"
            )
        self._restart(new)

    def reset_parameters(self) -> None:
        """Return to the value given first, as after `to_empty`. One from `meta` becomes NaN."""
        self._restart(torch.tensor(math.nan, device="cpu") if self._start is None else self._start)

    @torch.no_grad()
    def _restart(self, value: Tensor) -> None:
        self.initial.copy_(value)
        if isinstance(self.log_factor, torch.nn.Parameter):
            self.log_factor.zero_()
        elif self.log_factor is not None:  # computed from something else, as under `parametrize`
            self.initial.div_(_factor(self.log_factor, self.initial))

    def extra_repr(self) -> str:
        shown = f"shape={tuple(self.initial.shape)}"
        if not (self.initial.ndim or self.initial.is_meta or _is_sharded(self.log_factor)):
            shown = f"{self.forward().detach():.4g}"
        return f"{shown}, learn={self.log_factor is not None}"

    def _upgrade(self, state: dict[str, Any], version: int) -> None:
        """A 0-d `log_factor` stays so, since an optimiser in the same pickle has state like it."""
        if "_start" not in state:
            initial = (state | state["_parameters"] | state["_buffers"])["initial"]
            state["_start"] = None if initial.is_meta else initial.detach().to("cpu", copy=True)
            state["_may_be_infinite"] = state["name"] == "weights"

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict, prefix: str, *rest: Any
    ) -> None:
        key = prefix + "log_factor"
        if isinstance(state.get(key), Tensor) and state[key].ndim == 0:  # as version 0.1 saved it
            state[key] = state[key].reshape(1)
        super()._load_from_state_dict(state, prefix, *rest)

    def _checked(self, value: Any) -> Tensor:
        array = real_input(value, self.name, nonnegative=True, allow_inf=self._may_be_infinite)
        if isinstance(array, Tensor) and array.is_floating_point():
            return array if array.requires_grad else array.clone()
        # Numbers keep all their digits, so that a module agrees with its function.
        device = array.device if isinstance(array, Tensor) else torch.device("cpu")
        return to_tensor(array, widest_dtype(device), device).clone()


def _moved(numbers: Tensor, device: torch.device) -> Tensor:
    return numbers.to(widest_dtype(device)).to(device)


def _is_sharded(log_factor: Tensor | None) -> bool:
    """As `fully_shard` leaves it between two calls."""
    return hasattr(log_factor, "full_tensor")


def _factor(log_factor: Any, initial: Tensor) -> Tensor:
    whole = log_factor.full_tensor() if _is_sharded(log_factor) else log_factor
    wide = torch.promote_types(initial.dtype, torch.float32)
    return reshaped(whole, initial.shape).to(wide).clamp(-_REACH, _REACH).exp()
