"""The one loop: it takes the plan's steps in turn, within one budget, and keeps the trace."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from .._core import Status
from .budget import Budget
from .forms import KeptFactor, present
from .goal import Goal
from .kernels import backend_for
from .model import Task
from .outcome import RUNNING, Outcome
from .plan import TEST_ONLY, plan, require_kernel, steps
from .refinement import refined_near_kinks, refined_under_cancellation
from .resources import chunks, matrix_free_patience, unpacked, worth_keeping
from .resumption import resumed_within_max_iter
from .runner import Runner
from .settings import Settings
from .structure import analyse
from .trace import StageRecord, Trace
from .verify import judge_bounds


def minimize(
    task: Task, crossed: Tensor | None, settings: Settings, rounding: float, for_gradient: bool
) -> tuple[Outcome, tuple[StageRecord, ...]]:
    """`crossed`, (B, 1), marks items with a lower bound above its upper one, if there are any."""
    budget = Budget(settings.max_iter, settings.time_limit)
    trace = Trace()
    tol = settings.tolerance(task.like.dtype)
    goal = Goal(tol, settings.method, rounding, backend_for(settings), keeps_factors=for_gradient)
    if len(task.like):  # under vmap, a start may be shared by the calls
        start = task.start and task.start.map_tensors(lambda v: v.expand(len(task.like), -1))
        task = Task(task.like, unpacked(task.model, task.like), start)
    if goal.backend == "compiled":
        require_kernel(task, goal)
    is_factored = goal.method != "auto" or not matrix_free_patience(task.model)
    parts = chunks(task.model, task.like, is_factored)

    outcome: Outcome | None = None
    statuses: frozenset[int] = frozenset()
    if crossed is not None or len(task.like) == 0:
        outcome = Outcome.untried(task.model, task.like)
        outcome.status = judge_bounds(task.like < 0 if crossed is None else crossed)
        statuses = frozenset([Status.INFEASIBLE])
        good = outcome.status[:, 0] == RUNNING
        parts = [good.nonzero()[:, 0] if items is None else items[good[items]] for items in parts]

    factors: list[KeptFactor] = []
    in_doubt = 0
    for items in parts:
        if items is not None and not len(items):
            continue
        budget.newton_steps_left = settings.max_iter
        own = task if items is None else task.select(items)
        found = _solve_chunk(own, goal, budget, trace, for_gradient)
        if items is None:
            outcome = found
        else:
            outcome = (outcome or Outcome.untried(task.model, task.like)).updated(items, found)
        statuses |= found.statuses
        factors += [factor.within(items) for factor in found.factors]
        in_doubt += found.in_doubt
    assert outcome is not None
    outcome.statuses = statuses
    outcome.factors = factors if worth_keeping(factors, task.model) else []
    outcome.in_doubt = in_doubt
    return outcome, trace.records()


def _solve_chunk(
    task: Task, goal: Goal, budget: Budget, trace: Trace, for_gradient: bool
) -> Outcome:
    before = budget.steps_taken

    def solve_again(reason: str, attempt: int, part: Task, its_goal: Goal) -> Outcome:
        return solve(part, its_goal, budget, trace.within(attempt, reason))

    found = solve(task, goal, budget, trace)
    found = resumed_within_max_iter(task, found, goal, budget, partial(solve_again, "resumption"))
    if found.is_exact:
        return found
    refine = partial(solve_again, "refinement")
    found = refined_under_cancellation(task, found, goal, budget, refine)
    if not for_gradient:
        return found
    return refined_near_kinks(task, found, goal, budget, budget.steps_taken - before, refine)


def solve(task: Task, goal: Goal, budget: Budget, trace: Trace) -> Outcome:
    """Items that no stage settles get the status of the limit that stopped them."""
    structure = analyse(task)
    rows = plan(structure, goal) if budget.newton_steps_left > 0 else TEST_ONLY
    best: Outcome | None = None
    codes = [RUNNING] * structure.batch  # the statuses, on the host
    factors: list[KeptFactor] = []
    limit: Status | None = None
    is_exact = True

    def current_task() -> Task:
        if 0 < codes.count(RUNNING) < len(codes):
            return task.select(present(best).status[:, 0].eq(RUNNING).nonzero()[:, 0])
        return task

    for number, step in enumerate(steps(rows, structure, goal, current_task)):
        wanted = [code in step.admits for code in codes]
        if not any(wanted):
            continue
        items = None if all(wanted) else task.like.new_tensor(wanted).nonzero()[:, 0]
        inner_trace = trace.within(number, step.name)
        with inner_trace.recording(sum(wanted)) as work:
            runner = Runner(step, task, best, items, goal, budget)
            runner.run(partial(solve, budget=budget, trace=inner_trace), work)
        best = runner.best
        task = task.replace(start=runner.handover)
        factors += runner.factors
        if runner.is_verified:
            assert best is not None
            codes = best.status[:, 0].tolist()
            is_exact &= runner.is_exact
            for factor in runner.factors if any(codes) else ():
                factor.mark_stale(best.status != Status.SOLVED)
            if limit := budget.limit_reached():
                break
        if all(code in (Status.SOLVED, Status.INFEASIBLE) for code in codes) and not step.polished:
            break
    assert best is not None
    if RUNNING in codes and goal.verify:
        given_up = torch.where(
            best.residual < math.inf, limit or Status.INACCURATE, Status.NUMERICAL_ERROR
        )
        best.status = torch.where(best.status == RUNNING, given_up, best.status)
        codes = best.status[:, 0].tolist()
    best.statuses = frozenset(codes)
    best.factors = factors
    best.is_exact = is_exact
    return best
