"""Calling a regression model on a DTensor: one process runs it, and all get its result."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._core import as_array, eager, is_plain_autograd, pull_back, to_tensor
from .._solver import SETTING_NAMES
from ..operators._internal import Shard, Sharded, Team, is_distributed, pack, unpack

F = TypeVar("F", bound=Callable[..., Any])

_ALIKE = 1e-4  # relative; each process may have computed its copy with its own rounding
_ONLY_FIRST_ORDER = (
    "with a sharded A there are only first derivatives, by backward or autograd.grad"
)


def shardable(model: F) -> F:
    """Let `model(A, ...)` take A as a DTensor that is sharded by rows or by columns."""
    signature = inspect.signature(model)

    @functools.wraps(model)
    def wrapper(*args: Any, **options: Any) -> Any:
        if not any(map(is_distributed, (*args, *options.values()))):
            return model(*args, **options)
        signature.bind(*args, **options)
        given = dict(zip(signature.parameters, args)) | options
        A = given.pop("A")
        given = {name: _whole(value, name) for name, value in given.items()}
        if not is_distributed(A) or all(place.is_replicate() for place in A.placements):
            return model(_whole(A, "A"), **given)
        _refuse_unsupported(given)
        call = _Call(model, A, given)
        tensors = _Led.apply(call, A, *(given[name] for name in call.varied))
        return unpack(call.description, tensors)

    return cast(F, wrapper)


def _whole(value: Any, name: str) -> Any:
    """Gathered if it is a DTensor, and stacked if it is a list of tensors."""
    if isinstance(value, list | tuple) and any(isinstance(part, Tensor) for part in value):
        return as_array([_whole(part, name) for part in value], name)
    return value.full_tensor() if is_distributed(value) else value


def _refuse_unsupported(given: dict[str, Any]) -> None:
    loss = given.get("loss", "squared")
    for name, is_used in {
        "constraints": given.get("constraints"),
        "shape": given.get("shape") is not None,
        "a complex b": _is_complex(given.get("b")),
        "penalty": given.get("penalty") is not None,
        f"loss={loss!r}": loss not in ("squared", "logistic"),
        'linear_solver="sparse"': given.get("linear_solver") == "sparse",
    }.items():
        if is_used:
            raise ValueError(f"{name} cannot be used with a sharded A")
    if not is_plain_autograd():
        raise RuntimeError(_ONLY_FIRST_ORDER)


def _is_complex(value: Any) -> bool:
    return value.is_complex() if torch.is_tensor(value) else bool(np.iscomplexobj(value))


class _Call:
    """What the processes have agreed to compute. The leader also holds its autograd graph."""

    description: bytes  # of the result

    def __init__(self, model: Callable[..., Any], A: Any, given: dict[str, Any]) -> None:
        direction, axis = _layout(A)
        self.model, self.given, self.local = model, given, A.to_local()
        self.varied = [name for name, value in given.items() if _is_varied(value)]
        self.needs_A = _is_varied(self.local)
        mesh = A.device_mesh
        teams = [Team(mesh.get_group(k), self.local.device) for k in range(mesh.ndim)]
        team = teams.pop(direction)
        self.replicas = teams  # along each other axis of the mesh, those that hold this same shard
        facts = {name: _summary(value) for name, value in given.items() if _is_data(name)}
        facts["A"] = (*A.shape, axis, self.local.shape[1 - axis], self.needs_A), 0.0, 0.0
        sizes, gathered = zip(*team.everyones((self.local.shape[axis], facts)))
        everyones = dict(zip(team.addresses, gathered))
        for replicas in self.replicas:
            for others in replicas.everyones(everyones):
                everyones |= others
        _check_alike(everyones)
        if sum(sizes) != A.shape[axis]:
            raise ValueError(
                f"A has shape {tuple(A.shape)}, but the lengths of its shards are {sizes}; "
                "give DTensor.from_local the shape and the stride of the whole"
            )
        self.shard = Shard(team, self.local, axis, sizes)

    def run(self) -> tuple[bytes, list[Tensor], list[bool]]:
        """The packed result, and which of its tensors have a gradient."""
        needs_A = self.needs_A
        token = self.shard.matrix.new_zeros(1, 1).requires_grad_(needs_A)
        leaves = {name: self.given[name].detach().requires_grad_() for name in self.varied}
        fixed = {k: v.detach() if torch.is_tensor(v) else v for k, v in self.given.items()}
        with torch.set_grad_enabled(needs_A or bool(leaves)):
            description, self.outputs = pack(
                self.model(Sharded(self.shard, token), **fixed | leaves)
            )
        self.leaves = [*leaves.values(), *[token] * needs_A]
        return description, self.outputs, [output.requires_grad for output in self.outputs]

    def mean(self, gradient: Tensor) -> Tensor:
        """On each leader, the mean over all the processes of the mesh."""
        for replicas in self.replicas:
            gradient = replicas.mean(gradient)
        return self.shard.team.total(gradient / self.shard.team.size)

    def gradients(self, incoming: list[Tensor]) -> tuple:
        """In the varied arguments, for the `incoming` ones of the outputs that have any."""
        outputs = [output for output in self.outputs if output.requires_grad]
        pairs = [(output, own) for output, own in zip(outputs, incoming) if own.any()]
        outputs, weights = zip(*pairs or [(outputs[0], incoming[0])])
        return pull_back(outputs, self.leaves, weights, retain_graph=True)[: len(self.varied)]


class _Led(torch.autograd.Function):
    """The tensors of a call's result, as functions of A and the other arguments."""

    @staticmethod
    def forward(ctx: Any, call: _Call, A: Tensor, *varied: Tensor) -> tuple[Tensor, ...]:
        call.description, tensors, ctx.have_gradients = call.shard.lead(call.run)
        ctx.call = call
        ctx.save_for_backward(A, *varied)  # so that autograd notices a change in place
        ctx.mark_non_differentiable(*(t for t, has in zip(tensors, ctx.have_gradients) if not has))
        return tuple(tensors)

    @staticmethod
    @eager
    def backward(ctx: Any, *incoming: Tensor) -> tuple:
        if torch.is_grad_enabled():
            raise RuntimeError(_ONLY_FIRST_ORDER)
        (A, *varied), call = ctx.saved_tensors, ctx.call
        shard = call.shard
        # As in DistributedDataParallel, the loss is the mean of the processes' losses.
        means = [call.mean(g) for g, has in zip(incoming, ctx.have_gradients) if has]
        try:
            found = shard.lead(functools.partial(call.gradients, means))
            own = shard.gradient
        finally:
            shard.gradient = None
        of_A = _laid_out(own, A) if ctx.needs_input_grad[1] else None
        return None, of_A, *(g if g is None else g.to(v.device) for g, v in zip(found, varied))


