"""Keeping a problem's penalties out of CVXPY's cone form, so that atoms can take them.

A cone form gives each entry of a penalty a variable and rows of its own, which hides the structure
that the solver's fast paths need. Here a variable stands in for the penalty's value instead. The
objective is affine in it, so its cost in the cone form is the penalty's weight.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.constraints import Inequality

# CVXPY's entrywise functions, as a sign and one of the kinds in `_penalties.py`.
_WITH_WEIGHTS = {cp.abs: (1, "abs"), cp.logistic: (1, "logistic")}
_WITH_ONE_FACTOR = {cp.exp: (1, "exp"), cp.log: (-1, "neg_log"), cp.entr: (-1, "neg_entropy")}


class Penalty(NamedTuple):
    """Each entry of `value` stands for the function `kind` of some entries of `argument`."""

    kind: str
    argument: Any
    value: Any

    def labels(self) -> np.ndarray:
        """The entry of `value` that each entry of `argument` goes to, column by column."""
        own = np.arange(self.value.size).reshape(self.value.shape, order="F")
        return np.broadcast_to(own, self.argument.shape).ravel(order="F")


def without_penalties(expression: Any, found: list[Penalty], is_even: bool = True) -> Any:
    """`expression` with stand-ins for the penalties that it is affine in, which join `found`.

    `is_even` says that the objective weighs all the entries of `expression` alike. Call it under
    CVXPY's `dpp_scope`, where affine means affine in the parameters too.
    """
    if expression.is_affine() or not expression.variables():
        return expression
    is_even = is_even or expression.size == 1
    if isinstance(expression, AffAtom):
        is_even = is_even and _weighs_evenly(expression)
        return expression.copy([without_penalties(own, found, is_even) for own in expression.args])
    if not expression.args or not _is_affine(argument := expression.args[0]):
        return expression

    def stand_in(kind: str, shape: tuple[int, ...] = argument.shape) -> Any:
        found.append(Penalty(kind, argument, cp.Variable(shape)))
        return found[-1].value

    def total(entries: Any) -> Any:
        return cp.sum(entries, axis=expression.axis, keepdims=expression.keepdims)

    if known := (_WITH_WEIGHTS | _WITH_ONE_FACTOR if is_even else _WITH_WEIGHTS).get(
        type(expression)
    ):
        return known[0] * stand_in(known[1])
    if isinstance(expression, cp.norm1):
        return total(stand_in("abs"))
    if isinstance(expression, Power) and _number(expression.p) == 2:
        return stand_in("square")
    if isinstance(expression, cp.quad_over_lin) and (divisor := _number(expression.args[1])) > 0:
        return total(stand_in("square")) / divisor
    if isinstance(expression, cp.Pnorm) and expression.p == 2:
        slices = np.zeros(argument.shape).sum(expression.axis, keepdims=True)
        return total(stand_in("norm", np.shape(slices)))
    return expression


def as_sides(constraint: Any) -> list[Any]:
    """|e| ≤ r and ‖e‖∞ ≤ r as −r ≤ e ≤ r, which needs no variables; any other as it is."""
    if isinstance(constraint, Inequality):
        size, radius = constraint.args
        is_box = isinstance(size, cp.abs) or isinstance(size, cp.norm_inf) and radius.is_scalar()
        if is_box and _is_affine(size.args[0]) and radius.is_affine():
            return [size.args[0] <= radius, -radius <= size.args[0]]
    return [constraint]


def _weighs_evenly(expression: Any) -> bool:
    if isinstance(expression, cp.multiply | DivExpression):
        return any(
            not own.variables() and (own.is_scalar() or isinstance(own, Promote))
            for own in expression.args
        )
    return isinstance(expression, Sum | AddExpression | NegExpression)


def _is_affine(expression: Any) -> bool:
    return expression.is_affine() and expression.size > 0


def _number(expression: Any) -> float:
    """NaN unless it is fixed."""
    is_fixed = not (expression.variables() or expression.parameters())
    return np.asarray(expression.value).item() if is_fixed else np.nan
