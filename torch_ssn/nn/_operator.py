"""A named layer as one operator, `torch_ssn::solve`, which `torch.compile` does not look into.

The operator runs the eager layer, under autograd. It hands that graph to its backward on a token,
a tensor that the compiler saves and frees like any other. Eager calls never come here.
"""

from __future__ import annotations

import ast
import dataclasses
import functools
import logging
import types
import uuid
import weakref
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.types import Number

from .._core import collected_warnings, pull_back, uncompiled
from ._calls import Plan, put_together, read, taken_apart, written
from ._outline import Form, NoOutline, Outline, outline_of

_LAYERS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_NO_STEPS = {"max_iter": 0, "time_limit": 0.0, "on_failure": "ignore", "verbose": False}
_TAGS: dict[str, Any] = (
    {"tags": [torch.Tag.cudagraph_unsafe]} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
)

# A traced function can learn nothing from an operator but shapes, so a shape numbers the outline.
# They are attributes since the compiler reads those one by one, and a dict only once.
_NUMBERS: dict[Outline, int] = {}
_OUTLINES = types.ModuleType("outlines")


def new_handle(layer: Any) -> Tensor:
    """Finds `layer` when a graph runs. As it is a tensor, like layers can share one graph."""
    number = uuid.uuid4().int % 2**63
    _LAYERS[number] = layer
    return torch.tensor(number, device="cpu")


def as_operator(layer: Any, inputs: tuple, named: dict[str, Any], whole: bool) -> Any:
    """The `whole` solution or its x, while `torch.compile` traces. None if no graph can hold it."""
    tensors: list[Tensor] = []
    numbers: list[Any] = []
    precision = layer.settings.get("compute_dtype")
    call = written((inputs, named, *layer._tensors(), whole, precision), tensors, numbers)
    if call is None:
        return None
    wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
    plain = [tensor.detach() for tensor in tensors]
    number = torch.ops.torch_ssn.outline(layer._signature, call, plain, numbers, wanted).shape[1]
    if number == 0:
        return None
    plan, forms, differentiable = getattr(_OUTLINES, f"number{number}")
    *results, _ = torch.ops.torch_ssn.solve(
        layer._handle, call, tensors, numbers, wanted, torch.is_grad_enabled(), forms
    )
    return put_together(plan, [r if d else r.detach() for r, d in zip(results, differentiable)])


def _run(twin: Any, call: Sequence[Any], leaves: Sequence[Tensor]) -> tuple[Plan, list[Tensor]]:
    """The results of a call, on a layer that holds the call's tensors in place of its own."""
    inputs, named, _, _, whole, _ = call
    solution = twin._solve_eagerly(inputs, named)
    results: list[Tensor] = []
    plan = taken_apart(dataclasses.replace(solution, trace=()) if whole else solution.x, results)
    if _reaches_beyond(results, leaves):
        raise RuntimeError(
            "the layer uses a tensor that needs a gradient, but that is neither given in the call "
            "nor held as an option, so a compiled graph would lose its gradient"
        )
    return plan, results


def _reaches_beyond(results: Sequence[Tensor], leaves: Sequence[Tensor]) -> bool:
    known, seen = set(map(id, leaves)), {None}
    nodes: list[Any] = [result.grad_fn for result in results]
    while nodes:
        if (node := nodes.pop()) not in seen:
            seen.add(node)
            if hasattr(node, "variable") and id(node.variable) not in known:
                return True
            nodes += [earlier for earlier, _ in node.next_functions]
    return False


# While tracing


@torch.library.custom_op("torch_ssn::outline", mutates_args=())
def _outline(
    signature: str, call: str, tensors: list[Tensor], numbers: list[Number], wanted: list[bool]
) -> Tensor:
    """Only its traced shape is used, (0, the outline's number or 0), so compilers drop it."""
    return torch.empty(0, 0, device="cpu")


@_outline.register_fake
def _(signature: str, call: str, tensors: list, numbers: list, wanted: list[bool]) -> Tensor:
    fixed = tuple(int(n) if isinstance(n, int | torch.SymInt) else float(n) for n in numbers)
    given = [Form.of(t)._replace(requires_grad=flag) for t, flag in zip(tensors, wanted)]
    try:
        outline = outline_of(functools.partial(_trial, signature, call, repr(fixed), fixed), given)
    except NoOutline as reason:
        name = signature.partition("(")[0]
        logging.getLogger("torch_ssn").warning("%s runs outside the graph: %s", name, reason)
        return torch.empty(0, 0, device="cpu")
    number = _NUMBERS.setdefault(outline, len(_NUMBERS) + 1)
    forms, flags = repr(tuple(map(tuple, outline.forms))), [f.requires_grad for f in outline.forms]
    vars(_OUTLINES).setdefault(f"number{number}", (outline.plan, forms, tuple(flags)))
    return torch.empty(0, number, device="cpu")


