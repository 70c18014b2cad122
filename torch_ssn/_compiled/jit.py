"""How functions are compiled and cached."""

from __future__ import annotations

import gc
import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event, types

from .views import View

F = TypeVar("F", bound=Callable[..., Any])

# Of fast arithmetic only fused multiply-adds: the rest would drop the tests for NaN and inf.
_COMMON: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # nothing allocates, so nothing counts references
}
_RARE_COLLECTIONS = 200_000
_TYPES = {
    "int": types.int64,
    "float": types.float64,
    "Vector": View(types.float64, 1),
    "Matrix": View(types.float64, 2),
    "Stack": View(types.float64, 3),
    "Indices": View(types.int64, 1),
    "Table": View(types.int64, 2),
}


def _digest() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


_DIGEST = _digest()


def routine(function: F, inline: str = "never") -> F:
    """A function that kernels call."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "inline": inline, **_COMMON}
    dispatcher: Any = numba.njit(function, **options)
    template = dispatcher.get_call_template
    # Otherwise it is compiled again for each constant that it is called with.
    dispatcher.get_call_template = lambda args, kws: template((*map(types.unliteral, args),), kws)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """A routine with one caller and many callees, which would otherwise all be optimised again."""
    return routine(function, "always")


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


def build(kernels: list[Any], announce: Callable[[], None]) -> list[Callable[..., Any]]:
    """Load or compile each for the types in its annotations, and return the compiled functions.

    `announce` is called once, before the first that is not in the cache.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(_RARE_COLLECTIONS)  # each full one visits all of torch's objects
    try:
        with event.install_listener("numba:compile", _FirstCompilation(kernels, announce)):
            return [_compiled(dispatcher) for dispatcher in kernels]
    finally:
        gc.set_threshold(*thresholds)


def _compiled(dispatcher: Any) -> Any:
    function = dispatcher.py_func
    parameters = inspect.signature(function).parameters.values()
    signature = tuple(_numba_type(p.annotation, function.__module__) for p in parameters)
    try:
        return dispatcher.compile(signature)
    except Exception:  # the cache is full or damaged; any other error comes again
        dispatcher._cache.disable()
        return dispatcher.compile(signature)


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
