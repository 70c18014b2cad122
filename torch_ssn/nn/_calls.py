"""Calls and results as lists of tensors and a description, which is all that an operator takes.

`torch.compile` traces `written` and `put_together`, so they keep to the Python that it knows.
"""

from __future__ import annotations

import ast
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Plan = tuple[Any, Any]  # what to make, and of what

_parsed = functools.lru_cache(256)(ast.literal_eval)


def written(value: Any, tensors: list[Tensor], numbers: list[Any]) -> str | None:
    """A Python literal for `value`, whose tensors and numbers are appended to the lists.

    None if it holds anything else that has no literal.
    """
    if value is None or isinstance(value, bool):
        return repr(value)
    if isinstance(value, str):
        return repr("text " + value)
    if isinstance(value, torch.dtype):
        return repr("dtype " + str(value))
    if isinstance(value, np.ndarray):
        tensors.append(torch.from_numpy(value))
        return "'array'"
    if isinstance(value, (int, float)):
        numbers.append(value)
        return "'number'"
    if type(value) in (Tensor, torch.nn.Parameter) and value.layout == torch.strided:
        tensors.append(value)
        return "'tensor'"
    if not isinstance(value, (tuple, list, dict)):
        return None
    text, is_dict = "", isinstance(value, dict)
    for key in value if is_dict else range(len(value)):
        part = written(value[key], tensors, numbers)
        if part is None:
            return None
        text += (repr(key) + ":" if is_dict else "") + part + ","
    ends = "{}" if is_dict else "[]" if isinstance(value, list) else "()"
    return ends[0] + text + ends[1]


def read(text: str, tensors: Iterable[Any], numbers: Iterable[Any]) -> Any:
    """The inverse of `written`."""
    return _filled(_parsed(text), iter(tensors), iter(numbers))


def _filled(value: Any, tensors: Iterator[Any], numbers: Iterator[Any]) -> Any:
    if isinstance(value, dict):
        return {key: _filled(part, tensors, numbers) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return type(value)(_filled(part, tensors, numbers) for part in value)
    if not isinstance(value, str):
        return value
    kind, _, rest = value.partition(" ")
    if kind == "text":
        return rest
    if kind == "dtype":
        return getattr(torch, rest.removeprefix("torch."))
    if kind == "array":
        return next(tensors).numpy(force=True)
    return next(numbers if kind == "number" else tensors)


def taken_apart(value: Any, tensors: list[Tensor]) -> Plan:
    """How to make a result again from its tensors, which are appended to the list."""
    if isinstance(value, Tensor):
        tensors.append(value)
        return "tensor", len(tensors) - 1
    if isinstance(value, np.ndarray):
        tensors.append(torch.tensor(value, device="cpu"))
        return "array", len(tensors) - 1
    if value is None or isinstance(value, int | float | str):
        return "constant", value
    if dataclasses.is_dataclass(value) or hasattr(value, "_asdict"):
        fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore
        return type(value), tuple((k, taken_apart(part, tensors)) for k, part in fields.items())
    if isinstance(value, tuple):
        return "tuple", tuple(taken_apart(part, tensors) for part in value)
    raise TypeError(f"its result holds a {type(value).__name__}")


def put_together(plan: Plan, tensors: Sequence[Tensor]) -> Any:
    """The inverse of `taken_apart`."""
    kind, parts = plan
    if not isinstance(kind, str):
        return kind(**{name: put_together(part, tensors) for name, part in parts})
    if kind == "tuple":
        return tuple([put_together(part, tensors) for part in parts])  # noqa: C409
    if kind == "constant":
        return parts
    return tensors[parts].numpy() if kind == "array" else tensors[parts]
