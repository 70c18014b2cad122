"""Sparse matrices."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._core import (
    MATRIX,
    VECTOR,
    Frame,
    Input,
    Shape,
    describe,
    is_sparse,
    is_tracked,
    real_input,
    stored_coo,
    traits,
)
from ._autograd import linear
from ._base import Entries, Operator
from ._columnwise import Columnwise, acts_on_columns, product_shape
from ._pattern import Pattern

_COST_PER_ENTRY = 4.0  # of a sparse product, in the multiplications of a dense one


class Sparse(Operator):
    """x ↦ matrix · vec(x), of shape (m,), for a sparse matrix.

    The matrix is stored sparse, and its gradient lives on its pattern. Like `Dense`, it acts on a
    matrix variable from the left.

    Args:
        matrix: A torch or SciPy sparse matrix, (..., m, n).
        values: (..., nnz). They replace the stored values of one COO, CSR or CSC matrix, in the
            order they are stored.
        name: What error messages call the matrix.
    """

    # A bound copy has these in place of `matrix`.
    pattern: Pattern
    by_columns: bool  # whether `pattern` is that of the transpose
    values: Any

    def __init__(self, matrix: Any, *, values: Any = None, name: str = "matrix") -> None:
        if not is_sparse(matrix):
            raise TypeError(f"{name} must be a torch or SciPy sparse matrix; use Dense otherwise")
        if matrix.ndim < 2:
            raise ValueError(f"{name} must have shape (..., m, n), not {tuple(matrix.shape)}")
        if isinstance(matrix, Tensor) and matrix.dense_dim():
            raise ValueError(f"{name} has dense axes; make every axis sparse")
        self.matrix, self.name, self.values = _plain_layout(matrix), name, None
        self.matrix_shape: Shape = tuple(matrix.shape[-2:])
        stored = real_input(_stored_values(self.matrix), name)
        if values is not None:
            self.values = real_input(values, "values")
            if self.matrix is not matrix or matrix.ndim != 2:
                raise ValueError(f"with values, {name} must be one COO, CSR or CSC matrix")
            if self.values.shape[-1:] != stored.shape:
                raise ValueError(
                    f"values has shape {tuple(self.values.shape)}, "
                    f"but {name} stores {len(stored)} entries"
                )

    def inputs(self, shape: Shape) -> Iterator[Input]:
        if self.values is None:
            yield describe(self.name, self.matrix, MATRIX, shape)
        else:
            yield describe("values", self.values, VECTOR, shape)

    def output_shape(self, shape: Shape) -> Shape:
        return product_shape(self.name, self.matrix_shape, shape)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        if acts_on_columns(self.matrix_shape[1], shape):
            return Columnwise(self).bind(shape, frame)
        bound = super().bind(shape, frame)
        pattern, values, bound.by_columns = _read(self.matrix, self.values, frame)
        return bound.replace(matrix=None, pattern=pattern, values=frame.flatten(values, VECTOR))

    def forward(self, x: Tensor) -> Tensor:
        return self._product(self.by_columns, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(not self.by_columns, y)

    @property
    def cost(self) -> float:
        return _COST_PER_ENTRY * self.values.shape[-1] + sum(self.size)

    @property
    def is_dense(self) -> bool:
        return 2 * self.values.shape[-1] > math.prod(self.size)

    def squared(self, like: Tensor) -> Sparse:
        return self.cached("squared", lambda: self.replace(values=self.values.square()))

    def columns(self, index: Tensor, like: Tensor) -> Tensor:
        batch, m = len(self.values), self.size[0]
        index = index.expand(batch, -1) if batch > 1 else index
        pattern, places = self._take_columns(index.flatten())
        slots = pattern.rows.long()
        if batch > 1:
            places = places + slots // max(index.shape[1], 1) * self.values.shape[1]
        values = self.values.flatten().index_select(0, places)
        dense = values.new_zeros(index.numel() * m)
        return dense.scatter_(0, slots * m + pattern.columns, values).view(*index.shape, m)

    def restrict(self, index: Tensor) -> Sparse:
        pattern, places = self._take_columns(index)
        values = _pick(self.values, places)
        return self.replace(pattern=pattern, by_columns=True, values=values, shape=(len(index),))

    def entries(self, like: Tensor) -> Entries:
        rows, columns = self.pattern.rows.long(), self.pattern.columns.long()
        if self.by_columns:
            rows, columns = columns, rows
        return Entries(rows, columns, self.values)

    def _take_columns(self, index: Tensor) -> tuple[Pattern, Tensor]:
        if self.by_columns:
            return self.pattern.take(index)
        transposed, order = self.pattern.transposed
        pattern, places = transposed.take(index)
        return pattern, order.index_select(0, places)

    def _product(self, transpose: bool, v: Tensor) -> Tensor:
        """The stored matrix, or its transpose, times v."""
        has_kernel = _has_csr(v.device) and v.numel() > 0 and self.values.numel() > 0
        if has_kernel and not is_tracked(self.values, v):
            return self._csr_product(transpose, v)
        if has_kernel and not is_tracked(self.values):
            times = self._csr_product
            return linear(v, partial(times, transpose), partial(times, not transpose))
        pattern = self.pattern
        to, source, size = pattern.rows, pattern.columns, pattern.height
        if transpose:
            to, source, size = source, to, pattern.width
        terms = self.values * _pick(v, source)
        total = terms.new_zeros(*terms.shape[:-1], size)
        return total.scatter_add(-1, to.long().expand(terms.shape), terms)

    def _csr_product(self, transpose: bool, v: Tensor) -> Tensor:
        matrix = self.cached("transpose" if transpose else "matrix", lambda: self._csr(transpose))
        batch = self.values.shape[0]
        if batch == 1 and v.shape[:-1] == (1,):
            return torch.mv(matrix, v[0].contiguous()).unsqueeze_(0)
        v = v.expand(*v.shape[:-2], batch, -1) if batch > 1 else v
        flat = v.reshape(-1, matrix.shape[1])
        if len(flat) == 1:
            image = torch.mv(matrix, flat[0].contiguous())
        else:
            image = (matrix @ flat.T.contiguous()).T.contiguous()
        return image.view(*v.shape[:-1], matrix.shape[0] // batch)

    def _csr(self, transpose: bool) -> Tensor:
        # A product through `.t()` is far slower than one with a second CSR matrix.
        if not transpose:
            return self.pattern.matrix(self.values)
        pattern, order = self.pattern.transposed
        return pattern.matrix(_pick(self.values.detach(), order))


def _has_csr(device: torch.device) -> bool:
    """cuSPARSE adds in no fixed order, and PyTorch's deterministic mode lets that pass."""
    own = traits(device)
    return own.has_csr and (own.is_host or not torch.are_deterministic_algorithms_enabled())


