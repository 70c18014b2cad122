"""CVXPY's cone form of a problem, as a function of its parameters."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
import scipy.sparse
from cvxpy.reductions.solution import failure_solution
from cvxpy.utilities.scopes import dpp_scope

from ._cones import rows_by_id
from ._penalties import Sum
from ._program import Form
from ._rewrite import Penalty, as_sides, without_penalties
from ._solver import WithoutBounds, by_constraint
from ._table import ONE, Table


class Source(NamedTuple):
    """A tensor that the data are affine in: the layer's parameter at `place`, or its logarithm."""

    place: int
    is_log: bool
    size: int


class Output(NamedTuple):
    """Where a variable is among the entries of x, or among the multipliers of the rows.

    Both arrays have the variable's shape. `is_stored` is False where it is zero by its pattern.
    """

    is_dual: bool
    places: np.ndarray
    is_stored: np.ndarray


class Canonical(NamedTuple):
    form: Form
    sources: list[Source]
    outputs: list[Output]


class _Stuffing(WithoutBounds):
    """Ends CVXPY's reductions before the parameters need values."""

    def __init__(self, has_Q: bool) -> None:
        super().__init__()
        self.has_Q = has_Q

    def supports_quad_obj(self) -> bool:
        return self.has_Q

    def apply(self, problem: Any) -> tuple[dict, dict]:
        return self._prepare_data_and_inv_data(problem)[1:]


def canonicalise(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool, backend: str | None
) -> Canonical:
    """Each variable is one of the problem's, or a dual variable of one of its constraints."""
    owners = {dual.id: own for own in problem.constraints for dual in own.dual_variables}
    priced = {owners[v.id].id: owners[v.id] for v in variables if v.id in owners}
    leaves = [(place, False, parameter) for place, parameter in enumerate(parameters)]
    primal, renamed = {v.id: v for v in variables if v.id not in owners}, {}
    if gp:
        logarithms = cp.reductions.Dgp2Dcp()
        problem, renamed = logarithms.apply(problem)[0], logarithms.cons_id_map
        new = {leaf.id: leaf for leaf in (*problem.parameters(), *problem.variables())}
        ids = logarithms.param_id_map | logarithms.var_id_map
        leaves += [(place, True, new[ids[p.id][0]]) for place, _, p in leaves if p.id in ids]
        primal = {key: new[ids[key][0]] for key in primal}
    priced = {renamed.get(key, key): own for key, own in priced.items()}

    # Each round leaves more penalties to CVXPY, so at worst the last is its plain cone form.
    refused: set[tuple] = set()
    while True:
        rewritten = _Rewritten(problem, leaves, list(primal.values()), priced, refused, backend)
        unsound = rewritten.unsound()
        if not unsound:
            break
        refused |= unsound

    outputs = _duals(priced, rewritten.constraints, rewritten.chain, rewritten.inverse)
    for (key, variable), own in zip(primal.items(), rewritten.variables):
        columns, factors = (
            part.reshape(variable.shape, order="F")
            for part in _on(rewritten.is_kept, own).single_entries()
        )
        outputs[key] = Output(False, columns, factors != 0)
    if missing := [v for v in variables if v.id not in outputs]:
        raise ValueError(
            f"variables holds {missing[0]}, a dual that CVXPY's cone form does not keep"
        )
    return Canonical(rewritten.form(), rewritten.sources, [outputs[own.id] for own in variables])


