"""Objects whose tensors share one leading batch axis."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T", bound="Batched")

_PLACEHOLDER = torch.empty(0, device="cpu")
_PLAIN = frozenset([type(None), bool, int, float, str, dict, list])  # spares most calls of `_map`


class Batched:
    """Every tensor attribute has a leading axis of length B, or 1 if the batch shares it.

    Attributes that are `Batched` themselves, or tuples of either, are followed. Anything else is
    carried along untouched.

    So whatever is kept for each item from one step to the next (a basis, a history, a counter) is
    such an attribute, and `select` cuts it with the batch. `cached` is not for that state, but for
    what can be computed again at any time.
    """

    def map_tensors(self: T, function: Callable[[Tensor], Tensor]) -> T:
        """A copy with `function` applied to each tensor; `self` if that changes none."""
        changes = {}
        for name, value in vars(self).items():
            if type(value) not in _PLAIN and (mapped := _map(value, function)) is not value:
                changes[name] = mapped
        if not changes:
            return self
        other = self.replace(**changes)
        if type(function) is _Selection:
            for key, value in vars(self).get("_cache", {}).items():
                if isinstance(value, Derived):
                    vars(other).setdefault("_cache", {})[key] = value.map_tensors(function)
        return other

    def replace(self: T, **changes: Any) -> T:
        """A shallow copy with some attributes changed."""
        other = self.__copy__()
        vars(other).update(changes)
        return other

    def __copy__(self: T) -> T:
        other = self.__new__(type(self))
        vars(other).update(vars(self))
        vars(other).pop("_cache", None)
        return other

    def select(self: T, items: Tensor) -> T:
        """The part of the batch at the indices `items`."""
        return self.map_tensors(_Selection(items))

    def where(self: T, condition: Tensor, other: T) -> T:
        """These items where `condition`, (B, 1), holds, and those of `other` elsewhere."""
        pairs = zip(self.tensors(), other.tensors())
        return self.with_tensors([torch.where(condition, mine, theirs) for mine, theirs in pairs])

    def updated(self: T, items: Tensor | None, part: T) -> T:
        """With `part` in the places `items`; None stands for all."""
        if items is None:
            return part
        pairs = zip(self.tensors(), part.tensors())
        return self.with_tensors([whole.index_copy(0, items, own) for whole, own in pairs])

    def converted(self: T, dtype: torch.dtype) -> T:
        """A copy in another precision."""
        return self.map_tensors(lambda t: t.to(dtype) if t.is_floating_point() else t)

    def tensors(self) -> list[Tensor]:
        found: list[Tensor] = []

        def collect(tensor: Tensor) -> Tensor:
            found.append(tensor)
            return tensor

        self.map_tensors(collect)
        return found

    def batch_size(self) -> int:
        """B, or 1 if the batch shares every tensor."""
        return max((len(tensor) for tensor in self.tensors()), default=1)

    def with_tensors(self: T, tensors: Iterable[Tensor]) -> T:
        """The inverse of `tensors`."""
        source = iter(tensors)
        return self.map_tensors(lambda _: next(source))

    def skeleton(self: T) -> T:
        """A copy to call `with_tensors` on. It keeps no tensor, so no autograd graph, alive."""
        return self.taken_apart()[0]

    def taken_apart(self: T) -> tuple[T, list[Tensor]]:
        """The skeleton and the tensors, in one pass."""
        found: list[Tensor] = []

        def collect(tensor: Tensor) -> Tensor:
            found.append(tensor)
            return _PLACEHOLDER

        return self.map_tensors(collect), found

    def cached(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """`compute()`, which depends only on this object and on what `key` holds.

        A copy starts without it, unless `select` makes the copy and the value is `Derived`.
        """
        cache = vars(self).setdefault("_cache", {})
        if key not in cache:
            cache[key] = compute()
        return cache[key]

    def if_cached(self, key: Hashable) -> Any:
        """None unless it has been computed."""
        return vars(self).get("_cache", {}).get(key)


class Derived(Batched):
    """A cached value that is cheaper to cut with the batch than to compute again."""


class _Selection:
    def __init__(self, items: Tensor) -> None:
        self.items = items

    def __call__(self, tensor: Tensor) -> Tensor:
        return tensor if tensor.shape[0] == 1 else tensor.index_select(0, self.items)


def _map(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, Batched):
        return value.map_tensors(function)
    if isinstance(value, Tensor):
        return function(value)
    if type(value) is tuple and not _PLAIN.issuperset(map(type, value)):
        mapped = tuple(_map(part, function) for part in value)
        if any(new is not old for new, old in zip(mapped, value)):
            return mapped
    return value
