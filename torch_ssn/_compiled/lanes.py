"""Eight floats that the processor works on at once, and counters that threads share.

LLVM's own vectoriser pays only on loops of some hundred entries, and keeps no sums in registers
across an outer loop. The rows here have tens. LLVM splits `Lanes` to fit any processor.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import lower_builtin, models, register_model, type_callable

from .views import address, intrinsic, tag

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class Lanes(types.Type):
    """It has +, − and ×, with its like or with a float on the left."""


_lanes = Lanes("Lanes")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(builder: Any, signature: Any, values: Any) -> Any:
    """Of `array[index]`, for the first two arguments of a call."""
    return address(builder, signature.args[0], *values[:2])


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


@intrinsic
def zeros(_: Any) -> Any:
    return _lanes(), lambda *_: _VECTOR(None)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The eight entries from `array[index]` on. Nothing checks that they exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _address(builder, signature, values)
        return builder.load(builder.bitcast(place, _VECTOR.as_pointer()), align=8)

    return _lanes(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _address(builder, signature, values)
        access = builder.store(values[2], builder.bitcast(place, _VECTOR.as_pointer()), align=8)
        tag(access, "entry")
        return context.get_dummy_value()

    return types.none(array, index, lanes), generate


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        for distance in (4, 2, 1):
            partners = _INDICES([lane ^ distance for lane in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(lanes), generate


@intrinsic
def fetch_and_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to `counters[index]` atomically. Returns what it was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _address(builder, signature, values)
        return builder.atomic_rmw("add", place, values[2], "monotonic")

    return types.int64(counters, index, amount), generate


@intrinsic
def fetch(_: Any, counters: Any, index: Any) -> Any:
    """`counters[index]`, read afresh each time, since another thread may write it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_address(builder, signature, values), "monotonic", 8)

    return types.int64(counters, index), generate


def _define(instruction: str, *operations: Callable[[Any, Any], Any]) -> None:
    def infer(_: Any) -> Any:
        return lambda left, right: _lanes if right == _lanes else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = values
        return getattr(builder, instruction)(_spread(builder, left), right, flags=["contract"])

    for operation in operations:
        type_callable(operation)(infer)
        for left in (Lanes, types.float64):
            lower_builtin(operation, left, Lanes)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
