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
        self.sets_older_cudnn = False  # whether `cudnn.allow_tf32` goes along; see `resolves`

    def __enter__(self) -> None:
        with self.lock:
            if self.undo is None and _is_lowered():
                self.undo = _raise_tree(self.sets_older_cudnn) if _IS_TREE else _raise_flags()
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0 and self.undo is not None:
                self.undo()
                self.undo = None

    def resolves(self, error: Exception) -> bool:
        """Whether the work may be tried again, because `error` came from these switches.

        Reading `cudnn.allow_tf32`, as `cudnn.flags` does, raises unless it agrees with the newer
        switches. But writing it cuts cuDNN's initial value off from the root for good, so that is
        left until a user's function turns out to read it.
        """
        if not (_IS_TREE and "cuDNN" in str(error) and "TF32" in str(error)):
            return False
        with self.lock:
            if self.undo is None:
                return False
            if not self.sets_older_cudnn:
                self.sets_older_cudnn = True
                self.undo()
                self.undo = _raise_tree(sets_older_cudnn=True)
            return _older_cudnn() is not None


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


def _older_cudnn() -> bool | None:
    """None where the newer switches disagree with it."""
    try:
        return backends.cudnn.allow_tf32
    except RuntimeError:
        return None


def _raise_tree(sets_older_cudnn: bool) -> Undo:
    """A switch that is "none" reads as its parent, so its own value shows once those are cleared.

    Writing back what was merely read would cut it off from its parent for good.
    """
    older_cudnn = _older_cudnn() if sets_older_cudnn else None
    parents = backends, backends.cudnn, backends.mkldnn
    products = backends.cuda.matmul, backends.mkldnn.matmul
    saved = [(switch, _swap(switch, "none")) for switch in (*parents, *products)]
    # The older switch for products goes along, since PyTorch raises where the two disagree.
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    if older_cudnn is not None:
        saved += [(own, own.fp32_precision) for own in (backends.cudnn.conv, backends.cudnn.rnn)]
        backends.cudnn.allow_tf32 = False
    _swap(backends, "ieee")
    # cuDNN's initial value cannot be written back, but it yields to the root.
    convolutions = backends.cudnn.conv, backends.mkldnn.conv
    saved += [(own, _swap(own, "ieee")) for own in convolutions if own.fp32_precision in _LOWER]

    def undo() -> None:
        torch.set_float32_matmul_precision(older)
        if older_cudnn is not None:
            backends.cudnn.allow_tf32 = older_cudnn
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
