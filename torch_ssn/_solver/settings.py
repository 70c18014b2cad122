"""The keywords that every solve takes."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch

from .._core import flag_input, integer_input

_CHOICES = {
    "method": ("auto", "alpdsn", "alm"),
    "on_failure": ("warn", "raise", "ignore"),
    "linear_solver": ("auto", "dense", "sparse", "cg"),
    "compute_dtype": (None, torch.float32, torch.float64),
    "backend": ("auto", "torch", "compiled"),
}


def default_backend() -> str:
    backend = os.environ.get("TORCH_SSN_BACKEND") or "auto"
    if backend not in _CHOICES["backend"]:
        raise ValueError(f"TORCH_SSN_BACKEND must be one of {_CHOICES['backend']}, not {backend!r}")
    return backend


@dataclass(frozen=True)
class Settings:
    tol: float | None = None
    max_iter: int = 1000
    time_limit: float | None = None
    verbose: bool = False
    method: str = "auto"
    on_failure: str = "warn"
    smoothing: float = 0.0
    linear_solver: str = "auto"
    compute_dtype: torch.dtype | None = None
    mixed_precision: bool | None = None
    backend: str = field(default_factory=default_backend)

    @staticmethod
    def of(keywords: dict[str, Any]) -> Settings:
        check_keywords(keywords)
        return Settings(**{name: value for name, value in keywords.items() if value is not None})

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}")
        integer_input(self.max_iter, "max_iter")
        if self.mixed_precision is not None:
            flag_input(self.mixed_precision, "mixed_precision")
        if self.tol is not None and not 0 < _number(self.tol, "tol") < math.inf:
            raise ValueError(f"tol must be positive and finite, not {self.tol!r}")
        if not 0 <= _number(self.smoothing, "smoothing") < math.inf:
            raise ValueError(f"smoothing must be finite and not negative, not {self.smoothing!r}")
        if self.time_limit is not None and not _number(self.time_limit, "time_limit") >= 0:
            raise ValueError(f"time_limit must not be negative, but it is {self.time_limit!r}")

    def tolerance(self, dtype: torch.dtype) -> float:
        """`tol`, or the default that arithmetic in `dtype` can reach."""
        return self.tol or (1e-6 if dtype == torch.float64 else 1e-4)


SETTING_NAMES = tuple(setting.name for setting in fields(Settings))


def check_keywords(given: Iterable[str], options: Sequence[str] = ()) -> None:
    """Refuse a name that is neither a setting nor one of a model's `options`."""
    for name in given:
        if name not in SETTING_NAMES and name not in options:
            known = ", ".join((*options, *SETTING_NAMES))
            raise TypeError(f"unknown argument {name!r}; the known ones include {known}")


def precision(settings: dict[str, Any]) -> torch.dtype | None:
    """The checked `compute_dtype`, for a model that computes before it solves."""
    return Settings(compute_dtype=settings.get("compute_dtype")).compute_dtype


def _number(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(value)
