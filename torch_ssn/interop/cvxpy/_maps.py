"""From the parameters' tensors to a problem's data, on their device."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...operators import Dense, Operator, Sparse
from ._table import ONE, Table

_SMALL_MATRIX = 1 << 14  # entries, up to which a matrix is stored whole whatever its pattern


class Inputs(NamedTuple):
    """The dtype and device of one call's arithmetic, and its parameters, each (..., size)."""

    dtype: torch.dtype
    device: torch.device
    tensors: list[Tensor]

    @staticmethod
    def on(device: torch.device, settings: Mapping[str, Any]) -> Inputs:
        """In the dtype that `solve` will use, so that the problem's constants are not rounded."""
        widest = torch.float32 if device.type == "mps" else torch.float64
        return Inputs(
            torch.float32 if settings.get("compute_dtype") == torch.float32 else widest, device, []
        )

    def zeros(self, size: int) -> Tensor:
        return torch.zeros(size, dtype=self.dtype, device=self.device)


class Constant:
    """An array, with a copy on each device that has asked for it.

    It is no buffer, since `Module.float` would round it and a `state_dict` has no need of it.
    """

    def __init__(self, array: Any) -> None:
        self.array = array
        self._copies: dict[tuple, Tensor] = {}

    def __call__(self, inputs: Inputs) -> Tensor:
        key = inputs.dtype, inputs.device
        if key not in self._copies:
            with torch.inference_mode(False):  # autograd may need it in a later call
                self._copies[key] = self._tensor(*key)
        return self._copies[key]

    @cached_property
    def triplets(self) -> tuple[Constant, Constant, Constant]:
        """The rows, columns and values of a sparse array."""
        own = self.array.tocoo()
        return Constant(own.row), Constant(own.col), Constant(own.data)

    def _tensor(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        if not scipy.sparse.issparse(self.array):
            is_index = self.array.dtype.kind == "i"
            return torch.tensor(self.array, dtype=torch.long if is_index else dtype, device=device)
        own = self.array.tocoo()
        return torch.sparse_coo_tensor(
            torch.from_numpy(np.stack([own.row, own.col])),
            own.data,
            own.shape,
            dtype=dtype,
            device=device,
            check_invariants=False,
        ).coalesce()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copies": {}}


def summed(terms: Tensor, places: Tensor, size: int) -> Tensor:
    """(..., size), where entry i is the sum of the `terms` whose place is i."""
    zeros = terms.new_zeros(*terms.shape[:-1], size)
    return zeros.scatter_add(-1, places.expand(terms.shape), terms)


class Vector:
    """An affine function of the parameters. It has the batch axes of only those that it uses."""

    def __init__(self, table: Table, sizes: Sequence[int], start: Any = 0.0) -> None:
        """`start` plus the sum of each row of `table`. The parameters have `sizes` entries."""
        fixed = table.where(table.slots == ONE)
        constant = start + np.bincount(fixed.rows, fixed.values, table.height).astype(float)
        self.parts: list[tuple[int, _Product | _Selection]] = []
        for place, (end, size) in enumerate(zip(np.cumsum(sizes), sizes)):
            own = table.where((end - size <= table.slots) & (table.slots < end))
            entries = own.values, (own.rows, own.slots - (end - size))
            matrix = scipy.sparse.csr_array(entries, (table.height, size))
            matrix.eliminate_zeros()
            if matrix.nnz:
                selects = np.diff(matrix.indptr).max() == 1
                self.parts.append((place, _Selection(matrix) if selects else _Product(matrix)))
        self.constant = Constant(constant) if constant.any() or not self.parts else None

    def __call__(self, inputs: Inputs) -> Tensor:
        terms = [part(inputs.tensors[place], inputs) for place, part in self.parts]
        if self.constant is not None:
            terms.append(self.constant(inputs))
        return sum(terms[1:], terms[0])


class _Selection:
    """A sparse matrix with at most one entry in a row, which most are. It replaces `_Product`."""

    def __init__(self, matrix: Any) -> None:
        self.height, size = matrix.shape
        is_whole = np.array_equal(matrix.indices, np.arange(size))
        self.sources = None if is_whole else Constant(matrix.indices)
        self.factors = None if (matrix.data == 1).all() else Constant(matrix.data)
        self.targets = None if matrix.nnz == self.height else Constant(matrix.tocoo().row)

    def __call__(self, v: Tensor, inputs: Inputs) -> Tensor:
        if self.sources is not None:
            v = v.gather(-1, self.sources(inputs).expand(*v.shape[:-1], -1))
        if self.factors is not None:
            v = v * self.factors(inputs)
        if self.targets is None:
            return v
        zeros = v.new_zeros(*v.shape[:-1], self.height)
        return zeros.scatter(-1, self.targets(inputs).expand(v.shape), v)


class _Product:
    def __init__(self, matrix: Any) -> None:
        self.matrix, self.transposed = Constant(matrix), Constant(matrix.T)

    def __call__(self, v: Tensor, inputs: Inputs) -> Tensor:
        return _SparseProduct.apply(v, self.matrix, self.transposed)


class _SparseProduct(torch.autograd.Function):
    """A fixed sparse tensor times the last axis. torch's own lacks `vmap` and forward mode."""

    @staticmethod
    def forward(v: Tensor, matrix: Constant, transposed: Constant) -> Tensor:
        inputs = Inputs(v.dtype, v.device, [])
        if not _has_sparse_product(v.device):
            rows, columns, values = (part(inputs) for part in matrix.triplets)
            return summed(values * v.index_select(-1, columns), rows, matrix.array.shape[0])
        own = matrix(inputs)
        image = torch.sparse.mm(own, v.reshape(-1, v.shape[-1]).T.contiguous())
        return image.T.reshape(*v.shape[:-1], len(image)).clone(
            memory_format=torch.contiguous_format
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.matrices = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:  # type: ignore[override]
        return _SparseProduct.apply(gradient, *ctx.matrices[::-1]), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:  # type: ignore[override]
        return _SparseProduct.apply(tangent, *ctx.matrices)

    @staticmethod
    def vmap(info: Any, axes: tuple, v: Tensor, *matrices: Constant) -> tuple:  # type: ignore[override]
        return _SparseProduct.apply(v.movedim(axes[0], 0), *matrices), 0


def _has_sparse_product(device: torch.device) -> bool:
    """cuSPARSE adds in no fixed order, and PyTorch's deterministic mode lets that pass."""
    return device.type in ("cpu", "cuda") and not torch.are_deterministic_algorithms_enabled()


class Matrix:
    """An operator whose entries are affine in the parameters, with images of `shape`."""

    def __init__(
        self,
        table: Table,
        width: int,
        sizes: Sequence[int],
        shape: tuple[int, ...] | None = None,
        is_dense: bool = False,
    ) -> None:
        own, self.size = table.matrix, (table.height, width)
        self.shape, self.pattern = shape or (table.height,), None
        count, places = math.prod(self.size), own.rows * width + own.columns
        stored, among_stored = np.unique(places, return_inverse=True)
        if not is_dense and count > max(_SMALL_MATRIX, 4 * len(stored)):
            count, places = len(stored), among_stored
            self.pattern = scipy.sparse.csr_array(
                (np.ones(count), divmod(stored, width)), self.size
            )
            self.entry_rows = Constant(stored // width)
        self.entries = Vector(own._replace(height=count, rows=places), sizes)

    def dense(self, inputs: Inputs) -> Tensor:
        return self.entries(inputs).unflatten(-1, self.size)

    def __call__(self, inputs: Inputs) -> Operator:
        return self.operator(self.entries(inputs))

    def row_norms(self, entries: Tensor) -> Tensor:
        if self.pattern is None:
            return torch.linalg.vector_norm(entries.unflatten(-1, self.size), dim=-1)
        rows = self.entry_rows(Inputs(entries.dtype, entries.device, []))
        return summed(entries.square(), rows, self.size[0]).sqrt()

    def operator(self, entries: Tensor) -> Operator:
        op: Any
        is_flat = len(self.shape) == 1
        if self.pattern is None:
            op = (Dense if is_flat else _DenseToShape)(entries.unflatten(-1, self.size))
        else:
            op = (Sparse if is_flat else _SparseToShape)(self.pattern, values=entries)
        if not is_flat:
            op.image_shape = self.shape
        return op


class Rows:
    """Mx + b, as the `op` and the `shift` of a term. `options` are those of `Matrix`."""

    def __init__(self, table: Table, width: int, sizes: Sequence[int], **options: Any) -> None:
        self.matrix = Matrix(table, width, sizes, **options)
        self.shift = Vector(table.offsets.scaled(-1.0), sizes)

    def __call__(self, inputs: Inputs) -> tuple[Operator, Tensor]:
        return self.matrix(inputs), self.shift(inputs).unflatten(-1, self.matrix.shape)


class _ToShape:
    """A matrix whose images have a shape, as a semidefinite cone needs."""

    image_shape: tuple[int, ...]

    def output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.image_shape


class _DenseToShape(_ToShape, Dense):
    pass


class _SparseToShape(_ToShape, Sparse):
    pass
