"""Counting the calls at which the host would wait for a GPU. It works on any device."""

from __future__ import annotations

import linecache
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_READS = {"__bool__", "__int__", "__float__", "__index__", "item", "tolist", "numpy", "equal"}
_SIZED_BY_VALUES = {"nonzero", "unique", "unique_consecutive", "masked_select", "bincount"}
_CHECKED = {"linalg_eigh", "linalg_eigvalsh", "linalg_svd", "linalg_svdvals", "linalg_cholesky"}
_WAITING = _READS | _SIZED_BY_VALUES | _CHECKED


class SyncCounter(TorchFunctionMode):
    """`sites` counts them by the stack of "file.function" names, outermost first.

    It sees the forward pass: torch suspends such a mode inside `backward`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sites: Counter[tuple[str, ...]] = Counter()

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if _waits(getattr(func, "__name__", ""), args, kwargs or {}):
            self.sites[_stack(sys._getframe(1))] += 1
        return func(*args, **(kwargs or {}))


def _waits(name: str, args: tuple, kwargs: dict) -> bool:
    if name in ("__getitem__", "__setitem__"):
        index = args[1] if isinstance(args[1], tuple) else args[1:2]
        return any(torch.is_tensor(part) and part.dtype == torch.bool for part in index)
    if name == "repeat_interleave":
        return torch.is_tensor(args[min(1, len(args) - 1)]) and "output_size" not in kwargs
    return name in _WAITING


def _name(frame: FrameType) -> str:
    return f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}"


def _stack(frame: FrameType | None) -> tuple[str, ...]:
    return () if frame is None else (*_stack(frame.f_back), _name(frame))


# Each phase of a solve, and the functions that hold its loop.
_PHASES = {
    "loop.iterate": "Newton",
    "least_squares_steps.take_full_steps": "Newton",
    "path.follow_path": "path",
    "first_order.approach": "first-order",
    "least_squares_start.split_least_squares": "first-order",
    "splitting.solve_by_splitting": "first-order",
}
_STEPS = {
    "alm.advance": "Newton",
    "alpdsn.advance": "Newton",
    "least_squares_steps._advance": "Newton",
    "path_step.take": "path",
    "admm._step": "first-order",
}
_COUNTED = {"prox", *(name.split(".")[1] for name in _STEPS)}


def syncs_per_step(run: Callable[[], Any]) -> dict[str, float]:
    """By phase; "other" is the total outside the loops: checks of the input, setup and sieving."""
    steps: Counter[str] = Counter()

    def count_steps(frame: FrameType, event: str, _: Any) -> None:
        if event != "call" or frame.f_code.co_name not in _COUNTED:
            return
        if _name(frame) in _STEPS:
            steps[_STEPS[_name(frame)]] += 1
        elif (caller := frame.f_back) and _name(caller) not in _STEPS:
            # The other first-order steps are no functions, but each takes one prox of p.
            line = linecache.getline(caller.f_code.co_filename, caller.f_lineno)
            steps["first-order"] += "p.prox(" in line and _phase(_stack(caller)) == "first-order"

    earlier = sys.getprofile()
    sys.setprofile(count_steps)
    try:
        with SyncCounter() as counter:
            run()
    finally:
        sys.setprofile(earlier)
    syncs: Counter[str] = Counter()
    for stack, count in counter.sites.items():
        syncs[_phase(stack)] += count
    rates = {phase: syncs[phase] / count for phase, count in steps.items() if count}
    return rates | {"other": syncs.total() - sum(syncs[phase] for phase in rates)}


def _phase(stack: tuple[str, ...]) -> str:
    return next((_PHASES[name] for name in reversed(stack) if name in _PHASES), "other")
