"""Reading whatever users pass as an operator."""

from __future__ import annotations

from typing import Any

from .._core import is_sparse
from ._base import Operator
from ._dense import Dense
from ._identity import Identity
from ._sharding import is_distributed
from ._sparse import Sparse


def as_operator(value: Any, name: str) -> Operator:
    if isinstance(value, Operator):
        return value
    if value is None:
        return Identity()
    if is_distributed(value):
        raise TypeError(
            f"{name} is a DTensor, which only lasso, elastic_net, group_lasso and logistic_lasso "
            f"take; pass {name}.full_tensor() if it fits on one device"
        )
    if is_sparse(value):
        return Sparse(value, name=name)
    if isinstance(value, type) and issubclass(value, Operator):
        raise TypeError(f"{name} is a class; pass an instance, {value.__name__}(...)")
    if callable(value):
        raise TypeError(
            f"{name} is a function; wrap a linear function of tensors in operators.MatrixFree"
        )
    return Dense(value, name=name)
