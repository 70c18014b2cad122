"""Linear, quadratic and conic programs."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch

from .._core import checks_together, eager, real_input
from .._problem import Constraint, Problem, Solution, as_box, solve
from ..atoms import L1
from ..atoms._internal import ConeProduct
from ..operators import Sampling
from ..operators._internal import Reordered, as_operator
from ._help import documented, documented_like
from ._keywords import CallSettings, Unpack
from ._permuted import Permuted
from ._prepared import prepared, qp_call


@documented
@prepared(qp_call)
@eager
@checks_together
def qp(
    Q: Any,
    c: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    bounds: Any = None,
    l1: Any = None,
    **settings: Unpack[CallSettings],
) -> Solution:
    """min ½xᵀQx + cᵀx + l1‖x‖₁ with lower ≤ Ax ≤ upper and x within `bounds`.

    Args:
        Q: A positive semidefinite matrix, (..., n, n), dense or sparse, an operator, or None.
        c: The costs, (..., n).
        A: A dense or sparse matrix, (..., m, n), an operator, or None.
        lower: The lower sides of the rows, (..., m), a number, or None. They may be −inf.
        upper: The upper sides, likewise. Equal sides make an equality.
        bounds: A pair (lower, upper) of limits on x, each (..., n), a number, or None.
        l1: If given, the ℓ1 penalty, (...).

    Returns:
        A `Solution` with `x`, (..., n), and the multipliers of the rows of A in `duals[0]`,
        (..., m).

    Example:
        >>> Q, c, A = torch.eye(2), torch.tensor([-2.0, -2.5]), torch.ones(1, 2)
        >>> found = F.qp(Q, c, A, upper=1.0)
        >>> found.x, found.duals[0]
        (tensor([0.2500, 0.7500]), tensor([1.7500]))
    """
    c = _cost(c)
    p = None if l1 is None else L1(real_input(l1, "l1", nonnegative=True))
    rows = _rows(A, lower, upper)
    return solve(Problem(c.shape[-1], p=p, constraints=rows, c=c, Q=Q, bounds=bounds), **settings)


@documented_like(qp)
@eager
@checks_together
def lp(
    c: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    bounds: Any = None,
    **settings: Unpack[CallSettings],
) -> Solution:
    """min cᵀx with lower ≤ Ax ≤ upper and x within `bounds`.

    The arguments are those of `qp`. x is piecewise constant in c; `smoothing` gives it a useful
    gradient.

    Returns:
        A `Solution` with `x`, (..., n), and the multipliers of the rows of A in `duals[0]`,
        (..., m).

    Example:
        >>> F.lp(torch.tensor([1.0, 2.0]), torch.ones(1, 2), 1.0, 1.0, bounds=(0, None)).x
        tensor([1., 0.])
    """
    return qp(None, c, A, lower, upper, bounds=bounds, **settings)


@documented_like(qp)
@eager
@checks_together
def conic(
    c: Any,
    A: Any,
    lower: Any,
    upper: Any,
    cones: Any,
    *,
    bounds: Any = None,
    Q: Any = None,
    **settings: Unpack[CallSettings],
) -> Solution:
    """min ½xᵀQx + cᵀx with lower ≤ Ax ≤ upper, x within `bounds`, and x in a product of cones.

    The other arguments are those of `qp`.

    Args:
        cones: Pairs in the order of x. ("free", size) and ("nonneg", size); ("soc", size) for
            ‖x[1:]‖ ≤ x[0]; ("psd", size) for a size × size matrix, stored whole, row by row;
            ("exp", 3) for (x, y, z) with y exp(x/y) ≤ z; and ("pow", alpha) for (x, y, z) with
            x^alpha y^(1 − alpha) ≥ |z|. The axes of an alpha are batch axes.

    Returns:
        A `Solution` with `x`, (..., n), and the multipliers of the rows of A in `duals[0]`,
        (..., m).

    Example:
        >>> c, A, sides = torch.eye(3)[0], torch.eye(3)[1:], torch.tensor([3.0, 4.0])
        >>> F.conic(c, A, sides, sides, [("soc", 3)]).x
        tensor([5., 3., 4.])
    """
    c = _cost(c)
    n, box = c.shape[-1], None if bounds is None else as_box(bounds)
    product = ConeProduct(cones, n, box)
    rows = _rows(A, lower, upper)
    count = len(rows)
    if box is not None and len(bounded := product.bounded_in_cones()):
        pair = bounded, product.mirror[bounded]
        sides = _larger(box.lower, *pair), -_larger(-box.upper, *pair)
        rows.append(Constraint(Sampling(np.argsort(product.order)[bounded]), *sides))
    if count and not product.is_sorted:
        rows[0].op = Reordered(rows[0].op, product.order)
    if Q is not None and not product.is_sorted:
        Q = Permuted(as_operator(Q, "Q"), product.order)
    problem = Problem(n, p=product, constraints=rows, c=_entries(c, product.order), Q=Q)
    solution = solve(problem, **settings)
    x = _entries(solution.x, np.argsort(product.order))
    return dataclasses.replace(solution, x=x, duals=solution.duals[:count])


def _entries(array: Any, index: np.ndarray) -> Any:
    """`array[..., index]`, for an array whose last axis may also broadcast."""
    if array.shape[-1:] in ((), (1,)):
        return array
    return array[
        ..., torch.as_tensor(index, device=array.device) if torch.is_tensor(array) else index
    ]


def _larger(array: Any, first: np.ndarray, second: np.ndarray) -> Any:
    larger = torch.maximum if torch.is_tensor(array) else np.maximum
    return larger(_entries(array, first), _entries(array, second))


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
