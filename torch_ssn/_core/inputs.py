"""Checks on what users pass in."""

from __future__ import annotations

import functools
import math
import operator
import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .devices import traits
from .memory import check_fits
from .transforms import anywhere, inspect, is_transformed

Shape = tuple[int, ...]
F = TypeVar("F", bound=Callable[..., Any])

_deferred = threading.local()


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
        if is_sparse(value) or 0 in value.stride():
            _check_fits_when_dense(value, name, value.device)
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
    if is_sparse(value) or (isinstance(value, np.ndarray) and 0 in value.strides):
        _check_fits_when_dense(value, name, torch.device("cpu"))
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


def _check_fits_when_dense(array: Any, name: str, device: torch.device) -> None:
    shape = tuple(array.shape)
    size = math.prod(shape) * array.dtype.itemsize
    check_fits(size, device, lambda: f"{name}, as a dense array of shape {shape},")


def real_input(
    value: Any,
    name: str,
    *,
    nonnegative: bool = False,
    positive: bool = False,
    allow_inf: bool = False,
) -> Any:
    """Check an input of an atom or operator. NaN, or a value out of range, is a ValueError.

    Args:
        value: A real tensor, array, list or number, of any shape.
        name: What error messages call it.
        nonnegative: Refuse values below 0.
        positive: Refuse 0 too.
        allow_inf: Accept infinite values.

    Returns:
        `value` as a dense tensor or, if it was no tensor, a NumPy array.
    """
    array = as_array(value, name)
    if math.prod(array.shape) == 0:
        return array
    check = partial(_check_range, name, nonnegative, positive, allow_inf)
    pending = getattr(_deferred, "checks", None)
    if pending is None or not isinstance(array, Tensor) or array.is_meta or is_transformed():
        check(*value_range(array))
    else:
        pending.append((check, array))
    return array


def _check_range(
    name: str, nonnegative: bool, positive: bool, allow_inf: bool, low: float, high: float
) -> None:
    if math.isnan(low) or math.isnan(high):
        raise ValueError(f"{name} contains NaN")
    if not allow_inf and (math.isinf(low) or math.isinf(high)):
        raise ValueError(f"{name} contains inf")
    if nonnegative and low < 0:
        raise ValueError(f"{name} must not be negative, but it holds {low:g}")
    if positive and low <= 0:
        raise ValueError(f"{name} must be positive, but it holds {low:g}")


def checks_together(function: F) -> F:
    """Within `function`, the values of tensors are checked in one read of the host.

    That is at the next `settle_checks`, or at its end. A bad input overrules any other error.
    """

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if getattr(_deferred, "checks", None) is not None:
            return function(*args, **kwargs)
        _deferred.checks = []
        try:
            return function(*args, **kwargs)
        finally:
            try:
                settle_checks()
            finally:
                _deferred.checks = None

    return cast(F, wrapper)


def settle_checks() -> None:
    if not (pending := getattr(_deferred, "checks", None)):
        return
    _deferred.checks = []
    ends = [end for _, tensor in pending for end in _extremes(tensor.detach())]
    if len({(end.dtype, end.device) for end in ends}) > 1:
        device = next((end.device for end in ends if not end.is_cpu), ends[0].device)
        is_wide = any(end.dtype == torch.float64 for end in ends)
        widest = torch.float64 if is_wide else torch.float32
        if is_wide and not traits(device).has_float64:  # as from a layer that was not moved
            device = torch.device("cpu")
        ends = [end.to(device).to(widest) for end in ends]
    values = torch.stack(ends).tolist()
    for (check, _), low, high in zip(pending, values[::2], values[1::2]):
        check(low, high)


def drop_checks(passed: Iterable[tuple[Any, bool, bool]]) -> None:
    """Drop the deferred checks that others have made: (tensor, is nonnegative, is finite)."""
    if not (pending := getattr(_deferred, "checks", None)):
        return
    known = {id(tensor): flags for tensor, *flags in passed}

    def is_implied(check: partial, tensor: Tensor) -> bool:
        _, nonnegative, positive, allow_inf = check.args
        if positive or id(tensor) not in known:
            return False
        is_nonnegative, is_finite = known[id(tensor)]
        return (is_nonnegative or not nonnegative) and (is_finite or allow_inf)

    _deferred.checks = [entry for entry in pending if not is_implied(*entry)]


def value_range(array: Any) -> tuple[float, float]:
    """The least and the greatest entry, in one pass and one host sync. NaN spreads to both."""
    if not isinstance(array, Tensor):
        return (float(array.min()), float(array.max())) if array.ndim else (float(array),) * 2
    if array.is_meta:  # no values to check; the check of devices will refuse it
        return 1.0, 1.0
    return inspect(array, _tensor_range)


def _tensor_range(array: Tensor) -> tuple[float, float]:
    low, high = torch.stack(_extremes(array)).tolist()
    return float(low), float(high)


def _extremes(array: Tensor) -> tuple[Tensor, Tensor]:
    if array.ndim >= 2 and array.stride(-1) > array.stride(-2):
        array = array.mT  # aminmax would copy a column-major matrix
    return torch.aminmax(array)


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


def shape_input(value: Any) -> Shape:
    """One item's shape. One that no memory holds is refused before an operator is tried on it."""
    sizes = value if isinstance(value, Iterable) else (value,)
    shape = tuple(integer_input(size, "each entry of shape", minimum=1) for size in sizes)
    count = math.prod(shape)
    size = count * torch.float32.itemsize
    check_fits(size, torch.device("cpu"), lambda: f"shape {shape}, with {count:,} variables,")
    return shape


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
    if tensor.is_floating_point() and anywhere(tensor.abs() >= 2.0**63):
        extreme = max(value_range(tensor), key=abs)
        raise ValueError(f"{name} holds {extreme:g}, which is too large for an integer")
    return tensor.long()
