"""A cone program with parameters, and the `Problem` that their values make of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ... import Constraint, Problem, Solution, Term, atoms
from ._cones import cones_of, linear_rows
from ._maps import Inputs, Matrix, Rows, Vector
from ._penalties import Sum, Summand, merged
from ._quadratic import DenseQuadratic
from ._table import Table
from ._void import NEGLIGIBLE, VoidRows


class Form(NamedTuple):
    """min cost + ½xᵀQx + penalties, with `rows` in the cones of CVXPY's `constraints`."""

    width: int
    cost: Table
    Q: Table | None
    rows: Table
    constraints: Sequence[Any]
    penalties: Sequence[Sum] = ()
    bounds: Sequence[np.ndarray | None] = (None, None)


class Program:
    """`form`, compiled for parameters with `sizes` entries.

    The rows `priced` are sure to get a multiplier. Others may become bounds, which have none.
    """

    void: VoidRows | None = None

    def __init__(self, form: Form, sizes: Sequence[int], priced: np.ndarray) -> None:
        if not form.width:  # a `Problem` needs a variable, so it gets one that is fixed at 0
            form = form._replace(width=1, Q=None, bounds=(np.zeros(1), np.zeros(1)))
        self.width = width = form.width
        cost = form.cost.matrix
        self.c = Vector(cost.transposed(width), sizes) if len(cost.rows) else None
        self.offset = Vector(form.cost.offsets, sizes)
        self.Q = None if form.Q is None else Matrix(form.Q, width, sizes)

        equal, unequal = (linear_rows(form.constraints, kind) for kind in (cp.Zero, cp.NonNeg))
        self.bounds, folded = _bounds(form, np.setdiff1d(unequal, priced), sizes)
        linear = np.concatenate([equal, np.setdiff1d(unequal, folded)])
        self.linear = Rows(form.rows.take(linear), width, sizes) if len(linear) else None
        absent = np.where(np.arange(len(linear)) < len(equal), 0.0, np.inf)
        self.upper = Vector(
            form.rows.take(equal).offsets.scaled(-1.0)._replace(height=len(linear)), sizes, absent
        )
        self.void = VoidRows.of(form.rows, form.constraints, linear)

        cones = list(cones_of(form.constraints))
        self.cones = [
            (own.atom, Rows(own.taken(form.rows), width, sizes, shape=own.rows.shape))
            for own in cones
        ]
        order = np.concatenate([linear, *(cone.rows.ravel() for cone in cones)])
        self.places = np.zeros(form.rows.height, int)  # of each row, among the multipliers
        self.places[order] = np.arange(len(order))

        self.quadratic, sums = None, list(merged(form.penalties, width))
        if not cones and all(own.kind == "square" for own in sums) and (self.linear or self.Q):
            self.quadratic = DenseQuadratic.of(form.Q, sums, form.rows.take(equal), width, sizes)
        self.summands = [] if self.quadratic else [Summand(own, width, sizes) for own in sums]
        self.p = next((own for own in self.summands if own.is_on_x and own.kind != "square"), None)

    def problem(self, inputs: Inputs) -> Problem:
        Q: Any = self.Q(inputs) if self.Q and not self.quadratic else None
        c = self.c(inputs) if self.c else None
        if self.quadratic:
            Q, c = self.quadratic(inputs, c)
        terms = [Term(atom, *rows(inputs)) for atom, rows in self.cones]
        terms += [own.term(inputs) for own in self.summands if own is not self.p]
        return Problem(
            self.width,
            p=self.p and self.p.atom(inputs),
            terms=terms,
            constraints=[self._constraint(self.linear, inputs)] if self.linear else [],
            c=inputs.zeros(self.width) if c is None and not terms else c,  # it tells the device
            Q=Q,
            bounds=self.bounds and tuple(side and side(inputs) for side in self.bounds),
        )

    def _constraint(self, rows: Rows, inputs: Inputs) -> Constraint:
        entries = rows.matrix.entries(inputs)
        lower = rows.shift(inputs)
        upper = self.upper(inputs)
        if self.void is not None:
            is_void = self.void(rows.matrix.row_norms(entries.detach()), lower.detach(), inputs)
            lower = torch.where(is_void, -math.inf, lower)
            upper = torch.where(is_void, math.inf, upper)
        return Constraint(rows.matrix.operator(entries), lower, upper)

    def constant(self, inputs: Inputs) -> Tensor:
        """The part of the objective that `problem` leaves out."""
        offset = self.offset(inputs).squeeze(-1)
        return offset + self.quadratic.constant(inputs) if self.quadratic else offset

    def multipliers(self, solution: Solution) -> Tensor:
        """In the dual cones, with that of each row at its entry of `places`."""
        parts, batch = list(solution.duals[: self.linear is not None]), solution.status.shape
        for (atom, rows), dual in zip(self.cones, solution.duals[len(parts) :]):
            if isinstance(atom, atoms.PSD):  # its other part meets only zero rows, and is arbitrary
                dual = (dual + dual.mT) / 2
            parts.append(dual.reshape(*batch, math.prod(rows.matrix.shape)))
        return -torch.cat(parts, -1) if parts else solution.x[..., :0]


def _bounds(form: Form, candidates: np.ndarray, sizes: Sequence[int]) -> tuple[Any, np.ndarray]:
    """The two sides of x, and the inequalities among `candidates` that went into them."""
    columns, factors = form.rows.single_entries()
    candidates = candidates[abs(factors[candidates]) > NEGLIGIBLE]  # the others may be void
    sides, folded = [], []
    for sign, given in zip((1, -1), form.bounds):
        start = np.full(form.width, -sign * np.inf) if given is None else np.array(given, float)
        own = candidates[(sign * factors[candidates] > 0) & np.isinf(start[columns[candidates]])]
        own = own[np.unique(columns[own], return_index=True)[1]]  # one row for each entry
        start[columns[own]] = 0.0
        side = form.rows.take(own).offsets.scaled(-1 / factors[own])
        side = side._replace(height=form.width, rows=columns[own][side.rows])
        sides.append(Vector(side, sizes, start) if np.isfinite(start).any() else None)
        folded.append(own)
    return sides if any(sides) else None, np.concatenate(folded)
