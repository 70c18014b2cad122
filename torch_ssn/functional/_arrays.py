"""For models that compute with their inputs before they build a problem."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import Frame, Input, to_tensor


def check_axes(array: Any, name: str, axes: int) -> Any:
    """`array`, if it has that many axes for one item, none of them empty."""
    if array.ndim < axes or 0 in array.shape[-axes:]:
        raise ValueError(
            f"{name} needs at least {axes} axes, none of them empty, "
            f"but its shape is {tuple(array.shape)}"
        )
    return array


def as_tensors(**arrays: Any) -> tuple[Tensor, ...]:
    """The arrays on their common device, in the floating dtype of the first."""
    inputs = [Input(name, array, ()) for name, array in arrays.items()]
    frame, dtype = Frame.of(inputs), Frame.of(inputs[:1]).result_dtype
    copy = torch.is_grad_enabled()  # an input that is not among these may need a gradient
    return tuple(to_tensor(array, dtype, frame.device, copy) for array in arrays.values())
