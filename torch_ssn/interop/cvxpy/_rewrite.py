"""Keeping a problem's penalties out of CVXPY's cone form, so that atoms can take them.

A cone form gives each entry of a penalty a variable and rows of its own, which hides the structure
that the solver's fast paths need. Here a variable stands in for the penalty's value instead. The
objective is affine in it, so its cost in the cone form is the penalty's weight. `_canonical.py`
checks that in the cone form itself, and leaves to CVXPY each penalty for which it fails.
"""

from __future__ import annotations

from collections.abc import Container
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.constraints import Inequality

# CVXPY's entrywise functions, as a sign and one of the kinds in `_penalties.py`.
_ENTRYWISE = {
    cp.abs: (1, "abs"),
    cp.logistic: (1, "logistic"),
    cp.exp: (1, "exp"),
    cp.log: (-1, "neg_log"),
    cp.entr: (-1, "neg_entropy"),
}


class Penalty(NamedTuple):
    """Each entry of `value` stands for the function `kind` of some entries of `argument`.

    `path` leads to it from the objective's root, by the place of each node among its parent's args.
    """

    kind: str
    argument: Any
    value: Any
    path: tuple[int, ...]

    def labels(self) -> np.ndarray:
        """The entry of `value` that each entry of `argument` goes to, column by column."""
        own = np.arange(self.value.size).reshape(self.value.shape, order="F")
        return np.broadcast_to(own, self.argument.shape).ravel(order="F")


def without_penalties(
    expression: Any, found: list[Penalty], refused: Container[tuple], path: tuple[int, ...] = ()
) -> Any:
    """`expression` with stand-ins for the penalties that it is affine in, which join `found`.

    Those whose paths are in `refused` stay. Call it under CVXPY's `dpp_scope`, where affine means
    affine in the parameters too.
    """
    is_atom = isinstance(expression, Atom)  # an indicator is none, and has constraints as args
    if not is_atom or expression.is_affine() or not expression.variables():
        return expression
    if isinstance(expression, AffAtom):
        return expression.copy(
            [
                without_penalties(own, found, refused, (*path, place))
                for place, own in enumerate(expression.args)
            ]
        )
    if path in refused or not _is_affine(argument := expression.args[0]):
        return expression

    def stand_in(kind: str, shape: tuple[int, ...] = argument.shape) -> Any:
        found.append(Penalty(kind, argument, cp.Variable(shape), path))
        return found[-1].value

    def total(entries: Any) -> Any:
        return cp.sum(entries, axis=expression.axis, keepdims=expression.keepdims)

    if type(expression) in _ENTRYWISE:
        sign, kind = _ENTRYWISE[type(expression)]
        return sign * stand_in(kind)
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


def _is_affine(expression: Any) -> bool:
    return expression.is_affine() and expression.size > 0


def _number(expression: Any) -> float:
    """NaN unless it is fixed."""
    is_fixed = not (expression.variables() or expression.parameters())
    return np.asarray(expression.value).item() if is_fixed else np.nan
