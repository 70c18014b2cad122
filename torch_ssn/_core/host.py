"""Tensors as the float64 arrays that kernels read."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .inputs import Shape

_FLOAT = np.dtype(np.float64)
_HOST = torch.device("cpu")
_TYPESTRS = {torch.float64: np.dtype("f8").str, torch.float32: np.dtype("f4").str}


class _Memory:
    """Lends a tensor's memory to NumPy.

    `Tensor.numpy` would forbid the caller's storage ever to be resized, which FSDP does.
    """

    __slots__ = ("__array_interface__", "tensor")

    def __init__(self, tensor: Tensor, shape: Shape) -> None:
        self.tensor = tensor
        self.__array_interface__ = {
            "data": (tensor.data_ptr(), False),
            "shape": shape,
            "typestr": _TYPESTRS[tensor.dtype],
            "version": 3,
        }


def is_read_in_place(tensor: Tensor) -> bool:
    """Whether `host_array` can share its memory."""
    return tensor.dtype is torch.float64 and _is_lent(tensor)


def _is_lent(tensor: Tensor) -> bool:
    is_plain = tensor.is_cpu and tensor.is_contiguous() and not tensor.is_neg()
    return is_plain and tensor.dtype in _TYPESTRS and tensor.data_ptr() != 0


def host_array(value: Any, shape: Shape, copy: bool = False) -> np.ndarray:
    """A tensor, array or number in that shape, which has as many entries. Never write to it."""
    if not isinstance(value, Tensor):
        array = np.asarray(value, _FLOAT, "C")
        is_usable = array.flags.writeable and array.flags.aligned
        return (array if is_usable and not copy else array.copy()).reshape(shape)
    if _is_lent(value):
        return (np.array if copy else np.asarray)(_Memory(value, shape), _FLOAT)
    private = torch.empty(value.shape, dtype=torch.float64, device="cpu")
    return private.copy_(value.detach().cpu()).numpy().reshape(shape)


def from_host(array: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    """It may share the array's memory. It is narrowed first, for a device without float64."""
    tensor = torch.from_numpy(array)
    if tensor.dtype is not dtype:
        tensor = tensor.to(dtype)
    return tensor if device == _HOST else tensor.to(device)
