"""Linear, quadratic and conic programs."""

from __future__ import annotations

from typing import Any

from .._inputs import real_input
from .._problem import Constraint, Problem
from .._solution import Solution
from .._solve import solve
from ..atoms import L1
from ..operators._convert import as_operator


def qp(
    Q: Any,
    c: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    bounds: Any = None,
    l1: Any = None,
    **settings: Any,
) -> Solution:
    """min ½xᵀQx + cᵀx + l1‖x‖₁ with lower ≤ Ax ≤ upper and x within `bounds`.

    Q need only be positive semidefinite. `duals[0]` is the multiplier of the rows of A.
    """
    c = _cost(c)
    p = None if l1 is None else L1(real_input(l1, "l1", nonnegative=True))
    rows = _rows(A, lower, upper)
    return solve(Problem(c.shape[-1], p=p, constraints=rows, c=c, Q=Q, bounds=bounds), **settings)


def _cost(c: Any) -> Any:
    c = real_input(c, "c")
    if c.ndim == 0:
        raise ValueError("c must have shape (..., n), not ()")
    return c


def _rows(A: Any, lower: Any, upper: Any) -> list[Constraint]:
    if A is not None:
        return [Constraint(as_operator(A, "A"), lower, upper)]
    if lower is not None or upper is not None:
        raise ValueError("lower and upper bound Ax, but A is None; bounds on x go in bounds")
    return []
