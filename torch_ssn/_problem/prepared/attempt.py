"""Making a prepared call."""

from __future__ import annotations

import dataclasses
import math
import time
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compiled import ABSENT, records
from ..._core import from_host, host_array, is_plain_autograd, refuse_tracing
from ..._solver import TRACE_HEADER, DenseKernel, Settings, StageRecord
from ..solution import Solution
from .call import Call, General, Prepared
from .deferred import Deferred
from .node import Forward, differentiable
from .signatures import prepared_for


@dataclasses.dataclass(frozen=True, eq=False)
class Unfinished(Solution):
    """No more than a start for the general way: the kernel has left some item."""

    seconds: float = 0.0

    def remaining(self, settings: Settings) -> Settings:
        if settings.time_limit is None:
            return settings
        return dataclasses.replace(settings, time_limit=max(settings.time_limit - self.seconds, 0))


def attempt(
    call: Call, warm_start: Any, settings: dict[str, Any], general: General
) -> Solution | None:
    """None if the call is not for a kernel. Backward may need the `general` way."""
    refuse_tracing()
    if not is_plain_autograd() or not (warm_start is None or isinstance(warm_start, Solution)):
        return None
    if (prepared := prepared_for(call, settings)) is None:
        return None
    began = time.perf_counter()
    values = call.slots
    time_limit = prepared.settings.time_limit
    for_gradient = torch.is_grad_enabled() and any(
        values[k].requires_grad for k in prepared.tensors
    )
    if for_gradient and prepared.has_arrays:  # autograd cannot see an array change before backward
        values = tuple(v.copy() if isinstance(v, np.ndarray) else v for v in values)
    data = prepared.data(values, for_gradient)
    start = _start(prepared, warm_start)
    deadline = math.inf if time_limit is None else began + time_limit
    found = prepared.run(data, start, for_gradient, deadline)
    answers, batch = found.answers, prepared.sizes.batch
    seconds = time.perf_counter() - began
    if found.accepted < batch:
        return _unfinished(prepared, answers, start, seconds)

    if for_gradient:
        x, *outputs = differentiable(Forward(prepared, found, data, general), values)
    else:
        x, *outputs = prepared.outputs(answers)
    steps = int(answers.rounds[0] if batch == 1 else answers.rounds.max())
    record = StageRecord(DenseKernel.name, "dense", batch, steps, seconds)
    if prepared.settings.verbose:
        print(TRACE_HEADER, record, sep="\n")
    return Deferred(x, (record,), partial(_other_fields, prepared, answers, *outputs))


def _other_fields(
    prepared: Prepared, answers: records.Answers, objective: Tensor, *outputs: Tensor
) -> dict[str, Any]:
    frame = prepared.frame

    def per_item(array: np.ndarray, dtype: torch.dtype) -> Tensor:
        return from_host(array.reshape(frame.batch_shape), dtype, frame.device)

    is_in_other_mode = torch.is_inference_mode_enabled() != objective.is_inference()
    with torch.inference_mode(objective.is_inference()) if is_in_other_mode else nullcontext():
        intercept = outputs[-1] if prepared.has_intercept else None
        if prepared.has_intercept is False:
            intercept = per_item(answers.intercept, frame.result_dtype)
        return {
            "duals": outputs[: len(prepared.duals)],
            "objective": objective,
            "status": per_item(np.zeros(len(answers.x), np.int64), torch.int64),  # SOLVED
            "residual": per_item(answers.residual, frame.result_dtype),
            "iterations": per_item(answers.rounds, torch.int64),
            "intercept": intercept,
            "_state": prepared.state(answers.x, answers.y, answers.z),
        }


def _start(prepared: Prepared, earlier: Solution | None) -> tuple[np.ndarray, np.ndarray]:
    """x and y. A problem without rows has one of zeros in the general way, and so in its state."""
    state = None if earlier is None else earlier._state
    _, batch, m, n = prepared.sizes
    if state is None or (state.x.shape[-1], state.y.shape[-1]) != (n, m or 1):
        return ABSENT, ABSENT
    if (count := len(state.x)) not in (1, batch):
        return ABSENT, ABSENT
    return host_array(state.x, (count, n)), host_array(state.y, (count, m or 1))


def _unfinished(
    prepared: Prepared, answers: records.Answers, start: tuple, seconds: float
) -> Unfinished:
    """An item that has no point yet keeps the caller's start."""
    has_point = (answers.verdict != records.ABANDONED)[:, None]
    start_x, start_y = (array if len(array) else 0.0 for array in start)
    state = None
    if has_point.any() or len(start[0]):
        x = np.where(has_point, answers.x, start_x)
        y = np.where(has_point, answers.y, start_y)
        state = prepared.state(x, y, np.where(has_point, answers.z, 0.0))
    nothing: Any = None
    return Unfinished(nothing, (), nothing, nothing, nothing, nothing, None, state, seconds)