class _Rewritten:
    """The cone form of a problem with stand-ins for its penalties, except those in `refused`.

    Its tables have the stand-ins' columns too. `is_kept` marks the other columns.
    """

    def __init__(
        self,
        problem: Any,
        leaves: list[tuple],
        variables: list[Any],
        priced: Container[int],
        refused: Container[tuple],
        backend: str | None,
    ) -> None:
        self.penalties: list[Penalty] = []
        sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        with dpp_scope():
            objective = sign * without_penalties(problem.objective.expr, self.penalties, refused)
            constraints = [
                part
                for key, own in {own.id: own for own in problem.constraints}.items()
                for part in ([own] if key in priced else as_sides(own))
            ]
        # A constraint on an affine expression makes CVXPY write out its rows. They are only read.
        arguments = [cp.NonNeg(own.argument) for own in self.penalties]
        values = [cp.NonNeg(own.value) for own in self.penalties]
        wanted = [cp.NonNeg(variable) for variable in variables]
        probes = arguments + values + wanted
        probed: Any = cp.Problem(cp.Minimize(objective), constraints + probes)
        # In quad_form(x, P), Q can take a parameter in P, and only a cone can take one in x.
        solver = _Stuffing(has_Q=probed.is_dpp(quad_form_dpp="qp"))
        data, self.chain, self.inverse = probed.get_problem_data(
            solver, enforce_dpp=True, canon_backend=backend
        )
        stuffed = data[keys.PARAM_PROB]
        self.sources, slots = _sources(leaves, stuffed, self.chain)
        self.cost, self.Q, rows = _tables(stuffed, slots)

        renamed = self.chain.compose_constr_id_map()
        row_ids = rows_by_id(stuffed.constraints)
        probe_ids = {probe.id: renamed.get(probe.id, probe.id) for probe in probes}
        are_probes = set(probe_ids.values())

        def read(probe: Any) -> Table:
            return rows.take(row_ids.get(probe_ids[probe.id], np.arange(0)))

        self.constraints = [own for own in stuffed.constraints if own.id not in are_probes]
        self.rows = rows.take(_joined(row_ids[own.id] for own in self.constraints))
        self.variables = [read(probe) for probe in wanted]
        self.stand_ins = [read(probe).single_entries()[0] for probe in values]
        self.is_kept = ~np.isin(np.arange(stuffed.x.size), _joined(self.stand_ins))
        costs = self.cost.matrix.transposed(stuffed.x.size)
        self.sums = [
            Sum(penalty.kind, read(probe), costs.take(columns), penalty.labels())
            for penalty, probe, columns in zip(self.penalties, arguments, self.stand_ins)
        ]

    def unsound(self) -> set[tuple]:
        """The paths of the penalties that `form` would get wrong.

        It drops the stand-ins' columns, so they must occur in the cost alone. They do not where
        CVXPY defines an affine atom by equalities, as it does `cumsum`.
        """
        tables = [self.rows, self.Q, *(own.arguments for own in self.sums)]
        is_used = np.zeros(len(self.is_kept), bool)
        is_used[_joined(own.matrix.columns for own in tables if own is not None)] = True
        return {
            penalty.path
            for penalty, own, columns in zip(self.penalties, self.sums, self.stand_ins)
            if is_used[columns].any() or not own.fits_its_atom()
        }

    def form(self) -> Form:
        is_kept = self.is_kept
        return Form(
            int(is_kept.sum()),
            _on(is_kept, self.cost),
            None if self.Q is None else _on(is_kept, self.Q.take(np.flatnonzero(is_kept))),
            _on(is_kept, self.rows),
            self.constraints,
            [own._replace(arguments=_on(is_kept, own.arguments)) for own in self.sums],
        )


def _joined(indices: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.arange(0), *indices])


def _sources(leaves: list[tuple], stuffed: Any, chain: Any) -> tuple[list[Source], np.ndarray]:
    """The sources, and the place among all their entries of each of CVXPY's parameter entries."""
    sources = [Source(place, is_log, leaf.size) for place, is_log, leaf in leaves]
    starts = np.cumsum([0, *(source.size for source in sources)])
    numbered = {
        leaf.id: start + np.arange(leaf.size).reshape(leaf.shape)
        for (*_, leaf), start in zip(leaves, starts)
    }
    for reduction in chain.reductions:  # symmetric, diagonal and sparse parameters lose entries
        numbered = reduction.param_forward(numbered)
    slots = np.full(stuffed.total_param_size + 1, ONE)
    for parameter in stuffed.parameters:
        start = stuffed.param_id_to_col[parameter.id]
        slots[start : start + parameter.size] = np.ravel(numbered[parameter.id], order="F")
    return sources, slots


def _tables(stuffed: Any, slots: np.ndarray) -> tuple[Table, Table | None, Table]:
    """The cost, Q and the rows. CVXPY has a row for each of their entries, column by column."""
    width = stuffed.x.size

    def table(tensor: Any, height: int) -> Table:
        own = scipy.sparse.coo_array((0, 0) if tensor is None else tensor)
        columns, rows = divmod(own.row.astype(int), max(height, 1))
        columns[columns == width] = ONE
        return Table(height, rows, columns, slots[own.col], own.data).where(own.data != 0)

    Q = table(stuffed.P, width)
    return table(stuffed.q, 1), Q if len(Q.rows) else None, table(stuffed.A, stuffed.constr_size)


def _on(is_kept: np.ndarray, table: Table) -> Table:
    """With only some of the columns, and the offsets."""
    own = table.where(np.append(is_kept, True)[table.columns])
    return own._replace(columns=np.append(np.cumsum(is_kept) - 1, ONE)[own.columns])


def _duals(priced: dict[int, Any], real: list, chain: Any, inverse: list) -> dict[int, Output]:
    """CVXPY's way back only rearranges multipliers, so row numbers show where each one lands."""
    if not priced:
        return {}
    numbers = np.arange(sum(own.size for own in real), dtype=float)
    solution = failure_solution(keys.INFEASIBLE, {}, by_constraint(numbers, real))
    for reduction, own in reversed(list(zip(chain.reductions[:-1], inverse))):
        solution = reduction.invert(solution, own)
    outputs = {}
    for key, constraint in priced.items():
        if key in solution.dual_vars:
            twin = constraint.copy()  # the caller's own keeps its values
            twin.save_dual_value(solution.dual_vars[key])
            for dual, filled in zip(constraint.dual_variables, twin.dual_variables):
                if filled.value is not None:
                    index = np.reshape(filled.value, dual.shape).astype(int)
                    outputs[dual.id] = Output(True, index, np.ones(dual.shape, bool))
    return outputs
