"""A call as a form and the values in its slots, and what is worked out once for its signature."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._compiled import Found, records, solve
from ..._core import (
    MATRIX,
    SCALAR,
    Frame,
    Input,
    Shape,
    can_lend,
    describe,
    from_host,
    host_array,
    lent_array,
)
from ..._solver import KernelSizes, Settings, crew, most_rounds
from ..problem import Problem
from ..solution import Solution, WarmStart

General = Callable[[Problem, Solution | None, dict[str, Any]], Solution]


class Call(NamedTuple):
    form: type[Prepared]
    slots: tuple  # tensors, arrays, numbers or None, in the order that the form gives
    options: tuple

    def checked(self) -> Iterator[tuple[Any, bool, bool]]:
        """What the kernel has shown by accepting: (value, is nonnegative, is finite)."""
        for value, role in zip(self.slots, self.form.roles(len(self.slots))):
            yield value, role.is_nonnegative, role.is_finite


class Role(NamedTuple):
    """What a slot holds."""

    kind: int  # as for `describe`
    is_data: bool = False  # it has a say in the dtype of the results
    is_nonnegative: bool = False
    is_finite: bool = True


class Unsuited(ValueError):
    """The signature is not for a kernel, and may be at fault."""


class Slot:
    """How the value in a slot becomes an array (B or 1, ...), and its gradient a tensor."""

    def __init__(self, given: Input, role: Role, item: Shape, batch_shape: Shape) -> None:
        self.shape = tuple(given.array.shape)
        own = self.shape[len(given.batch_shape) :]
        is_shared = math.prod(given.batch_shape) == 1
        count = 1 if is_shared else math.prod(batch_shape)
        self.packed = (count, *(own or (1,)))
        # Only a batch that it fills in part makes copies of it.
        is_partial = math.prod(self.packed) != math.prod(self.shape)
        self.broadcast = batch_shape + own if is_partial else None
        self.per_item = batch_shape + (() if role.kind == SCALAR else item)
        self.is_summed = role.kind == MATRIX and is_shared and math.prod(batch_shape) > 1
        is_tensor = isinstance(given.array, Tensor)
        self.device = given.array.device if is_tensor and not given.array.is_cpu else None
        self.dtype = given.array.dtype
        self.is_lent = is_tensor and not is_partial and can_lend(given.array)

    def array(self, value: Any, copy: bool = False) -> np.ndarray:
        if self.is_lent:
            return lent_array(value, self.packed, copy)
        if self.broadcast is None:
            return host_array(value, self.packed, copy)
        return (
            np.broadcast_to(host_array(value, self.shape), self.broadcast)
            .copy()
            .reshape(self.packed)
        )

    def gradient(self, array: np.ndarray) -> Tensor:
        """From each item's, or the sum if `is_summed`. Autograd sums and casts the rest."""
        array = array.reshape(self.shape if self.is_summed else self.per_item)
        if self.device is None:
            return torch.from_numpy(array)
        summed = torch.from_numpy(array).sum_to_size(self.shape).numpy()
        return from_host(summed, self.dtype, self.device)


class Prepared(ABC):
    """One signature of a form. It holds no values, and threads share it."""

    family: ClassVar[str]
    in_place: int  # the slot of the matrix that backward reads again, or −1
    duals: tuple[Shape, ...]
    has_intercept: bool | None = None  # None if the solution has no such field

    def __init__(
        self,
        slots: Sequence[Any],
        items: Sequence[Shape],
        size: tuple[int, int],
        settings: Settings,
        backend: str,
    ) -> None:
        """`items` has the shape of one item's value in each slot, to which it may broadcast."""
        roles = self.roles(len(slots))
        inputs = {}
        for k, (value, role, item) in enumerate(zip(slots, roles, items)):
            if value is not None:
                array = value if isinstance(value, Tensor) else np.asarray(value)
                inputs[k] = describe("", array, role.kind, item, role.is_data)
                if role.kind == MATRIX and tuple(array.shape[-2:]) != item or 0 in array.shape:
                    raise Unsuited
        self.frame = frame = Frame.of(inputs.values(), settings.compute_dtype, size)
        self.slots: list[Any] = [
            Slot(inputs[k], role, item, frame.batch_shape) if k in inputs else None
            for k, (role, item) in enumerate(zip(roles, items))
        ]
        self.tensors = [k for k, value in enumerate(slots) if isinstance(value, Tensor)]
        self.has_arrays = any(isinstance(value, np.ndarray) for value in slots)
        self.sizes = KernelSizes(self.family, frame.batch_size, *size)
        if not self.sizes.pays(frame.device, backend):
            raise Unsuited
        self.settings = settings
        self.tol = settings.tolerance(frame.dtype)
        self.most_rounds = most_rounds(settings.max_iter)
        self.most_active = self.sizes.most_active(backend, self.has_ridge())
        self.room = self.sizes.room_for_factors()
        shapes = [(size[1],), (), *self.duals, *[()] * bool(self.has_intercept)]
        self.output_shapes = [frame.batch_shape + shape for shape in shapes]
        heights = [height for (height,) in self.duals]
        self.blocks = [slice(end - m, end) for m, end in zip(heights, accumulate(heights))]

    @staticmethod
    @abstractmethod
    def roles(count: int) -> Sequence[Role]:
        """Of that many slots."""

    def has_ridge(self) -> bool:
        return False

    @abstractmethod
    def data(self, values: Sequence[Any], for_gradient: bool) -> Any:
        """For the kernel. For a gradient, what backward reads is private, but for `in_place`."""

    @abstractmethod
    def gradients(
        self, kept: Any, found: Found, given: records.Cotangents, wanted: Sequence[bool]
    ) -> tuple[list[Tensor | None], np.ndarray | None]:
        """In the wanted slots, and the verdicts unless every item was differentiated."""

    @abstractmethod
    def in_general(self, values: Sequence[Any], solve: Callable[[Problem], Solution]) -> Solution:
        """The same solution by operations that autograd follows."""

    def run(self, data: Any, start: tuple, for_gradient: bool, deadline: float) -> Found:
        request = records.Request(self.tol, self.most_active, self.most_rounds, *start)
        return solve(
            data, request, self.sizes.batch, self.room if for_gradient else None, crew(deadline)
        )

    def state(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> WarmStart:
        if not self.sizes.rows:  # the general way has a row of zeros then
            y = z = np.zeros((len(x), 1))
        state = [from_host(part, self.frame.dtype, self.frame.device) for part in (x, y, z)]
        return WarmStart(state[0], state[1], state[2], self.duals)

    def outputs(self, answers: records.Answers) -> list[Tensor]:
        """x, the objective, the duals, and any intercept that was fitted. Each is a copy."""
        arrays = [answers.x.copy(), answers.objective]
        for rows in self.blocks:
            arrays.append(-answers.y[:, rows])
        arrays.append(answers.intercept)
        dtype, device = self.frame.result_dtype, self.frame.device
        pairs = zip(arrays, self.output_shapes)
        return [from_host(array.reshape(shape), dtype, device) for array, shape in pairs]


def sum_of_outer_products(*pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Σ leftᵀright over the pairs: the gradient of a matrix that the batch shares."""
    lefts, rights = (torch.from_numpy(np.concatenate(side)) for side in zip(*pairs))
    return (lefts.T @ rights).numpy()
