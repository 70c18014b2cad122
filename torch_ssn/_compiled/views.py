"""What an array is inside a kernel: a pointer and a shape.

Numba's own arrays carry five more words and their strides. A record of ten takes longer to pass to
a function than a small problem takes to solve, and doubles the time to compile. A view has `len`,
`shape`, and indexing by integers or by `[start:]`. Nothing checks an index, or wraps it around.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # a call omits the first parameter, which its type denies

# Python's buffer protocol
_INT, _WORD, _POINTER = ir.IntType(32), ir.IntType(64), cgutils.voidptr_t
_PY_BUFFER = ir.LiteralStructType(
    [_POINTER, _POINTER, _WORD, _WORD, _INT, _INT, _POINTER, _WORD.as_pointer(), *[_POINTER] * 3]
)
_ITEMSIZE, _NDIM, _SHAPE = 3, 5, 7
_C_CONTIGUOUS = 0x38


class View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype = dtype
        self.ndim = ndim
        super().__init__(f"{dtype}x{ndim}")


@register_model(View)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: View) -> None:
        shape = types.UniTuple(types.int64, kind.ndim)
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), ("shape", shape)])


extending.make_attribute_wrapper(View, "shape", "shape")


def _made(context: Any, builder: Any, kind: View, data: Any, shape: list[Any]) -> Any:
    view = builder.insert_value(context.get_value_type(kind)(ir.Undefined), data, 0)
    return builder.insert_value(view, cgutils.pack_array(builder, shape), 1)


def _size(builder: Any, view: Any, axis: int) -> Any:
    return builder.extract_value(view, [1, axis])


def address(builder: Any, kind: View, view: Any, index: Any) -> Any:
    """Of the first entry of `view[index]`."""
    # What is worth vectorising uses `Lanes`. LLVM's unrolling of the other loops slows short ones.
    builder.function.attributes.add("optsize")
    is_tuple = not isinstance(index.type, ir.IntType)
    offset, *others = cgutils.unpack_tuple(builder, index) if is_tuple else [index]
    for axis in range(1, kind.ndim):
        offset = builder.mul(offset, _size(builder, view, axis))
        offset = builder.add(offset, others.pop(0)) if others else offset
    return builder.gep(builder.extract_value(view, 0), [offset])


def tag(access: Any, kind: str) -> None:
    """Tell LLVM that a load or store of one kind cannot touch the memory of another kind."""
    module = access.module
    node = module.add_metadata([kind, module.add_metadata(["torch_ssn"]), _WORD(0)])
    access.set_metadata("tbaa", module.add_metadata([node, node, _WORD(0)]))


def _part(kind: View, index: Any) -> Any:
    """The type of `view[index]`."""
    if isinstance(index, types.SliceType):
        return kind
    ndim = kind.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
    return View(kind.dtype, ndim) if ndim else kind.dtype


@type_callable(len)
def _(context: Any) -> Any:
    return lambda view: types.int64 if isinstance(view, View) else None


@lower_builtin(len, View)
def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _size(builder, values[0], 0)


@type_callable(operator.getitem)
def _(context: Any) -> Any:
    return lambda view, index: _part(view, index) if isinstance(view, View) else None


@lower_builtin(operator.getitem, View, types.Any)
def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (kind, index_kind), (view, index), result = signature.args, values, signature.return_type
    shape = [_size(builder, view, axis) for axis in range(kind.ndim)]
    if isinstance(index_kind, types.SliceType):
        index = context.make_helper(builder, index_kind, index).start
        shape[0] = builder.sub(shape[0], index)
    first = address(builder, kind, view, index)
    if isinstance(result, View):
        return _made(context, builder, result, first, shape[-result.ndim :])
    return builder.load(first)


@type_callable(operator.setitem)
def _(context: Any) -> Any:
    return lambda view, index, value: types.none if isinstance(view, View) else None


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (kind, _, value_kind), (view, index, value) = signature.args, values
    value = context.cast(builder, value, value_kind, kind.dtype)
    tag(builder.store(value, address(builder, kind, view, index)), "entry")
    return context.get_dummy_value()


@intrinsic
def as_matrix(_: Any, vector: Any, rows: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.extract_value(values[0], 0)
        return _made(context, builder, signature.return_type, data, list(values[1:]))

    return View(vector.dtype, 2)(vector, types.int64, types.int64), generate


@intrinsic
def as_indices(_: Any, vector: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(64).as_pointer())
        return _made(context, builder, signature.return_type, data, [values[1]])

    return View(types.int64, 1)(vector, types.int64), generate


@extending.unbox(View)
def _(kind: View, array: Any, c: Any) -> Any:
    """From an array, which the caller keeps alive. It must be contiguous, with words as entries."""
    builder = c.builder
    buffer = cgutils.alloca_once_value(builder, _PY_BUFFER(None))
    raw = builder.bitcast(buffer, cgutils.voidptr_t)

    def field(place: int) -> Any:
        return builder.load(cgutils.gep_inbounds(builder, buffer, 0, place))

    def call(name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        return builder.call(function, arguments)

    view = cgutils.alloca_once(builder, c.context.get_value_type(kind))
    call("PyObject_GetBuffer", _INT, array, raw, _INT(_C_CONTIGUOUS))  # or else it stays zeros
    is_right = builder.and_(
        builder.icmp_signed("==", field(_NDIM), _INT(kind.ndim)),
        builder.icmp_signed("==", field(_ITEMSIZE), _WORD(8)),
    )
    with builder.if_else(is_right) as (then, otherwise):
        with then:
            data = builder.bitcast(field(0), c.context.get_value_type(kind.dtype).as_pointer())
            sizes = (builder.gep(field(_SHAPE), [_WORD(axis)]) for axis in range(kind.ndim))
            builder.store(_made(c.context, builder, kind, data, [*map(builder.load, sizes)]), view)
        with otherwise:
            c.pyapi.err_set_string("PyExc_TypeError", "a kernel was given the wrong kind of array")
    call("PyBuffer_Release", ir.VoidType(), raw)
    return extending.NativeValue(builder.load(view), is_error=builder.not_(is_right))
