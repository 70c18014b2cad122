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


class LP(ModelLayer):
    """`functional.lp`, called as `layer(c, A, lower, upper)`."""

    _function = functional.lp

    def __init__(self, **options: Any) -> None:
        super().__init__({}, **options)


class Conic(ModelLayer):
    """`functional.conic`, called as `layer(c, A, lower, upper)`."""

    _function = functional.conic

    def __init__(self, cones: Any, **options: Any) -> None:
        super().__init__({}, cones=cones, **options)
