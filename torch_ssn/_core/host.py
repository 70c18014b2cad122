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
    __array_interface__: dict[str, Any]
    tensor: Tensor


def can_lend(tensor: Tensor) -> bool:
    """Whether `lent_array` takes tensors of this device, dtype and size."""
    return tensor.is_cpu and tensor.dtype in _TYPESTRS and tensor.numel() > 0


def is_read_in_place(tensor: Tensor) -> bool:
    """Whether `host_array` can share its memory."""
    is_plain = tensor.is_cpu and tensor.is_contiguous() and not tensor.is_neg()
    return is_plain and tensor.dtype is torch.float64


def host_array(value: Any, shape: Shape, copy: bool = False) -> np.ndarray:
    """A tensor, array or number in that shape, which has as many entries. Never write to it."""
    if isinstance(value, Tensor):
        return lent_array(value, shape, copy) if can_lend(value) else _copied(value, shape)
    array = np.asarray(value, _FLOAT, "C")
    return (array if array.flags.behaved and not copy else array.copy()).reshape(shape)


def lent_array(tensor: Tensor, shape: Shape, copy: bool) -> np.ndarray:
    if tensor.is_contiguous() and not tensor.is_neg() and (address := tensor.data_ptr()):
        memory = _Memory()
        memory.tensor = tensor
        memory.__array_interface__ = {
            "data": (address, False),
            "shape": shape,
            "typestr": _TYPESTRS[tensor.dtype],
            "version": 3,
        }
        return np.array(memory, _FLOAT) if copy else np.asarray(memory, _FLOAT)
    return _copied(tensor, shape)


def _copied(tensor: Tensor, shape: Shape) -> np.ndarray:
    private = torch.empty(tensor.shape, dtype=torch.float64, device="cpu")
    return private.copy_(tensor.detach().cpu()).numpy().reshape(shape)


def from_host(array: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    """It may share the array's memory. It is narrowed first, for a device without float64."""
    tensor = torch.from_numpy(array)
    if tensor.dtype is not dtype:
        tensor = tensor.to(dtype)
    return tensor if device == _HOST else tensor.to(device)
