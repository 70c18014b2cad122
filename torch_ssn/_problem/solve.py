"""`solve`: from a `Problem` to a `Solution`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._core import (
    AutogradNode,
    SolverError,
    Status,
    anywhere,
    drop_checks,
    eager,
    inspect,
    is_tracked,
    is_transformed,
    settle_checks,
    uncompiled,
    warn,
)
from .._implicit import differentiable
from .._solver import TRACE_HEADER, Iterate, Model, Outcome, Settings, StageRecord, Task, minimize
from ..operators._internal import probing_beside
from .compile import compile_problem
from .prepared import Call, Unfinished, attempt, call_of
from .problem import Problem
from .solution import Solution, WarmStart


@uncompiled
def solve(problem: Problem, *, warm_start: Solution | None = None, **settings: Any) -> Solution:
    """Solve a batch of problems.

    A setting that is None keeps its default.

    Args:
        problem: A `Problem`.
        warm_start: An earlier `Solution` to start from. One of another size is ignored.
        **settings: Those below, which every model and module takes too.

    Keyword Args:
        tol: The bound on the relative residual; 1e-6, or 1e-4 in float32 arithmetic.
        max_iter: The most Newton steps, those of inner solves included; 1000.
        time_limit: Seconds for the whole batch, checked between steps; no limit by default.
        verbose: Whether to print the trace when the solve ends.
        method: "auto" chooses the stages; "alpdsn" takes safeguarded Newton steps alone, and "alm"
            augmented Lagrangian steps alone.
        on_failure: If an item is not solved, "warn" (the default), "raise" or "ignore".
        smoothing: The weight of log barriers that replace bounds, inequalities and cones, so that x
            varies smoothly; 0.
        linear_solver: "auto", or "dense", "sparse" or "cg" to force one for the Newton systems.
        compute_dtype: The arithmetic; `torch.float64` where the device has it, or `torch.float32`.
        mixed_precision: True or False forces or forbids float32 factors with float64 refinement.
        backend: "auto" uses a compiled kernel where that is faster, "torch" never does, and
            "compiled" raises an error if no kernel applies. `TORCH_SSN_BACKEND` sets the default.

    Returns:
        A `Solution`, whose `x`, `duals` and `objective` are differentiable in the problem's
        tensors.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, not {type(warm_start).__name__}")
    if not isinstance(warm_start, Unfinished) and (call := call_of(problem)):
        found = solve_prepared(call, warm_start, settings)
        if type(found) is Unfinished:
            warm_start = found
        elif found is not None:
            drop_checks(call.checked())
            return found
    return _solve_in_general(problem, warm_start, settings)


def solve_prepared(call: Call, warm_start: Any, settings: dict[str, Any]) -> Solution | None:
    """By a kernel alone. None if none applies; `Unfinished`, as a start, if it leaves an item."""
    return attempt(call, warm_start, settings, _solve_in_general)


@eager
def _solve_in_general(
    problem: Problem, warm_start: Solution | None, settings: dict[str, Any]
) -> Solution:
    settle_checks()
    options = Settings.of(settings)
    if isinstance(warm_start, Unfinished):
        options = warm_start.remaining(options)
    with probing_beside(lambda: _parts(problem), options.compute_dtype):
        model, layout, crossed = compile_problem(problem, options)
    frame = layout.frame
    like = torch.zeros(frame.batch_size, 1, dtype=frame.dtype, device=frame.device)
    task = Task(like, model, _start(warm_start, model, like))
    skeleton, tensors = model.taken_apart()
    wants_gradient = is_tracked(*tensors)
    outcome, trace = _minimize(task, crossed, options, frame.rounding, wants_gradient)
    outcome.status, outcome.residual = outcome.status.clone(), outcome.residual.clone()
    at, objective = outcome.iterate, outcome.objective
    if not wants_gradient:
        tracked = at
    elif len(like):
        tracked, objective = differentiable(
            model, skeleton, tensors, outcome, options.tolerance(like.dtype)
        )
    else:  # an empty batch has zero gradients, as in torch.nn
        tracked = at.replace(x=at.x + sum(t[:0].sum() for t in tensors))
        objective = tracked.x.sum(-1)
    for status, value in ((Status.INFEASIBLE, math.inf), (Status.UNBOUNDED, -math.inf)):
        if status in outcome.statuses:
            objective = torch.where(outcome.status == status, value, objective.view(-1, 1))
    solution = Solution(
        x=layout.variables(tracked.x),
        duals=layout.unflatten(-tracked.y, layout.duals),
        objective=objective.reshape(frame.batch_shape).to(frame.result_dtype, copy=tracked is at),
        status=outcome.status.reshape(frame.batch_shape).clone(),
        residual=outcome.residual.reshape(frame.batch_shape).to(frame.result_dtype, copy=True),
        iterations=outcome.iterations.reshape(frame.batch_shape).clone(),
        trace=trace,
        _state=WarmStart(at.x, at.y, at.z, layout.duals),
    )
    if options.verbose:
        print(TRACE_HEADER, *trace, sep="\n")
    if outcome.statuses - {Status.SOLVED}:
        report_failures(solution, options.on_failure)
    return solution


def _parts(problem: Problem) -> Iterator[Any]:
    """The arrays, atoms and operators of a problem."""
    blocks = problem._blocks.values()
    for holder in (*problem.terms, *problem.constraints, *blocks, *(b.p for b in blocks if b.p)):
        yield from vars(holder).values()


def _minimize(
    task: Task, crossed: Tensor | None, settings: Settings, rounding: float, for_gradient: bool
) -> tuple[Outcome, tuple[StageRecord, ...]]:
    """Without a transform, the results are inference tensors, which users must get copies of."""
    if not is_transformed():
        with torch.inference_mode():  # small operations are a tenth faster in it
            empty = None if crossed is None else crossed.expand_as(task.like)
            return minimize(
                task.map_tensors(Tensor.detach), empty, settings, rounding, for_gradient
            )
    (skeleton, tensors), found = task.taken_apart(), []

    def run(*plain: Tensor) -> list[Tensor]:
        empty = None if crossed is None else plain[-1]
        found.append(
            _minimize(skeleton.with_tensors(plain), empty, settings, rounding, for_gradient)
        )
        return [tensor.clone() for tensor in found[0][0].tensors()]

    flags = [] if crossed is None else [crossed]
    results = AutogradNode(run)(*(t.detach() for t in tensors), *flags)
    return found[0][0].with_tensors(results).replace(factors=[]), found[0][1]


def _start(earlier: Solution | None, model: Model, like: Tensor) -> Iterate | None:
    state = None if earlier is None else earlier._state
    if state is None or (state.y.shape[-1], state.x.shape[-1]) != model.K.size:
        return None
    if len(state.x) not in (1, len(like)):
        return None
    return Iterate(*(part.to(like).expand(len(like), -1) for part in state[:3]))


def report_failures(solution: Solution, on_failure: str) -> None:
    if on_failure == "ignore" or not anywhere(~solution.solved):
        return
    codes, lines = inspect(solution.status, lambda status: status.flatten().tolist()), []
    for code in sorted(set(codes) - {Status.SOLVED}):
        items = [item for item, own in enumerate(codes) if own == code]
        which = f" for {len(items)} of {len(codes)} items (first: {items[0]})" * (len(codes) > 1)
        lines.append(f"{Status(code).name}{which}: {Status(code).message}")
    if on_failure == "raise":
        raise SolverError("\n".join(lines))
    warn("\n".join(lines))
