"""Reading whatever users pass as an operator."""

from __future__ import annotations

from typing import Any

from ._base import Operator
from ._dense import Dense
from ._identity import Identity


def as_operator(value: Any, name: str) -> Operator:
    if isinstance(value, Operator):
        return value
    if value is None:
        return Identity()
    return Dense(value, name=name)
