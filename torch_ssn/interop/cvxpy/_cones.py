"""The rows Ax + b of CVXPY's cone program, grouped by the atom that holds them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ... import atoms
from ...atoms import Atom
from ._table import Table

SUPPORTED: list[Any] = [cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D]


class Cone(NamedTuple):
    """`atom` holds Ax + b at `rows`, which has the shape of the atom's argument."""

    atom: Atom
    rows: np.ndarray

    def taken(self, table: Table) -> Table:
        """Its rows. CVXPY's semidefinite cone sees only their symmetric part."""
        own = table.take(self.rows)
        if not isinstance(self.atom, atoms.PSD):
            return own
        return Table.added([own, table.take(self.rows.swapaxes(-1, -2))]).scaled(0.5)


def rows_by_id(constraints: Sequence[Any]) -> dict[int, np.ndarray]:
    ends = np.cumsum([constraint.size for constraint in constraints], dtype=int)
    return {own.id: np.arange(end - own.size, end) for own, end in zip(constraints, ends)}


def linear_rows(constraints: Sequence[Any], kind: Any) -> np.ndarray:
    rows = rows_by_id(constraints)
    return np.concatenate([np.arange(0), *(rows[c.id] for c in constraints if type(c) is kind)])


def cones_of(constraints: Sequence[Any]) -> Iterator[Cone]:
    """One for each kind of cone that is not linear, and for each order of semidefinite ones."""
    rows, kinds = rows_by_id(constraints), defaultdict(list)
    for own in constraints:
        kinds[type(own), own.shape[-1] if type(own) is cp.PSD else 0].append(own)
    for (kind, order), like in kinds.items():
        if kind is cp.PSD:
            blocks = [
                rows[c.id].reshape(c.shape, order="F").reshape(-1, order, order) for c in like
            ]
            yield Cone(atoms.PSD(), np.concatenate(blocks))
            continue
        joined = np.concatenate([rows[own.id] for own in like])
        if kind is cp.SOC:
            yield Cone(atoms.SOC([size for own in like for size in own.cone_sizes()]), joined)
        elif kind is cp.ExpCone:
            yield Cone(atoms.ExpCone(), joined)
        elif kind is cp.PowCone3D:
            alphas = [np.ravel(own.alpha.value) for own in like]
            yield Cone(atoms.PowerCone(np.concatenate(alphas)), joined)
