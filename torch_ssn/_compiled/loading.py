"""Making a family of kernels ready on first use: from Numba's cache, or by compiling it."""

from __future__ import annotations

import importlib
import logging
import os
import threading
import time
from types import SimpleNamespace
from typing import Any

LEAST_SQUARES, QUADRATIC = "least squares", "quadratic programs"
FAMILIES = {  # their kernels, as module.name
    LEAST_SQUARES: (
        "dense.least_squares.solve_least_squares",
        "dense.least_squares_adjoint.differentiate_least_squares",
        "dense.centring.centre",
    ),
    QUADRATIC: (
        "dense.quadratic.solve_quadratic",
        "dense.quadratic_adjoint.differentiate_quadratic",
    ),
}

_log = logging.getLogger("torch_ssn")
_lock = threading.RLock()
_loaded: dict[str, SimpleNamespace | None] = {}
_failures: dict[str, str] = {}
_waited = threading.local()

if hasattr(os, "register_at_fork"):  # a child must not inherit a compilation that is half done
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def load(family: str) -> Any:
    """The family's kernels by name; None if Numba cannot provide them."""
    if family not in _loaded:
        began = time.perf_counter()
        with _lock:
            if family not in _loaded:
                _loaded[family] = _built(family)
        _waited.seconds = seconds_loading() + time.perf_counter() - began
    return _loaded[family]


def seconds_loading() -> float:
    """How long this thread has spent in `load`."""
    return getattr(_waited, "seconds", 0.0)


def why_unavailable(family: str) -> str | None:
    return None if load(family) else _failures[family]


def _built(family: str) -> SimpleNamespace | None:
    def announce() -> None:
        _log.warning("torch_ssn: compiling the kernels for %s, which takes some seconds", family)

    try:
        from .jit import build

        kernels = {}
        for path in FAMILIES[family]:
            module, _, name = path.rpartition(".")
            kernels[name] = getattr(importlib.import_module(f".{module}", __package__), name)
        functions = build(list(kernels.values()), announce)
    except Exception as error:  # the torch path needs none of this
        reason = f"{type(error).__name__}: " + str(error).strip().partition("\n")[0]
        if reason not in _failures.values():
            _log.warning("torch_ssn: solving without compiled kernels (%s)", reason)
        _failures[family] = reason
        return None
    return SimpleNamespace(**dict(zip(kernels, functions)))
