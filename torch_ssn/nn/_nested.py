"""The tensors inside an option: taking them out, and putting others in their place."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import Batched, stored_coo
from .._problem import Constraint, Term

Path = tuple[Any, ...]

_SCALARS = frozenset([type(None), bool, int, float, str])


def mapped(value: Any, change: Callable[[Path, Any], Any], path: Path = ()) -> Any:
    """`value` with `change(path, leaf)` for each leaf but numbers, strings and None.

    Containers, atoms, operators and constraints are entered, and copied if they change.
    """
    if type(value) in _SCALARS:
        return value
    if (parts := _parts(value)) is None:
        return change(path, value)
    new = {key: mapped(part, change, (*path, key)) for key, part in parts.items()}
    if all(new[key] is part for key, part in parts.items()):
        return value
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(new.values())
    if type(value) is dict:
        return new
    other = copy.copy(value)
    vars(other).update(new)
    return other


def spelled(value: Any) -> str:
    """Like `repr`, but it also shows what atoms, operators and constraints hold."""
    if (parts := _parts(value)) is None:
        return repr(value)
    inner = ", ".join(f"{key}={spelled(part)}" for key, part in parts.items())
    return f"{type(value).__qualname__}({inner})"


def _parts(value: Any) -> dict[Any, Any] | None:
    if isinstance(value, Batched | Constraint | Term):
        return {name: part for name, part in vars(value).items() if name != "_cache"}
    if isinstance(value, tuple | list):
        return dict(zip(getattr(value, "_fields", range(len(value))), value))
    return value if type(value) is dict else None


@dataclass(frozen=True)
class Slot:
    """Stands where a tensor or a module was."""

    key: str

    def filled(self, found: Mapping[str, Any]) -> Any:
        return found[self.key]


@dataclass(frozen=True)
class SparseSlot(Slot):
    """Stands for a sparse matrix that is kept as dense parts, since DDP can send no other."""

    layout: str
    shape: tuple[int, ...]

    @staticmethod
    def of(key: str, matrix: Tensor) -> tuple[SparseSlot, dict[str, Tensor]]:
        """The slot, and the parts by their keys."""
        layout = str(matrix.layout).removeprefix("torch.")
        if matrix.layout == torch.sparse_coo:
            parts: tuple[Tensor, ...] = stored_coo(matrix)
        elif matrix.layout in (torch.sparse_csr, torch.sparse_bsr):
            parts = matrix.crow_indices(), matrix.col_indices(), matrix.values()
        else:
            parts = matrix.ccol_indices(), matrix.row_indices(), matrix.values()
        slot = SparseSlot(key, layout, tuple(matrix.shape))
        # Detached, they share its memory but are no views of it, which the compiler cannot trace.
        return slot, {key: part.detach() for key, part in zip(slot._keys(), parts)}

    def filled(self, found: Mapping[str, Any]) -> Tensor:
        parts = [found[key] for key in self._keys()]
        common: Any = {"size": self.shape, "device": parts[0].device, "check_invariants": False}
        if self.layout == "sparse_coo":
            return torch.sparse_coo_tensor(*parts, **common)
        return torch.sparse_compressed_tensor(*parts, layout=getattr(torch, self.layout), **common)

    def _keys(self) -> list[str]:
        names = ("starts", "indices", "values")[self.layout == "sparse_coo" :]
        return [f"{self.key}_{name}" for name in names]
