"""`solve`: from a `Problem` to a `Solution`."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._core import Kernel, SolverError, Status, anywhere, eager, inspect, is_tracked, warn
from .._implicit import differentiable
from .._solver import Iterate, Model, Outcome, Settings, Task, minimize
from .compile import Layout, compile_problem
from .problem import Problem
from .solution import Solution, WarmStart


@eager
def solve(problem: Problem, *, warm_start: Solution | None = None, **settings: Any) -> Solution:
    """Solve a batch of problems. `x`, `duals` and `objective` are differentiable in their tensors.

    `warm_start` is an earlier `Solution`; one of another size is ignored. The settings are `tol`,
    `max_iter`, `time_limit`, `verbose`, `method`, `on_failure`, `smoothing`, `linear_solver`
    and `compute_dtype`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, not {type(warm_start).__name__}")
    options = Settings.of(settings)
    model, layout, crossed = compile_problem(problem, options)
    like = layout.frame.tensor(0.0).expand(layout.frame.batch_size, 1)
    outcome = _minimize(Task(like, model, crossed, _start(warm_start, model, like)), options)
    if len(like) and is_tracked(*model.tensors()):
        outcome.iterate = differentiable(model, outcome, options.tolerance(like.dtype))
    elif is_tracked(*model.tensors()):  # an empty batch has zero gradients, as in torch.nn
        outcome.iterate.x = outcome.iterate.x + sum(t[:0].sum() for t in model.tensors())
    solution = _solution(model, layout, outcome)
    report_failures(solution, options.on_failure)
    return solution


def _minimize(task: Task, settings: Settings) -> Outcome:
    skeleton = task.skeleton()

    def run(*plain: Tensor) -> list[Tensor]:
        with torch.inference_mode():  # small operations are a tenth faster in it
            outcome = minimize(skeleton.with_tensors(plain), settings)
        return [tensor.clone() for tensor in outcome.tensors()]

    return Outcome.of(Kernel(run)(*(tensor.detach() for tensor in task.tensors())))


def _objective(model: Model, at: Iterate) -> Tensor:
    if len(at.x) == 0:
        return at.x.sum(-1)
    skeleton = model.skeleton()

    def value(x: Tensor, z: Tensor, *theta: Tensor) -> tuple[Tensor]:
        model = skeleton.with_tensors(theta)
        return (model.objective(x, z, None if torch.is_grad_enabled() else model.sparse_image(x)),)

    return Kernel(value, own=frozenset([1]))(at.x, at.z, *model.tensors())[0]


def _start(earlier: Solution | None, model: Model, like: Tensor) -> Iterate | None:
    state = None if earlier is None else earlier._state
    if state is None or (state.y.shape[-1], state.x.shape[-1]) != model.K.size:
        return None
    if len(state.x) not in (1, len(like)):
        return None
    return Iterate(*(part.to(like).expand(len(like), -1) for part in state))


def _solution(model: Model, layout: Layout, outcome: Outcome) -> Solution:
    frame, at, status = layout.frame, outcome.iterate, outcome.status.squeeze(-1)
    objective = _objective(model, at)
    objective = torch.where(status == Status.INFEASIBLE, math.inf, objective)
    objective = torch.where(status == Status.UNBOUNDED, -math.inf, objective)
    return Solution(
        x=layout.variables(at.x.clone()),  # users may change it in place
        duals=layout.unflatten(-at.y, layout.duals),
        objective=objective.reshape(frame.batch_shape).to(frame.result_dtype),
        status=status.reshape(frame.batch_shape),
        residual=outcome.residual.reshape(frame.batch_shape).to(frame.result_dtype),
        iterations=outcome.iterations.reshape(frame.batch_shape),
        _state=WarmStart(*(part.detach() for part in at.tensors())),
    )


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
