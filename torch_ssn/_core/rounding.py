"""Keeping TF32 and bfloat16 out of float32 products and convolutions.

PyTorch's switches for them belong to the process. So the first thread that enters `full_precision`
turns them off, and the last one that leaves puts them back.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import torch

Undo = Callable[[], None]
backends: Any = torch.backends  # its modules are proxies, whose switches have no declared types

_IS_TREE = hasattr(backends, "fp32_precision")  # the switches of torch 2.9 and later
_LOWER = ("tf32", "bf16")


class _FullPrecision:
    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.undo: Undo | None = None

    def __enter__(self) -> None:
        with self.lock:
            if self.undo is None and _is_lowered():
                self.undo = _raise_tree() if _IS_TREE else _raise_flags()
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0 and self.undo is not None:
                self.undo()
                self.undo = None


full_precision = _FullPrecision()


def _uses_cuda() -> bool:
    """cuDNN's TF32 is on by default, which need not concern a process without a GPU."""
    return torch.cuda.is_initialized()


def _is_lowered() -> bool:
    if not _IS_TREE:
        is_lowered = torch.get_float32_matmul_precision() != "highest"
        return is_lowered or (_uses_cuda() and backends.cudnn.allow_tf32)
    leaves = [backends.mkldnn.matmul, backends.mkldnn.conv]
    if _uses_cuda():
        leaves += backends.cuda.matmul, backends.cudnn.conv
    return any(leaf.fp32_precision in _LOWER for leaf in leaves)


def _raise_flags() -> Undo:
    products, convolutions = torch.get_float32_matmul_precision(), backends.cudnn.allow_tf32
    torch.set_float32_matmul_precision("highest")
    backends.cudnn.allow_tf32 = False

    def undo() -> None:
        torch.set_float32_matmul_precision(products)
        backends.cudnn.allow_tf32 = convolutions

    return undo


def _raise_tree() -> Undo:
    """A switch that is "none" reads as its parent, so its own value shows once those are cleared.

    Writing back what was merely read would cut it off from its parent for good.
    """
    parents = backends, backends.cudnn, backends.mkldnn
    products = backends.cuda.matmul, backends.mkldnn.matmul
    saved = [(switch, _swap(switch, "none")) for switch in (*parents, *products)]
    # The older switch for products goes along, since PyTorch raises where the two disagree.
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    _swap(backends, "ieee")
    # cuDNN's initial value cannot be written back, but it yields to the root.
    convolutions = backends.cudnn.conv, backends.mkldnn.conv
    saved += [(own, _swap(own, "ieee")) for own in convolutions if own.fp32_precision in _LOWER]

    def undo() -> None:
        torch.set_float32_matmul_precision(older)
        for switch, value in saved:
            _swap(switch, value)

    return undo


def _swap(switch: Any, value: str) -> str:
    old = switch.fp32_precision
    if switch is backends.mkldnn:  # assigning to its attribute would set the root
        switch.set_flags(_fp32_precision=value)
    else:
        switch.fp32_precision = value
    return old
