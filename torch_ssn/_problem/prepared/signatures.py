"""The cache of prepared calls, by signature: the form, shapes, dtypes, devices and settings."""

from __future__ import annotations

import os
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compiled import load
from ..._core import has_memory
from ..._solver import Settings, backend_for, default_backend
from .call import Call, Prepared

CAPACITY = 512  # signatures, of a few kilobytes each; the oldest goes first

_TENSORS = Tensor, torch.nn.Parameter
_NUMBERS = frozenset([type(None), float, np.float64, np.float32])
_REAL = frozenset(
    [torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.int64, torch.int32]
    + [np.dtype(name) for name in ("float64", "float32", "int64", "int32")]
)

cache: dict[tuple, Prepared | None] = {}
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def prepared_for(call: Call, settings: dict[str, Any]) -> Prepared | None:
    """None if the call is for the general way, which includes every faulty one."""
    key: list[Any] = [call.form, call.options]
    for value in call.slots:
        kind = type(value)
        if kind in _TENSORS and has_memory(value):
            key.append((value.shape, value.dtype, value.device))
        elif kind in _NUMBERS or (kind is int and abs(value) < 2**63):
            key.append(kind)
        elif kind is np.ndarray:
            key.append((value.shape, value.dtype))
        else:
            return None
    try:
        key += [(name, type(value), value) for name, value in settings.items()]  # 1 is not True
        signature = (*key, settings.get("backend") or default_backend())
        return cache[signature]
    except (TypeError, ValueError):
        return None
    except KeyError:
        prepared = _prepared(call, settings)
    with _lock:
        if len(cache) >= CAPACITY:
            del cache[next(iter(cache))]
        cache[signature] = prepared
    return prepared


def _prepared(call: Call, settings: dict[str, Any]) -> Prepared | None:
    dtypes = [value.dtype for value in call.slots if hasattr(value, "dtype")]
    if not _REAL.issuperset(dtypes) or "float" not in str(getattr(call.slots[0], "dtype", "")):
        return None
    try:
        options = Settings.of(settings)
        form: Any = call.form
        prepared = form(call.slots, call.options, options, backend_for(options))
    except (TypeError, ValueError):
        return None
    return prepared if options.max_iter and load(prepared.family) else None
