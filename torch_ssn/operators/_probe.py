"""Where to call a user's function while the problem's device is still being worked out."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._core import Batched, widest_dtype

_problem = threading.local()


@contextmanager
def probing_beside(parts: Callable[[], Iterable[Any]], dtype: torch.dtype | None) -> Iterator[None]:
    """Within it, `probe` follows the tensors among a problem's `parts`, and its `compute_dtype`."""
    outer, _problem.known = getattr(_problem, "known", None), (parts, dtype)
    try:
        yield
    finally:
        _problem.known = outer


def probe(device: torch.device | None = None) -> Tensor:
    """A zero of the kind that the solve will compute with, if it runs on `device`."""
    parts, dtype = getattr(_problem, "known", None) or (list, None)
    device = device or next((t.device for t in _tensors(parts()) if not t.is_cpu), None)
    device = device or torch.device("cpu")
    return torch.zeros((), dtype=dtype or widest_dtype(device), device=device)


def _tensors(parts: Iterable[Any]) -> Iterator[Tensor]:
    for part in parts:
        if isinstance(part, Tensor):
            yield part
        elif isinstance(part, Batched):
            yield from part.tensors()
        elif isinstance(part, dict):
            yield from _tensors(part.values())
