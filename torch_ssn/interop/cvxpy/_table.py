"""Matrices whose entries are affine in the parameters, while a problem is compiled."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import structural_rank

ONE = -1  # the column of the offsets, and the slot of what no parameter multiplies


class Table(NamedTuple):
    """Mx + b: entry (rows[k], columns[k]) gains values[k] times the parameters' entry slots[k]."""

    height: int
    rows: np.ndarray
    columns: np.ndarray
    slots: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(matrix: Any, offsets: Any = None) -> Table:
        """Of numbers."""
        width = matrix.shape[1]
        if offsets is not None:
            matrix = scipy.sparse.hstack([matrix, scipy.sparse.coo_array(offsets[:, None])])
        own = scipy.sparse.coo_array(matrix)
        rows, columns = own.row.astype(int), np.where(own.col < width, own.col.astype(int), ONE)
        return Table(own.shape[0], rows, columns, np.full(own.nnz, ONE), own.data.astype(float))

    @staticmethod
    def identity(size: int) -> Table:
        return Table.of(scipy.sparse.identity(size))

    @staticmethod
    def stacked(tables: Sequence[Table]) -> Table:
        tops = np.cumsum([0, *(table.height for table in tables)])
        moved = [table._replace(rows=table.rows + top) for table, top in zip(tables, tops)]
        return Table.added(moved)._replace(height=int(tops[-1]))

    @staticmethod
    def added(tables: Sequence[Table]) -> Table:
        return Table(tables[0].height, *map(np.concatenate, zip(*(own[1:] for own in tables))))

    def where(self, mask: np.ndarray) -> Table:
        return Table(self.height, *(field[mask] for field in self[1:]))

    def take(self, index: np.ndarray) -> Table:
        """The rows `index`, which may repeat."""
        count = len(self.rows)
        by_row = scipy.sparse.csr_array(
            (np.ones(count), (self.rows, np.arange(count))), (self.height, count)
        )
        picked = by_row[index.ravel()].tocoo()
        return self.where(picked.col)._replace(height=index.size, rows=picked.row.astype(int))

    def transposed(self, width: int) -> Table:
        """Of a table without offsets."""
        return self._replace(height=width, rows=self.columns, columns=self.rows)

    def structural_rank(self, width: int) -> int:
        """Of a table without offsets: the largest rank that any values on its pattern give."""
        entries = (
            np.ones(len(self.rows)),
            (self.rows.astype(np.int32), self.columns.astype(np.int32)),
        )
        return structural_rank(scipy.sparse.csr_array(entries, (self.height, width)))

    def scaled(self, factors: Any) -> Table:
        """Each row times its factor."""
        return self._replace(values=self.values * np.broadcast_to(factors, self.height)[self.rows])

    @property
    def matrix(self) -> Table:
        return self.where(self.columns != ONE)

    @property
    def offsets(self) -> Table:
        return self.where(self.columns == ONE)

    def single_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The column and the factor of each row that is a fixed multiple of one entry of x.

        The factor of any other row is 0.
        """
        own = self.matrix
        is_alone = np.bincount(own.rows, minlength=self.height)[own.rows] == 1
        own = own.where(is_alone & (own.slots == ONE))
        columns, factors = np.zeros(self.height, int), np.zeros(self.height)
        columns[own.rows], factors[own.rows] = own.columns, own.values
        return columns, factors
