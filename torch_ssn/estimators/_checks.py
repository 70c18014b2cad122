"""Checks on constructor arguments and on weights."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_array

Rule = tuple[str, Callable[[Any], bool]]

_SIZE: Rule = (
    "a finite number, at least 0",
    lambda v: isinstance(v, Real) and 0 <= float(v) < math.inf,
)
_FLAG: Rule = "True or False", lambda v: isinstance(v, bool | np.bool_)

# An argument means the same in every estimator that has it.
_RULES: dict[str, Rule] = {
    **dict.fromkeys(["alpha", "ridge_alpha", "tol"], _SIZE),
    **dict.fromkeys(["fit_intercept", "positive", "warm_start", "assume_centered"], _FLAG),
    **dict.fromkeys(["per_feature", "refit", "progress"], _FLAG),
    "C": ("a positive number", lambda v: isinstance(v, Real) and float(v) > 0),
    "covariance": ('None or "precomputed"', lambda v: isinstance(v, str) and v == "precomputed"),
    "l1_ratio": ("a number from 0 to 1", lambda v: isinstance(v, Real) and 0 <= float(v) <= 1),
    "max_iter": ("an integer, at least 0", lambda v: isinstance(v, Integral) and int(v) >= 0),
    "n_components": ("a positive integer", lambda v: isinstance(v, Integral) and int(v) > 0),
    "q": ("a number above 0, at most 1", lambda v: isinstance(v, Real) and 0 < float(v) <= 1),
}


def check_parameters(estimator: BaseEstimator) -> None:
    """None passes wherever it is the default, and for the estimator's `_may_be_none`."""
    signature = inspect.signature(type(estimator)).parameters
    may_be_none = getattr(estimator, "_may_be_none", ())
    for name, value in estimator.get_params(deep=False).items():
        if name not in _RULES:
            continue
        if value is None and (signature[name].default is None or name in may_be_none):
            continue
        wanted, holds = _RULES[name]
        if not holds(value):
            raise ValueError(
                f"The {name!r} parameter of {type(estimator).__name__} must be {wanted}, "
                f"not {value!r}"
            )


def sample_weights(values: Any, count: int) -> np.ndarray:
    """One for each of `count` rows, from None, a number or a sequence."""
    if values is None or isinstance(values, Real):
        values = np.full(count, 1.0 if values is None else values)
    weights = check_array(values, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    _check_each(weights, "sample_weight", count, "row of X")
    if not weights.any():
        raise ValueError("sample_weight must hold at least one weight that is not zero")
    return weights


def penalty_weights(values: Any, count: int, owner: str) -> np.ndarray:
    """One for each of `count` features or groups. They may be inf."""
    weights = np.array(values, dtype=np.float64)
    _check_each(weights, "weights", count, owner)
    return weights


def _check_each(weights: np.ndarray, name: str, count: int, owner: str) -> None:
    if weights.shape != (count,):
        raise ValueError(
            f"{name} must have shape ({count},), one for each {owner}, not {weights.shape}"
        )
    if not (weights >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN, but it holds {weights.min():g}")