@functools.lru_cache(256)
def _trial(
    signature: str, call: str, _: str, numbers: tuple, given: tuple[Form, ...], fill: float
) -> Outline:
    """On any layer of that signature. The repr of the numbers keeps 1 and 1.0 apart."""

    def run(layer: Any) -> Outline:
        _, _, held, penalties, *_ = read(call, map(_Place, range(len(given))), numbers)
        own = {*held.values(), *penalties.values()}
        leaves = [form.full(0.5 if k in own else fill) for k, form in enumerate(given)]
        for key, k in held.items():  # indices and masks must be the real ones
            if (buffer := layer.held._buffers.get(key)) is not None and not buffer.is_meta:
                leaves[k] = buffer.detach().to(leaves[k], copy=True).view(given[k].shape)
        leaves = [leaf.requires_grad_(form.requires_grad) for leaf, form in zip(leaves, given)]
        parts = read(call, leaves, numbers)
        parts[1].update(_NO_STEPS)
        twin = layer._twin(*parts[2:4])
        twin.warm_start, twin.settings = False, layer.settings | {"compute_dtype": parts[-1]}
        with collected_warnings():  # they are about made-up values
            plan, results = _run(twin, parts, leaves)
        return Outline(plan, tuple(map(Form.of, results)))

    error: BaseException | None = NoOutline("the layer is gone")
    # A new thread has none of the tracer's modes.
    with ThreadPoolExecutor(1) as thread:
        for layer in reversed(list(_LAYERS.values())):
            if layer._signature == signature:
                attempt = thread.submit(run, layer)
                if (error := attempt.exception()) is None:
                    return attempt.result()
    raise error  # type: ignore[misc]


class _Place(int):
    """Of a tensor in a call."""

    def numpy(self, force: bool) -> _Place:
        return self


# While running


@functools.lru_cache(256)
def _forms(text: str) -> tuple[Form, ...]:
    return tuple(Form(*form) for form in ast.literal_eval(text))


@torch.library.custom_op("torch_ssn::solve", mutates_args=(), **_TAGS)
def _solve(
    handle: Tensor,
    call: str,
    tensors: list[Tensor],
    numbers: list[Number],
    wanted: list[bool],
    grad_mode: bool,
    forms: str,
) -> list[Tensor]:
    """The results, and then the token."""
    if (layer := _LAYERS.get(int(handle))) is None:
        raise RuntimeError("this graph calls a torch_ssn layer that does not exist in this process")
    # Leaving inference mode also turns autograd on again, which is off within an operator.
    with torch.inference_mode(False), torch.set_grad_enabled(grad_mode):
        # The compiler may write over the inputs before backward reads them.
        leaves = [
            tensor.detach().clone().requires_grad_(flag) if any(wanted) else tensor.detach()
            for tensor, flag in zip(tensors, wanted)
        ]
        parts = read(call, leaves, numbers)
        twin = layer._twin(*parts[2:4])
        results = _run(twin, parts, leaves)[1]
    layer._take_state(twin)
    expected = [form._replace(shape=form.sizes(tensors)) for form in _forms(forms)]
    found = [Form.of(result) for result in results]
    if len(found) != len(expected) or any(
        mine[:3] != theirs[:3] or mine.requires_grad > theirs.requires_grad
        for mine, theirs in zip(found, expected)
    ):
        raise RuntimeError(
            f"{type(layer).__name__} was compiled for the results {expected}, but these values "
            f"give {found}; call it under torch.compiler.disable"
        )
    token = torch.empty(1, dtype=torch.uint8, device="cpu")
    if any(wanted):
        storage: Any = token.untyped_storage()  # which views and aliases of the token share
        storage.graph = results, [leaf for leaf in leaves if leaf.requires_grad]
    return [*map(_fresh, results), token]


@_solve.register_fake
def _(handle: Tensor, call: str, tensors: list[Tensor], *rest: Any) -> list[Tensor]:
    results = [form.full(0, tensors) for form in _forms(rest[-1])]
    return [*results, torch.empty(1, dtype=torch.uint8, device="cpu")]


@torch.library.custom_op("torch_ssn::solve_backward", mutates_args=(), **_TAGS)
def _solve_backward(
    token: Tensor, tensors: list[Tensor], places: list[int], incoming: list[Tensor]
) -> list[Tensor]:
    """The gradients in the wanted `tensors`, for those `incoming` to the results at `places`."""
    if (graph := getattr(token.untyped_storage(), "graph", None)) is None:
        raise RuntimeError("a compiled torch_ssn layer needs its saved tensors, not copies of them")
    results, leaves = graph
    pairs = [(results[k], pull) for k, pull in zip(places, incoming) if results[k].requires_grad]
    found: Sequence[Tensor | None] = [None] * len(leaves)
    if pairs:
        with torch.inference_mode(False):
            outputs, pulls = zip(*pairs)
            found = pull_back(outputs, leaves, [pull.detach() for pull in pulls], retain_graph=True)
    return [t.new_zeros(t.shape) if g is None else _fresh(g) for t, g in zip(tensors, found)]


@_solve_backward.register_fake
def _(token: Tensor, tensors: list[Tensor], *rest: Any) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in tensors]


def _fresh(tensor: Tensor) -> Tensor:
    """An operator's result must share no memory, and have the strides that were traced."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _save(ctx: Any, inputs: tuple, output: list[Tensor]) -> None:
    _, _, tensors, _, ctx.wanted, _, forms = inputs
    ctx.differentiable = [form.requires_grad for form in _forms(forms)]
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(output[-1], *(t for t, flag in zip(tensors, ctx.wanted) if flag))


@uncompiled
def _backward(ctx: Any, incoming: list[Any]) -> tuple:
    if torch.is_grad_enabled():
        raise RuntimeError("a compiled layer has first derivatives only; call it uncompiled")
    token, *tensors = ctx.saved_tensors
    places = [k for k, flag in enumerate(ctx.differentiable) if flag and incoming[k] is not None]
    found = iter(_solve_backward(token, tensors, places, [incoming[k] for k in places]))
    gradients = [next(found) if flag else None for flag in ctx.wanted]
    # An empty list counts as one of tensors, and so needs a list of gradients.
    return tuple(
        gradients if k == 2 else [] if needed == [] else None
        for k, needed in enumerate(ctx.needs_input_grad)
    )


_solve.register_autograd(_backward, setup_context=_save)
