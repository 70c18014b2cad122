"""Complex arrays and maps as real ones, with each entry a pair (real part, imaginary part)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._core import VECTOR, Frame, Input, Shape, as_array, is_sparse
from ._autograd import Map
from ._base import Operator
from ._convert import as_operator
from ._dense import Dense
from ._matrix_free import MatrixFree
from ._sparse import Sparse


def is_complex(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.is_complex()
    if isinstance(value, list | tuple):
        return any(map(is_complex, value))
    return isinstance(value, complex) or getattr(getattr(value, "dtype", None), "kind", "") == "c"


def as_pairs(value: Any, name: str) -> Any:
    """A real or complex array, (...), as a real one, (..., 2)."""
    return _stack(_parts(value, name), -1)


def on_pairs(A: Any, name: str) -> Operator:
    """The map from (*shape, 2) to (*out_shape, 2), flat for a matrix. Its adjoint is Aᴴ."""
    if isinstance(A, MatrixFree):
        forward, *adjoint = (_between_pairs(given.function) for given in A.functions)
        out_shape = None if A.declared is None else (*A.declared, 2)
        return MatrixFree(forward, adjoint[0] if adjoint else None, out_shape)
    if isinstance(A, Operator) and not isinstance(A, Dense) or callable(A):
        return _OnEachPart(as_operator(A, name))
    if is_sparse(A):
        return Sparse(_sparse_blocks(A), name=name)
    real, imaginary = _parts(A.matrix if isinstance(A, Dense) else A, name)
    if real.ndim < 2:
        raise ValueError(f"{name} must have shape (..., m, n), not {tuple(real.shape)}")
    *batch, m, n = real.shape
    return Dense(_blocks(real, imaginary).swapaxes(-3, -2).reshape(*batch, 2 * m, 2 * n), name=name)


def _parts(value: Any, name: str) -> tuple[Any, Any]:
    if not is_complex(value):
        array = as_array(value, name)
        return array, (torch if isinstance(array, Tensor) else np).zeros_like(array)
    if isinstance(value, list | tuple):
        real, imaginary = zip(*(_parts(part, name) for part in value))
    elif isinstance(value, Tensor):
        value = (value.to_dense() if is_sparse(value) else value).resolve_conj()
        real, imaginary = value.real, value.imag
    else:
        real, imaginary = value.real, value.imag
    return as_array(real, name), as_array(imaginary, name)


def _stack(arrays: Any, axis: int) -> Any:
    return torch.stack(arrays, axis) if isinstance(arrays[0], Tensor) else np.stack(arrays, axis)


def _blocks(real: Any, imaginary: Any) -> Any:
    """Each entry as the matrix, (..., 2, 2), that multiplies a pair by it."""
    negated = 0 - 1 * imaginary  # the zeros beside a real array may be of any dtype, even bool
    return _stack([_stack([real, negated], -1), _stack([imaginary, real], -1)], -2)


def _sparse_blocks(A: Any) -> Any:
    if not isinstance(A, Tensor):
        A = scipy.sparse.csr_array(A)
        blocks = _blocks(*_parts(A.data, "A"))
        return scipy.sparse.bsr_array((blocks, A.indices, A.indptr), tuple(2 * k for k in A.shape))
    A = A.to_sparse_coo().coalesce()
    index = A.indices().repeat_interleave(4, -1)
    corner = torch.arange(index.shape[-1], device=index.device)
    index[-2], index[-1] = 2 * index[-2] + corner // 2 % 2, 2 * index[-1] + corner % 2
    *batch, m, n = A.shape
    values = _blocks(*_parts(A.values(), "A")).flatten()
    return torch.sparse_coo_tensor(index, values, (*batch, 2 * m, 2 * n), check_invariants=False)


def _between_pairs(function: Map) -> Map:
    def real(pairs: Tensor) -> Tensor:
        image = function(torch.complex(*pairs.unbind(-1)))
        return as_pairs(image, "the result of MatrixFree's function")

    return real


class _OnEachPart(Operator):
    """A real operator, applied to the real and to the imaginary part."""

    def __init__(self, op: Operator) -> None:
        self.op = op

    def inputs(self, shape: Shape) -> Iterator[Input]:
        return self.op.inputs(shape[:-1])

    def output_shape(self, shape: Shape) -> Shape:
        return (*self.op.output_shape(shape[:-1]), 2)

    def bind(self, shape: Shape, frame: Frame) -> _OnEachPart:
        op = self.op.bind(shape[:-1], frame)
        return self.replace(op=op, shape=shape, out_shape=(*op.out_shape, 2))

    def forward(self, x: Tensor) -> Tensor:
        return _on_each_part(self.op.forward, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _on_each_part(self.op.adjoint, y)

    @property
    def cost(self) -> float:
        return 2 * self.op.cost

    def squared(self, like: Tensor) -> _OnEachPart:
        return self.replace(op=self.op.squared(like))


def _on_each_part(function: Map, v: Tensor) -> Tensor:
    return function(v.unflatten(-1, (-1, 2)).movedim(-1, 0)).movedim(0, -1).flatten(-2)


class CentredPairs(Operator):
    """A flat operator on pairs, less the mean pair of its image. `share`, (..., m), sums to 1."""

    parameters = {"share": VECTOR}

    def __init__(self, op: Operator, share: Tensor) -> None:
        self.op, self.share = op, share

    def inputs(self, shape: Shape) -> Iterator[Input]:
        yield from self.op.inputs(shape)
        yield from super().inputs(shape)

    def output_shape(self, shape: Shape) -> Shape:
        return self.op.output_shape(shape)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        op, bound = self.op.bind(shape, frame), super().bind(shape, frame)
        if isinstance(op, Dense):
            return op.replace(matrix=centred(op.matrix.mT, bound.share.unsqueeze(1)).mT)
        return bound.replace(op=op)

    def forward(self, x: Tensor) -> Tensor:
        return centred(self.op.forward(x), self.share)

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = y.unflatten(-1, (-1, 2))
        return self.op.adjoint((pairs - self.share[..., None] * pairs.sum(-2, True)).flatten(-2))

    @property
    def cost(self) -> float:
        return self.op.cost + 4 * self.size[0]


def mean_pair(v: Tensor, share: Tensor) -> Tensor:
    """Of the flat pairs v, (..., 2m), with the weights `share`, (..., m)."""
    return (share.unsqueeze(-1) * v.unflatten(-1, (-1, 2))).sum(-2)


def centred(v: Tensor, share: Tensor) -> Tensor:
    return (v.unflatten(-1, (-1, 2)) - mean_pair(v, share).unsqueeze(-2)).flatten(-2)
