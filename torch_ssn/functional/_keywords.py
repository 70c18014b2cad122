"""The keywords behind `**settings` and `**options`, as editors and type checkers read them."""

from __future__ import annotations

import sys
from typing import Any, TypedDict

import torch

from .._problem import Solution

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
else:
    from typing_extensions import Unpack as Unpack  # noqa: F401  torch itself imports it


class SolverSettings(TypedDict, total=False):
    tol: float | None
    max_iter: int
    time_limit: float | None
    verbose: bool
    method: str
    on_failure: str
    smoothing: float
    linear_solver: str
    compute_dtype: torch.dtype | None
    mixed_precision: bool | None
    backend: str


class CallSettings(SolverSettings, total=False):
    warm_start: Solution | None


class FitOptions(TypedDict, total=False):
    intercept: bool
    positive: bool
    constraints: Any


class RegressionOptions(FitOptions, CallSettings, total=False):
    pass


class LeastSquaresOptions(RegressionOptions, total=False):
    sample_weight: Any
