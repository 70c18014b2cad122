"""Bringing a problem's inputs to one device, one dtype and one flat batch axis."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._storage import Stored
from .batched import Batched
from .devices import traits
from .inputs import Shape, is_sparse
from .memory import check_fits
from .transforms import is_transformed

# A parameter's kind is the number of its own axes; the axes before those are batch axes.
SCALAR, VECTOR, MATRIX = 0, 1, 2
ENTRYWISE = -1  # one value per entry of the argument, or anything that broadcasts to that

P = TypeVar("P", bound="Parametrized")


class Input(NamedTuple):
    name: str
    array: Any
    batch_shape: Shape
    is_data: bool = True  # data decides the result's dtype; penalties and bounds follow it


def describe(name: str, array: Any, kind: int, shape: Shape, is_data: bool = True) -> Input:
    """Split off the batch axes of an input that goes with an argument of shape `shape`."""
    given = tuple(array.shape)
    if kind != ENTRYWISE:
        if len(given) < kind:
            raise ValueError(f"{name} needs at least {kind} axes, but its shape is {given}")
        return Input(name, array, given[: len(given) - kind], is_data)
    if any(have not in (1, want) for have, want in zip(reversed(given), reversed(shape))):
        raise ValueError(f"{name} has shape {given}, which does not broadcast to (..., *{shape})")
    if len(shape) == 1 and shape != (1,) and given == (*shape, 1):
        raise ValueError(
            f"{name} has shape {given}, which would be read as a batch of {shape[0]}. Drop the "
            f"last axis for one problem, or expand it to {shape + shape} for a batch."
        )
    return Input(name, array, given[: max(len(given) - len(shape), 0)], is_data)


@dataclass(frozen=True)
class Frame:
    """What all the tensors of one solve have in common."""

    batch_shape: Shape
    dtype: torch.dtype
    device: torch.device
    result_dtype: torch.dtype
    rounding: float = 0.0  # the relative precision of the coarsest input
    is_saved: bool = False  # whether backward may read the inputs again

    @staticmethod
    def of(
        inputs: Iterable[Input], dtype: torch.dtype | None = None, size: tuple[int, int] = (0, 0)
    ) -> Frame:
        """`size` is the rows and variables of one problem, to refuse a batch that cannot fit."""
        inputs = list(inputs)
        device = _common_device(inputs)
        dtype = dtype or widest_dtype(device)
        result_dtype, rounding = _common_dtype(inputs)
        batch_shape = _common_batch_shape(inputs)
        entries = _least_entries(inputs, batch_shape, *size)
        check_fits(entries * dtype.itemsize, device, lambda: _problems(inputs, batch_shape, *size))
        return Frame(batch_shape, dtype, device, result_dtype or dtype, rounding, _is_saved(inputs))

    @property
    def batch_size(self) -> int:
        return math.prod(self.batch_shape)

    def tensor(self, array: Any, dtype: torch.dtype | None = None) -> Tensor:
        return to_tensor(array, dtype or self.dtype, self.device, copy=self.is_saved)

    def flatten(self, array: Any, kind: int, shape: Shape = ()) -> Tensor:
        """`array` with one batch axis, of length 1 if it is shared.

        Scalars become (B, 1), and entrywise values (B, n) or (B, 1).
        """
        tensor = self.tensor(array)
        split = max(tensor.ndim - (len(shape) if kind == ENTRYWISE else kind), 0)
        batch, own = tensor.shape[:split], tensor.shape[split:]
        if kind == SCALAR:
            flat: Shape = (1,)
        elif kind != ENTRYWISE:
            flat = own
        elif own.numel() == 1:
            flat = (1,)
        else:
            tensor = tensor if own == shape else tensor.expand(*batch, *shape)
            own, flat = torch.Size(shape), (math.prod(shape),)
        if batch.numel() == 1:
            return reshaped(tensor, (1, *flat))
        tensor = tensor if batch == self.batch_shape else tensor.expand((*self.batch_shape, *own))
        return reshaped(tensor, (self.batch_size, *flat))


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float64 if traits(device).has_float64 else torch.float32


def to_tensor(array: Any, dtype: torch.dtype, device: torch.device, copy: bool = False) -> Tensor:
    """With `copy`, it shares no memory with a NumPy array, whose changes autograd cannot see."""
    if isinstance(array, Tensor):
        if array.dtype == torch.float64 and not traits(device).has_float64:
            array = array.to(dtype)  # before it moves, so that its gradient widens after it is back
        return array.to(device=device, dtype=dtype)
    given = array = np.asarray(array)
    if not array.dtype.isnative or any(stride < 0 for stride in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    if dtype == torch.float32:
        array = array.astype(np.float32, copy=False)
    if not array.flags.writeable:
        array = array.copy(order="K")
    return torch.from_numpy(array).to(device=device, dtype=dtype, copy=copy and array is given)


def _is_saved(inputs: list[Input]) -> bool:
    needs_gradient = any(getattr(given.array, "requires_grad", False) for given in inputs)
    return (needs_gradient and torch.is_grad_enabled()) or is_transformed()


def _least_entries(inputs: list[Input], batch_shape: Shape, rows: int, variables: int) -> int:
    """Two copies of the iterate and its records, and the inputs that `flatten` must repeat."""
    count, entries = math.prod(batch_shape), 2 * (variables + 2 * rows + 4)
    for given in inputs:
        if 1 < math.prod(given.batch_shape) < count and not is_sparse(given.array):
            entries += math.prod(given.array.shape[len(given.batch_shape) :])
    return count * entries


def _problems(inputs: list[Input], batch_shape: Shape, rows: int, variables: int) -> str:
    size = f"{variables:,} variables and {rows:,} rows"
    if math.prod(batch_shape) == 1:
        return f"a problem whose shape and operators give it {size}"
    shapes = ", ".join(
        f"{given.name} has shape {tuple(given.array.shape)}"
        for given in inputs
        if given.batch_shape
    )
    return (
        f"{shapes}, so the batch has shape {batch_shape}; its {math.prod(batch_shape):,} problems"
        + f" of {size}" * (variables > 0)
    )


def _common_device(inputs: list[Input]) -> torch.device:
    tensors = [given for given in inputs if isinstance(given.array, Tensor)]
    # As in torch, a 0-d tensor on the CPU goes with any device.
    placed = [given for given in tensors if given.array.ndim or given.array.device.type != "cpu"]
    if not placed:
        return torch.device("cpu")
    first = placed[0]
    for other in placed:
        if other.array.device != first.array.device:
            raise ValueError(
                f"{first.name} is on {first.array.device} but {other.name} is on "
                f"{other.array.device}; move them to one device"
            )
    if first.array.is_meta:
        raise ValueError(f"{first.name} is on the meta device, so it has no values to solve with")
    return first.array.device


def _common_dtype(inputs: list[Input]) -> tuple[torch.dtype | None, float]:
    """The promoted floating dtype of the most telling inputs, and the largest eps of any.

    Tensors of data come first.
    """
    best: tuple[bool, ...] = ()
    common, rounding = None, 0.0
    for given in inputs:
        is_tensor = isinstance(given.array, Tensor)
        dtype = given.array.dtype if is_tensor else _NUMPY_FLOATS.get(given.array.dtype.char)
        if dtype is None or not dtype.is_floating_point:
            continue
        rounding = max(rounding, torch.finfo(dtype).eps)
        rank = (given.array.ndim > 0 and given.is_data, is_tensor, given.array.ndim > 0)
        if rank > best or common is None:
            best, common = rank, dtype
        elif rank == best and dtype != common:
            common = torch.promote_types(common, dtype)
    return common, rounding


_NUMPY_FLOATS = {"e": torch.float16, "f": torch.float32, "d": torch.float64}


def _common_batch_shape(inputs: list[Input]) -> Shape:
    shape: Shape = ()
    for given in inputs:
        if given.batch_shape and given.batch_shape != shape:
            try:
                shape = (
                    np.broadcast_shapes(shape, given.batch_shape) if shape else given.batch_shape
                )
            except ValueError:
                batches = ", ".join(f"{i.name} {i.batch_shape}" for i in inputs if i.batch_shape)
                raise ValueError(f"the batch shapes do not broadcast: {batches}") from None
    return shape


class Parametrized(Stored, Batched):
    """An atom or operator. It holds its inputs as given, until `bind` prepares a private copy."""

    parameters: ClassVar[Mapping[str, int]] = {}
    """The attributes that hold real inputs (or None), with the kind of each."""

    _holds_data: ClassVar[bool] = False
    shape: Shape  # of one item's argument; set by `bind`

    def inputs(self, shape: Shape) -> Iterator[Input]:
        """The real inputs, for an argument of shape `shape`."""
        for name, kind in self.parameters.items():
            array = getattr(self, name)
            if array is not None:
                yield describe(name, array, kind, shape, self._holds_data)

    def bind(self: P, shape: Shape, frame: Frame) -> P:
        """A copy for arguments of shape `shape`, whose parameters have one flat batch axis.

        Override it to check `shape`, and to move index tensors by `frame.tensor`.
        """
        given = {name: getattr(self, name) for name in self.parameters}
        flat = {
            name: frame.flatten(array, self.parameters[name], shape)
            for name, array in given.items()
            if array is not None
        }
        return self.replace(shape=shape, **flat)


def reshaped(tensor: Tensor, shape: Shape) -> Tensor:
    """Even a reshape that changes nothing would be a node for autograd to visit."""
    return tensor if tensor.shape == shape else tensor.reshape(shape)