def _pick(values: Tensor, index: Tensor) -> Tensor:
    if values.shape[:-1] == (1,):
        return values[0].index_select(0, index).unsqueeze(0)
    return values.gather(-1, index.long().expand(*values.shape[:-1], -1))


def _layout(matrix: Any) -> str:
    return str(matrix.layout)[-3:] if isinstance(matrix, Tensor) else matrix.format


def _plain_layout(matrix: Any) -> Any:
    if _layout(matrix) in ("coo", "csr", "csc"):
        return matrix
    return matrix.to_sparse_coo() if isinstance(matrix, Tensor) else scipy.sparse.csr_array(matrix)


def _stored_values(matrix: Any) -> Any:
    if not isinstance(matrix, Tensor):
        return matrix.data
    return stored_coo(matrix)[1] if _layout(matrix) == "coo" else matrix.values()


def _read(matrix: Any, values: Any, frame: Frame) -> tuple[Pattern, Tensor, bool]:
    """The pattern, its values (..., nnz), and whether they are those of the transpose."""
    layout, is_torch = _layout(matrix), isinstance(matrix, Tensor)
    batch_shape, (height, width) = tuple(matrix.shape[:-2]), matrix.shape[-2:]
    if values is None and is_torch and layout == "coo" and not matrix.is_coalesced():
        matrix = matrix.coalesce()
    if values is None:
        values = matrix.values() if is_torch else matrix.data
    values = frame.tensor(values)

    if layout == "coo":
        index: Any
        if is_torch:
            index = stored_coo(matrix)[0]
        else:
            index = np.stack(matrix.coords if batch_shape else (matrix.row, matrix.col))
        *items, rows, columns = frame.tensor(index, torch.long)
        if is_torch and matrix.is_coalesced() and not batch_shape:
            return Pattern.of(rows, columns, height, width), values, False
        item = torch.zeros_like(rows)
        for axis, length in zip(items, batch_shape):
            item = item * length + axis
    else:
        starts, columns = _compressed_indices(matrix, frame)
        if layout == "csc":
            height, width = width, height
        if not batch_shape and (is_torch or matrix.has_canonical_format):
            return Pattern(starts, columns, width), values, layout == "csc"
        lines = torch.repeat_interleave(starts.diff().flatten().long())
        item, rows, columns = lines // height, lines % height, columns.flatten()

    # Sort, add up repeats, and give the whole batch the union of its patterns.
    keys, places = torch.unique(rows * width + columns, return_inverse=True)
    lead = () if batch_shape else values.shape[:-1]
    total = values.new_zeros(*lead, math.prod(batch_shape) * len(keys))
    total = total.index_add(-1, item * len(keys) + places, values.flatten(len(lead)))
    pattern = Pattern.of(keys // width, keys % width, height, width)
    return pattern, total.view(*lead, *batch_shape, len(keys)), layout == "csc"


def _compressed_indices(matrix: Any, frame: Frame) -> tuple[Tensor, Tensor]:
    if not isinstance(matrix, Tensor):
        dtype = torch.int32 if matrix.indptr.dtype == np.int32 else torch.long
        return frame.tensor(matrix.indptr, dtype), frame.tensor(matrix.indices, dtype)
    if _layout(matrix) == "csr":
        return matrix.crow_indices().to(frame.device), matrix.col_indices().to(frame.device)
    return matrix.ccol_indices().to(frame.device), matrix.row_indices().to(frame.device)


class BoundSparse(Sparse):
    """A matrix that the library builds for itself, bound from the start."""

    def __init__(self, pattern: Pattern, values: Tensor, by_columns: bool = False) -> None:
        self.pattern, self.values, self.by_columns = pattern, values, by_columns
        sides = (pattern.height,), (pattern.width,)
        self.shape, self.out_shape = sides if by_columns else sides[::-1]

    @staticmethod
    def of(entries: Entries, height: int, width: int) -> BoundSparse:
        rows, columns, values = entries.coalesced(width)
        return BoundSparse(Pattern.of(rows, columns, height, width), values)


class CentredSparse(Sparse):
    """A sparse matrix less `offsets`, (..., n), which are 0 outside the columns stored in full."""

    parameters = {"offsets": VECTOR}

    def __init__(self, op: Sparse, offsets: Tensor) -> None:
        self.matrix, self.name, self.values = op.matrix, op.name, op.values
        self.matrix_shape, self.offsets = op.matrix_shape, offsets

    def bind(self, shape: Shape, frame: Frame) -> Any:
        bound: Any = super().bind(shape, frame)
        columns = bound.entries(bound.values).columns
        return bound.replace(values=bound.values - bound.offsets[:, columns], offsets=None)
