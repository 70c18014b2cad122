"""Layers for linear, quadratic and conic programs."""

from __future__ import annotations

from typing import Any

from .. import functional
from ._model import ModelLayer


class QP(ModelLayer):
    """`functional.qp`, called as `layer(Q, c, A, lower, upper)`."""

    _function = functional.qp

    def __init__(self, *, l1: Any = None, **options: Any) -> None:
        super().__init__({"l1": l1}, **options)
