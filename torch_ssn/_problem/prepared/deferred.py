"""A solution that makes its other fields when one of them is first read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..solution import Solution


class Deferred(Solution):
    """Most calls read only x. Reading anything else makes it a plain `Solution`."""

    def __init__(self, x: Any, trace: tuple, others: Callable[[], dict[str, Any]]) -> None:
        object.__getattribute__(self, "__dict__").update(x=x, trace=trace, _others=others)

    def __getattribute__(self, name: str) -> Any:
        fields = object.__getattribute__(self, "__dict__")
        if name != "x" and name != "trace" and (others := fields.get("_others")):
            for key, value in others().items():
                fields.setdefault(key, value)
            fields.pop("_others", None)
            object.__setattr__(self, "__class__", Solution)
        return object.__getattribute__(self, name)
