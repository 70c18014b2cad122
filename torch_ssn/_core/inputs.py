"""Checks on what users pass in."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .transforms import inspect

Shape = tuple[int, ...]


def is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return bool(scipy.sparse.issparse(value))


def as_array(value: Any, name: str) -> Any:
    """`value` as a dense real tensor or, if it was no tensor, a NumPy array.

    Non-tensors stay in NumPy until the problem's device is known.
    """
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} is complex; only real input is supported")
        return value.to_dense() if is_sparse(value) else value
    if value is None:
        raise TypeError(f"{name} must be a number, an array or a tensor, not None")
    if isinstance(value, list | tuple) and any(isinstance(part, Tensor) for part in value):
        # NumPy would cut these entries off from autograd.
        device = next(part.device for part in value if isinstance(part, Tensor))
        parts = [as_array(part, name) for part in value]
        if len({tuple(part.shape) for part in parts}) > 1:
            raise TypeError(f"{name} must be a rectangular array, but its rows differ in shape")
        return torch.stack([torch.as_tensor(part, device=device) for part in parts])
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them")
    try:
        array = value.toarray() if is_sparse(value) else np.asarray(value)
        if array.dtype in (object, np.longdouble):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; only real input is supported")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype.name} values")
    return array


def real_input(
    value: Any,
    name: str,
    *,
    nonnegative: bool = False,
    positive: bool = False,
    allow_inf: bool = False,
) -> Any:
    """`as_array`, with the values checked."""
    array = as_array(value, name)
    if math.prod(array.shape) == 0:
        return array
    low, high = value_range(array)
    if math.isnan(low) or math.isnan(high):
        raise ValueError(f"{name} contains NaN")
    if not allow_inf and (math.isinf(low) or math.isinf(high)):
        raise ValueError(f"{name} contains inf")
    if nonnegative and low < 0:
        raise ValueError(f"{name} must not be negative, but it holds {low:g}")
    if positive and low <= 0:
        raise ValueError(f"{name} must be positive, but it holds {low:g}")
    return array


def value_range(array: Any) -> tuple[float, float]:
    """The least and the greatest entry, in one pass and one host sync. NaN spreads to both."""
    if not isinstance(array, Tensor):
        return float(array.min()), float(array.max())
    if array.is_meta:  # no values to check; the check of devices will refuse it
        return 1.0, 1.0
    return inspect(array, _tensor_range)


def _tensor_range(array: Tensor) -> tuple[float, float]:
    if array.ndim >= 2 and array.stride(-1) > array.stride(-2):
        array = array.mT  # aminmax would copy a column-major matrix
    low, high = torch.stack(torch.aminmax(array)).tolist()
    return float(low), float(high)


def flag_input(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def integer_input(value: Any, name: str, *, minimum: int = 0) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {number}")
    return number


def optional_weights(weights: Any, *, allow_inf: bool = False) -> Any:
    if weights is None:
        return None
    return real_input(weights, "weights", nonnegative=True, allow_inf=allow_inf)


def all_finite(weights: Any) -> bool:
    return weights is None or 0 in weights.shape or math.isfinite(value_range(weights)[1])


def whole_numbers(values: Any, name: str) -> Tensor:
    array = as_array(values, name)
    tensor = array.detach() if isinstance(array, Tensor) else torch.from_numpy(array.copy())
    if tensor.is_floating_point() and (tensor.frac() != 0).any():
        raise ValueError(f"{name} must hold integers")
    return tensor.long()
