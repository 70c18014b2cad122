"""Layers for linear, quadratic and conic programs."""

from __future__ import annotations

from typing import Any

from .. import functional
from ..functional._internal import Unpack
from ._help import documented
from ._keywords import (
    LPOptions,
    QPOptions,
)
from ._model import ModelLayer


@documented
class QP(ModelLayer):
    """`functional.qp`: min ½xᵀQx + cᵀx + l1‖x‖₁ with lower ≤ Ax ≤ upper and x within `bounds`.

    `layer(Q, c, A, lower, upper)` takes Q, (..., n, n), c, (..., n), A, (..., m, n), and its sides,
    (..., m), and returns x, (..., n). Its penalty is `l1`.

    Example:
        >>> simplex = ssn.nn.QP(A=torch.ones(1, 2), lower=1.0, upper=1.0, bounds=(0, None))
        >>> simplex(torch.eye(2), torch.tensor([-2.0, -2.5]))
        tensor([0.2500, 0.7500])
    """

    _function = functional.qp

    def __init__(self, *, l1: Any = None, **options: Unpack[QPOptions]) -> None:
        super().__init__({"l1": l1}, **options)


@documented
class LP(ModelLayer):
    """`functional.lp`: min cᵀx with lower ≤ Ax ≤ upper and x within `bounds`.

    `layer(c, A, lower, upper)` takes c, (..., n), A, (..., m, n), and its sides, (..., m), and
    returns x, (..., n). It has no penalty to learn.

    Example:
        >>> layer = ssn.nn.LP(bounds=(0, None))
        >>> layer(torch.tensor([1.0, 2.0]), torch.ones(1, 2), 1.0, 1.0)
        tensor([1., 0.])
    """

    _function = functional.lp

    def __init__(self, **options: Unpack[LPOptions]) -> None:
        super().__init__({}, **options)


@documented
class Conic(ModelLayer):
    """`functional.conic`: min ½xᵀQx + cᵀx with lower ≤ Ax ≤ upper, x within `bounds` and in
    `cones`.

    `layer(c, A, lower, upper)` takes c, (..., n), A, (..., m, n), and its sides, (..., m), and
    returns x, (..., n). It has no penalty to learn.

    Example:
        >>> c, A, sides = torch.eye(3)[0], torch.eye(3)[1:], torch.tensor([3.0, 4.0])
        >>> ssn.nn.Conic([("soc", 3)])(c, A, sides, sides)
        tensor([5., 3., 4.])
    """

    _function = functional.conic

    def __init__(self, cones: Any, **options: Unpack[QPOptions]) -> None:
        super().__init__({}, cones=cones, **options)
