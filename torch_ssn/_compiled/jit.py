"""How functions are compiled and cached."""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event, types
from numba.extending import register_jitable

from .arrays import Matrix
from .lanes import LANES

F = TypeVar("F", bound=Callable[..., Any])

# Of fast arithmetic only fused multiply-adds: the rest would drop the tests for NaN and inf.
_COMMON: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_TYPES = {
    "int": types.int64,
    "float": types.float64,
    "bool": types.boolean,
    "Vector": types.float64[::1],
    "Matrix": types.float64[:, ::1],
    "Stack": types.float64[:, :, ::1],
    "Indices": types.int64[::1],
    "Table": types.int64[:, ::1],
}


def _digest() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


_DIGEST = _digest()


def routine(function: F) -> F:
    """A function that kernels call. It cannot allocate, and so counts no references to arrays."""
    return cast(F, register_jitable(_nrt=False, **_COMMON)(function))


def allocating(function: F) -> F:
    """A function that kernels call for their workspace."""
    return cast(F, register_jitable(_nrt=True, **_COMMON)(function))


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls, without the GIL. `build` makes it ready.

    It is serial: Numba's `parallel` resets torch's thread count, and kills forked processes.
    """
    # Numba's cache sees no edit to a callee in another file, but it does go by the name.
    function.__qualname__ += f"_{_DIGEST}"
    dispatcher = numba.njit(function, nogil=True, **_COMMON)
    with suppress(RuntimeError):  # there is no folder to cache in
        dispatcher.enable_caching()
    return dispatcher


def build(kernels: list[Any], announce: Callable[[], None]) -> None:
    """Load or compile each for the types in its annotations. It then refuses all others.

    `announce` is called once, before the first that is not in the cache.
    """
    with event.install_listener("numba:compile", _FirstCompilation(kernels, announce)):
        for dispatcher in kernels:
            function = dispatcher.py_func
            parameters = inspect.signature(function).parameters.values()
            signature = tuple(_numba_type(p.annotation, function.__module__) for p in parameters)
            try:
                _compile(dispatcher, signature)
            except Exception:  # the cache is full or damaged; any other error comes again
                dispatcher._cache.disable()
                _compile(dispatcher, signature)
            dispatcher.disable_compile()


def _compile(dispatcher: Any, signature: tuple) -> None:
    if signature not in dispatcher.signatures:
        dispatcher.compile(signature)


class _FirstCompilation(event.Listener):
    def __init__(self, kernels: list[Any], announce: Callable[[], None]) -> None:
        self.kernels = kernels
        self.announce = announce

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] in self.kernels:
            self.kernels = []
            self.announce()

    def on_end(self, ended: Any) -> None:
        pass


def _numba_type(annotation: Any, module: str) -> Any:
    name = getattr(annotation, "__forward_arg__", annotation)
    if name in _TYPES:
        return _TYPES[name]
    record = getattr(sys.modules[module], name)
    fields = [_numba_type(own, record.__module__) for own in record.__annotations__.values()]
    return types.BaseTuple.from_types(fields, record)


@routine
def padded(count: int) -> int:
    """The next multiple of `LANES`."""
    return (count + LANES - 1) & -LANES


@allocating
def workspace(rows: int, columns: int) -> Matrix:
    """Uninitialised, with spare lanes at the end of each row, which starts a cache line."""
    width = (padded(columns) + LANES) | LANES  # rows a power of 2 apart would evict each other
    memory = np.empty(rows * width + LANES)
    start = np.int64(memory.ctypes.data) // -8 % LANES
    return memory[start : start + rows * width].reshape(rows, width)
