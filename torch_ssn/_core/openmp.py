"""Borrowing the threads of torch's OpenMP runtime.

They spin for some milliseconds after each of torch's operations. A thread of our own would share a
core with one of them, and gain nothing in a training loop.
"""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

_BODY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()

Team = Callable[[Callable[[], None], int], None]


def openmp_team() -> Team | None:
    """It runs a function on that many threads, the caller among them. The function must not raise.

    None without a runtime of GNU's kind, and after a fork, which that does not survive.
    """
    return _run if os.getpid() == _PROCESS and not _was_forked() and _parallel() else None


@cache
def _was_forked() -> bool:
    """Before this module was imported, from a process that may have used the runtime."""
    try:
        with open("/proc/self/stat") as status:
            flags = int(status.read().rpartition(")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return True
    return bool(flags & 0x40)  # Linux's PF_FORKNOEXEC


@cache
def _parallel() -> Any:
    try:
        function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes = _BODY, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    function.restype = None
    return function


def _run(function: Callable[[], None], threads: int) -> None:
    _parallel()(_BODY(lambda _: function()), None, threads, 0)
