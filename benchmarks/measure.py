"""Clocks and memory."""

from __future__ import annotations

import ctypes
import math
import os
import threading
import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from .model import Run, to_numpy

_STATM = Path("/proc/self/statm")


def timed(run: Run, device: str) -> tuple[float, Any]:
    """The seconds that `run` takes, and its answer with tensors as NumPy arrays."""
    wait = torch.get_device_module(device).synchronize
    wait()
    start = time.perf_counter()
    answer = run()
    wait()
    return time.perf_counter() - start, _on_host(answer)


def _on_host(answer: Any) -> Any:
    if isinstance(answer, list | tuple):
        return [_on_host(part) for part in answer]
    return to_numpy(answer) if torch.is_tensor(answer) else answer


class Laps:
    """The best time of each named part of a run, over its repeats."""

    def __init__(self, device: str) -> None:
        self._wait = torch.get_device_module(device).synchronize
        self.best: dict[Hashable, float] = {}

    @contextmanager
    def of(self, part: Hashable) -> Iterator[None]:
        self._wait()
        start = time.perf_counter()
        yield
        self._wait()
        self.best[part] = min(time.perf_counter() - start, self.best.get(part, math.inf))

    def clear(self) -> None:
        self.best.clear()


class PeakMemory:
    """`bytes` is the growth at the peak: of CUDA's allocations, or of the resident set on Linux."""

    def __init__(self, device: str) -> None:
        self.device, self.bytes = torch.device(device), math.nan
        self._done, self._sampler = threading.Event(), threading.Thread(target=self._sample)

    def __enter__(self) -> PeakMemory:
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
            self._before = torch.cuda.memory_allocated(self.device)
        elif self.device.type == "cpu" and _STATM.exists():
            # Freed pages that glibc keeps would be reused without showing.
            getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
            self._before, self.bytes = _resident(), 0.0
            self._sampler.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._sampler.is_alive():
            self._sampler.join()
        if self.device.type == "cuda":
            self.bytes = torch.cuda.max_memory_allocated(self.device) - self._before

    def _sample(self) -> None:
        while not self._done.wait(0.004):
            self.bytes = max(self.bytes, _resident() - self._before)


def _resident() -> int:
    return int(_STATM.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