def _laid_out(gradient: Tensor | None, A: Any) -> Tensor:
    """With A's own strides, since torch 2.7 replicates uneven shards in order to change them."""
    local = A.to_local()
    if gradient is None:
        gradient = torch.zeros_like(local)
    elif gradient.stride() != local.stride():
        gradient = torch.empty_like(local).copy_(gradient)
    layout = {"shape": A.shape, "stride": A.stride(), "run_check": False}
    return type(A).from_local(gradient, A.device_mesh, A.placements, **layout)


def _layout(A: Any) -> tuple[int, int]:
    """The axis of the mesh that shards A, and the axis of A that it cuts."""
    from torch.distributed.tensor import Shard as Cut

    if A.ndim != 2 or not A.is_floating_point():
        raise ValueError(
            f"a sharded A must be one real floating matrix, not {A.dtype} of shape "
            f"{tuple(A.shape)}; to share out a batch of matrices, pass A.to_local()"
        )
    cuts = [(k, place) for k, place in enumerate(A.placements) if not place.is_replicate()]
    if len(cuts) > 1 or type(cuts[0][1]) is not Cut:
        raise ValueError(
            f"A must be sharded by rows or by columns along one axis of its mesh, but its "
            f"placements are {A.placements}; redistribute it"
        )
    return cuts[0][0], cuts[0][1].dim % 2


def _is_varied(value: Any) -> bool:
    return torch.is_tensor(value) and value.requires_grad and torch.is_grad_enabled()


def _is_data(name: str) -> bool:
    return name not in SETTING_NAMES and name != "warm_start"


def _summary(value: Any) -> tuple[Any, float, float]:
    """What must be equal on all the processes, a checksum, and that checksum's scale."""
    try:
        array = as_array(value, "")
    except (TypeError, ValueError):  # no array; if it is wrong, the model will say so
        return type(value).__name__, 0.0, 0.0
    entries = to_tensor(array, torch.float64, torch.device("cpu")).detach().flatten()
    entries = entries.nan_to_num(0.0, 0.0, 0.0)
    waves = torch.arange(len(entries), dtype=entries.dtype, device=entries.device).cos()
    return (*array.shape, _is_varied(value)), float(entries @ waves), float(entries.norm())


def _check_alike(everyones: dict[int, dict[str, tuple]]) -> None:
    """`everyones` has the facts of each process, by its rank."""
    first = min(everyones)
    for rank, facts in sorted(everyones.items()):
        for name in sorted({*facts, *everyones[first]}):
            (kind, checksum, size), (other_kind, other, _) = (
                own.get(name, ("NoneType", 0.0, 0.0)) for own in (everyones[first], facts)
            )
            if kind != other_kind or not math.isclose(checksum, other, abs_tol=_ALIKE * size):
                what = "shape and placement" if name == "A" else "values"
                raise ValueError(
                    f"{name} differs between ranks {first} and {rank}; with a sharded A it must "
                    f"have the same {what} on every process of A's mesh, and need a gradient on "
                    "all or on none"
                )
