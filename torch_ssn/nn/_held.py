"""A layer's options, whose tensors move, save and replicate with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .._core import is_sparse, widest_dtype
from .._storage import Stored
from ._nested import Path, Slot, SparseSlot, mapped, spelled

_SIDES: dict[Path, str] = {("bounds", 0): "lower_bound", ("bounds", 1): "upper_bound"}


class Portable(Stored, torch.nn.Module):
    """Its float64 buffers narrow on the way to a device that has no float64."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        for name, buffer in self._buffers.items():
            if buffer is not None and buffer.dtype == torch.float64:
                target = fn(torch.zeros(1, dtype=torch.float32, device=buffer.device)).device
                self._buffers[name] = buffer.to(widest_dtype(target))
        return super()._apply(fn, recurse)


class Held(Portable):
    """Registers each tensor and module in an option, however deep, under a key made of its path.

    They are read back by those keys, as attributes. Replicas, parametrizations, pruning and FSDP
    all keep the attribute, though they take it out of the registered parameters.
    """

    _version = 2  # state of version 1 lacks the keys in `_inner`

    def __init__(self) -> None:
        super().__init__()
        self._options: dict[str, Any] = {}  # with slots
        self._keys: dict[str, tuple[str, ...]] = {}  # of the options that have slots
        self._inner: set[str] = set()  # the keys of what is only a part of an option

    @staticmethod
    def of_former(module: torch.nn.Module, options: dict[str, Any]) -> Held:
        """From the earliest pickles: `module` has the options that are tensors, as attributes."""
        options = options | module._parameters | module._buffers
        if "lower_bound" in options:
            options["bounds"] = tuple(options.pop(side) for side in _SIDES.values())
        held = Held().train(module.training)
        for name, value in options.items():
            held.hold(name, value)
        return held

    def hold(self, name: str, value: Any) -> None:
        for key in self._keys.pop(name, ()):
            if parametrize.is_parametrized(self, key):
                parametrize.remove_parametrizations(self, key)
            delattr(self, key)
            self._inner.discard(key)
        keys: list[str] = []

        def register(path: Path, leaf: Any) -> Any:
            if not isinstance(leaf, Tensor | torch.nn.Module):
                return leaf
            is_inner = len(path) > 1 and path not in _SIDES
            key = _SIDES.get(path) or "_".join(map(str, path)).replace(".", "_")
            while hasattr(self, key):
                key += "_"
            slot, parts = Slot(key), {key: leaf}
            if is_inner and isinstance(leaf, Tensor) and is_sparse(leaf) and not leaf.requires_grad:
                slot, parts = SparseSlot.of(key, leaf)  # type: ignore[assignment]
            for key, part in parts.items():
                if isinstance(part, torch.nn.Parameter | torch.nn.Module):
                    setattr(self, key, part)
                else:
                    self.register_buffer(
                        key, part if is_inner or part.requires_grad else part.clone()
                    )
            keys.extend(parts)
            self._inner.update(parts if is_inner else ())
            return slot

        self._options[name] = mapped(value, register, (name,))
        if keys:
            self._keys[name] = tuple(keys)

    def forward(self, copies: bool = True) -> dict[str, Any]:
        """What the slots stand for now, by key. DDP overwrites buffers before backward."""
        found = {}
        for keys in self._keys.values():
            for key in keys:
                value = getattr(self, key)
                found[key] = value.clone() if copies and key in self._buffers else value
        return found

    def filled(self, found: Mapping[str, Any]) -> dict[str, Any]:
        """The options, with what was `found` in their slots."""

        def fill(_: Path, leaf: Any) -> Any:
            return leaf.filled(found) if isinstance(leaf, Slot) else leaf

        return self._options | {name: mapped(self._options[name], fill) for name in self._keys}

    def signature(self) -> str | None:
        """The options without the values in their arrays; None if one may hide a tensor."""
        hidden = [key for key in self._modules if key != "parametrizations"]

        def described(_: Path, leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray) or is_sparse(leaf):
                return f"{type(leaf).__name__} {leaf.dtype} {leaf.shape}"
            if not isinstance(leaf, Slot | np.generic | range | torch.dtype):
                hidden.append(leaf)
            return leaf

        text = spelled(mapped(self._options, described))
        return None if hidden else text

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict, prefix: str, metadata: dict, *rest: Any
    ) -> None:
        if metadata.get("version", 1) < 2:
            for name, value in self.state_dict(keep_vars=True).items():
                if name.split(".")[0] in self._inner:
                    state.setdefault(prefix + name, value)
        for key in self._inner & self._buffers.keys():  # until now, the caller's own tensors
            if (buffer := self._buffers[key]) is not None and not buffer.requires_grad:
                self._buffers[key] = buffer.clone()
        super()._load_from_state_dict(state, prefix, metadata, *rest)
