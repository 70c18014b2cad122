"""Refusing what cannot fit, before the allocator fails or the system ends the process."""

from __future__ import annotations

import os
from collections.abc import Callable

import torch

_SURELY_FITS = 1 << 28  # bytes
_UNKNOWN_CAPACITY = 1 << 42


def check_fits(size: int, device: torch.device, subject: Callable[[], str]) -> None:
    """`size` is a lower bound, in bytes, on what the `subject` needs."""
    if size > _SURELY_FITS and size > (total := capacity(device)):
        raise ValueError(
            f"{subject()} would need at least {size / 2**30:,.1f} GiB, but the {device} device "
            f"has {total / 2**30:,.1f} GiB of memory"
        )


def capacity(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type in ("cpu", "mps") and hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return _UNKNOWN_CAPACITY
