"""A prepared call as one autograd node, from the caller's own tensors to the solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compiled import ABSENT, NO_STACK, NO_VECTOR, Found, for_backward, records
from ..._core import (
    direct_apply,
    eager,
    has_memory,
    host_array,
    is_plain_autograd,
    is_read_in_place,
    keeps_graph,
    pull_back,
    uncompiled,
    version_of,
)
from ..._implicit import warn_of_ambiguity
from ..solution import Solution
from .call import General, Prepared


@dataclasses.dataclass
class Forward:
    """What a call has left for backward."""

    prepared: Prepared
    found: Found
    data: Any
    general: General


def differentiable(forward: Forward, values: Sequence[Any]) -> tuple[Tensor, ...]:
    """`Prepared.outputs`, as functions of the values in the slots."""
    return _apply(forward, *values)


class _Node(torch.autograd.Function):
    """It saves only a matrix that the kernel reads in place, since it has copies of the rest.

    So the other inputs may change before backward, unless that has to take the general way.
    """

    @staticmethod
    def forward(ctx: Any, forward: Forward, *values: Any) -> tuple[Tensor, ...]:
        prepared, place = forward.prepared, forward.prepared.in_place
        ctx.set_materialize_grads(False)
        ctx.forward = forward
        ctx.values = list(values)
        ctx.versions = [version_of(values[k]) for k in prepared.tensors]
        if place in prepared.tensors and is_read_in_place(values[place]):
            ctx.save_for_backward(values[place])
            ctx.values[place] = None
            forward.data = for_backward(forward.data, NO_STACK)
        else:
            ctx.save_for_backward(None)
            forward.data = for_backward(forward.data, forward.data.A)
        return tuple(prepared.outputs(forward.found.answers))

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple:
        (matrix,) = ctx.saved_tensors
        forward, values, wanted = ctx.forward, ctx.values, ctx.needs_input_grad[1:]
        prepared = forward.prepared
        if not keeps_graph():  # autograd frees only what was saved
            ctx.forward = ctx.values = None

        is_plain = not torch.is_grad_enabled() and is_plain_autograd()
        if is_plain and all(g is None or (type(g) is Tensor and has_memory(g)) for g in cotangents):
            kept = forward.data
            if matrix is not None:
                kept = for_backward(kept, prepared.slots[prepared.in_place].array(matrix))
            given = _joined(prepared, cotangents)
            gradients, verdicts = prepared.gradients(kept, forward.found, given, wanted)
            if verdicts is None:
                return None, *gradients
            if not (verdicts == records.LEFT).any():
                warn_of_ambiguity(int((verdicts == records.AMBIGUOUS).sum()), len(verdicts))
                return None, *gradients

        for k, version in zip(prepared.tensors, ctx.versions):
            if values[k] is not None and version_of(values[k]) != version:
                raise RuntimeError(
                    "an input of the solve, which this backward pass needs, has been modified by "
                    "an inplace operation"
                )
        if matrix is not None:
            values = [matrix if k == prepared.in_place else v for k, v in enumerate(values)]
        return None, *_in_general(forward, values, cotangents, wanted)


_apply = direct_apply(_Node)


def _joined(prepared: Prepared, cotangents: Sequence[Tensor | None]) -> records.Cotangents:
    _, batch, m, n = prepared.sizes
    x, objective, *duals = cotangents
    intercept = duals.pop() if prepared.has_intercept else None
    multipliers = ABSENT
    if any(dual is not None for dual in duals):
        blocks = [
            np.zeros((batch, *shape)) if dual is None else host_array(dual, (batch, *shape))
            for dual, shape in zip(duals, prepared.duals)
        ]
        multipliers = np.concatenate(blocks, 1)
    return records.Cotangents(
        ABSENT if x is None else host_array(x, (batch, n)),
        multipliers,
        NO_VECTOR if objective is None else host_array(objective, (batch,)),
        NO_VECTOR if intercept is None else host_array(intercept, (batch,)),
    )


@eager
def _in_general(
    forward: Forward, values: Sequence[Any], cotangents: Sequence[Any], wanted: Sequence[bool]
) -> list[Tensor | None]:
    """Solve again from the solution, by the general way, and differentiate that."""
    prepared, create_graph = forward.prepared, torch.is_grad_enabled()
    answers = forward.found.answers
    state = prepared.state(answers.x, answers.y, answers.z)
    nothing: Any = None
    start = Solution(nothing, (), nothing, nothing, nothing, nothing, _state=state)
    settings = vars(prepared.settings) | {"time_limit": None, "verbose": False}
    with torch.enable_grad():
        # An alias is a new node, so a tensor in two slots gets each slot's own gradient.
        values = [value.view_as(value) if flag else value for value, flag in zip(values, wanted)]
        solution = prepared.in_general(values, lambda own: forward.general(own, start, settings))
    outputs = solution.x, solution.objective, *solution.duals, solution.intercept
    pairs = [(output, given) for output, given in zip(outputs, cotangents) if given is not None]
    variables = [value for value, flag in zip(values, wanted) if flag]
    if not pairs:
        return [None] * len(values)
    used, weights = zip(*pairs)
    found = iter(pull_back(used, variables, weights, create_graph=create_graph))
    return [next(found) if flag else None for flag in wanted]
