"""The one loop: it takes the plan's stages in turn, within one budget, and keeps the trace."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import Status, partition
from .job import RUNNING, Job, Ledger, Outcome, StageRecord
from .model import Iterate, Task
from .pieces import settled
from .plan import chunks, plan, unpacked, worth_keeping
from .settings import Settings
from .stages import ActiveSet, Leg
from .stopping import judge, judge_bounds
from .watch import Forecast, Watch

_TIME_SHARE = 0.8  # of what is left; a stage that has taken more must halve its estimate to go on


def minimize(
    task: Task, crossed: Tensor | None, settings: Settings, rounding: float, for_gradient: bool
) -> tuple[Outcome, tuple[StageRecord, ...]]:
    """`crossed`, (B, 1), marks items with a lower bound above its upper one, if there are any."""
    ledger = Ledger(settings.max_iter, settings.time_limit)
    job = Job(settings.tolerance(task.like.dtype), settings.method, ledger, run, rounding)
    if len(task.like):  # under vmap, a start may be shared by the calls
        start = task.start and task.start.map_tensors(lambda v: v.expand(len(task.like), -1))
        task = Task(task.like, unpacked(task.model, task.like), start)
    pieces = chunks(task.model, task.like, job)
    outcome, statuses, faces, in_doubt = None, frozenset[int](), [], 0
    if crossed is not None or len(task.like) == 0:
        outcome = _untried(task)
        outcome.status = judge_bounds(task.like < 0 if crossed is None else crossed)
        statuses, good = frozenset([Status.INFEASIBLE]), outcome.status[:, 0] == RUNNING
        pieces = [good.nonzero()[:, 0] if items is None else items[good[items]] for items in pieces]
    for items in pieces:
        if items is None or len(items):
            ledger.steps_left = settings.max_iter
            own = task if items is None else task.select(items)
            before, part = ledger.steps, run(own, job)
            if for_gradient and not part.is_exact:
                part = settled(own, part, job, ledger.steps - before)
            in_doubt += part.in_doubt
            outcome = part if items is None else (outcome or _untried(task)).updated(items, part)
            statuses |= part.statuses
            faces += [face.within(items) for face in part.faces]
    assert outcome is not None
    outcome.statuses, outcome.faces = statuses, faces if worth_keeping(faces, task.model) else []
    outcome.in_doubt = in_doubt
    return outcome, tuple(ledger.records.values())


def run(task: Task, job: Job) -> Outcome:
    """Items that no stage settles get the status of the limit that stopped them."""
    best: Outcome | None = None
    batch, faces, limit = len(task.like), [], None
    codes, is_exact = [RUNNING] * batch, True
    for number, leg in enumerate(plan(task, job)):
        wanted = [code in leg.admits for code in codes]
        if not any(wanted):
            continue
        items = None if all(wanted) else task.like.new_tensor(wanted).nonzero()[:, 0]
        own = replace(job, place=(*job.place, (number, leg.stage.name)))
        walk = _Walk(leg, task, best, items, own)
        best, task = walk.best, task.replace(start=walk.handover)
        faces += walk.faces
        if walk.is_tested:
            assert best is not None
            codes, is_exact = best.status[:, 0].tolist(), is_exact and leg.stage is ActiveSet
            for face in walk.faces if any(codes) else ():
                face.mark_stale(best.status != Status.SOLVED)
        if walk.is_tested and (limit := job.ledger.limit_reached()):
            break
        if all(code in (Status.SOLVED, Status.INFEASIBLE) for code in codes) and not leg.polished:
            break
    assert best is not None
    if RUNNING in codes and not job.rough:
        given_up = torch.where(
            best.residual < math.inf, limit or Status.INACCURATE, Status.NUMERICAL_ERROR
        )
        best.status = torch.where(best.status == RUNNING, given_up, best.status)
        codes = best.status[:, 0].tolist()
    best.statuses, best.faces, best.is_exact = frozenset(codes), faces, is_exact
    return best


class _Walk:
    """One stage, on some items of the task. They leave it one by one."""

    def __init__(
        self, leg: Leg, task: Task, best: Outcome | None, items: Tensor | None, job: Job
    ) -> None:
        ledger, began = job.ledger, time.perf_counter()
        ledger.open(job.place, leg.stage.name)
        booked = ledger.seconds
        self.leg, self.job, self.task, self.items = leg, job, task, items
        self.best, self.handover, self.is_tested = best, task.start, leg.tested
        self.stage = stage = leg.stage(
            task if items is None else task.select(items), job, **leg.options
        )
        self.own = best if best is None or items is None else best.select(items)
        self.steps, self.late = 0, began + _TIME_SHARE * (ledger.deadline - began)
        count = len(stage.like)
        self._watch() if leg.patience else self._wait()
        self.faces = [face.within(items) for face in stage.faces()]
        seconds = time.perf_counter() - began - (ledger.seconds - booked)
        ledger.note(job.place, stage.solvers, count, self.steps, seconds)

    def _is_over(self) -> bool:
        return self.steps >= self.leg.steps or self.job.ledger.limit_reached() is not None

    def _step(self) -> int:
        taken = self.stage.step()
        self.steps += taken
        self.job.ledger.spend(taken, self.leg.is_newton)
        return taken

    def _wait(self) -> None:
        """For a stage that ends by itself."""
        while not (self.stage.finished or self._is_over()):
            self._step()
        point = self.stage.point()
        self._test_or_pass(point, self.stage.ray())
        self._release(point, None)

    def _watch(self) -> None:
        """An item is tested when its estimate is low, and handed on when that stops falling."""
        leg, watch = self.leg, Watch(self.stage, self.leg.goal * self.job.tol)
        forecast = leg.rival and Forecast(self.stage.like, leg.rival)
        taken = since_search = 0
        while True:
            is_over = self._is_over()
            strict = time.perf_counter() > self.late
            watch.update(self.stage, taken, min(leg.progress, 0.5) if strict else leg.progress)
            # A start is refined even if it passes, unless it is exact, so that it leaves no trace.
            ready = watch.estimate < (watch.goal if self.steps else 1e-4 * watch.goal)
            stuck = (watch.idle >= leg.patience) | ~watch.estimate.isfinite() | is_over
            stuck = stuck | (watch.estimate < leg.enough) if leg.enough else stuck
            stuck = stuck | forecast.outrun(self.stage, watch, self.steps) if forecast else stuck
            flags = torch.cat([ready | stuck, watch.idle > 0], -1)
            any_waiting, any_idle = flags.any(0).tolist()
            ray = None
            if leg.certify_every and since_search >= leg.certify_every:
                drift, since_search = watch.drift(), 0
                ray = drift if any_idle or any_waiting else None
            if any_waiting or ray is not None:
                point = watch.point.where(ready, watch.best) if any_waiting else None
                residual = self._test_or_pass(point, ray)
                leaving = stuck | ready
                if residual is not None:
                    assert self.own is not None
                    watch.correct(ready, residual, self.job.tol, leg)
                if self.is_tested and self.own is not None:
                    leaving = stuck | (self.own.status != RUNNING) & (ready | (self.own.status > 0))
                if (stay := self._release(point or watch.best, leaving)) is None:
                    return
                if stay is not True:
                    watch, forecast = watch.select(stay), forecast and forecast.select(stay)
            taken = self._step()
            since_search += taken

    def _test_or_pass(self, point: Iterate | None, ray: Iterate | None) -> Tensor | None:
        """Keep the better of the old and the new answer. Returns the new one's residual."""
        stage, job = self.stage, self.job
        self.is_tested |= job.ledger.limit_reached() is not None
        if not self.is_tested:
            if job.rough and point is not None:
                spent = (
                    _untried(Task(stage.like, stage.model, point)) if self.own is None else self.own
                )
                self.own = spent.replace(iterate=point, residual=stage.estimate())
            return None
        new, old = judge(stage.model, stage.like, point, ray, self.own, job), self.own
        if old is not None:
            is_open, is_proof = old.status == RUNNING, new.status >= Status.INFEASIBLE
            better = torch.where(
                new.status == RUNNING, is_open & (new.residual < old.residual), True
            )
            better &= ~(is_proof & (old.status == Status.SOLVED))
            self.own = new.where(better, old).replace(iterations=old.iterations)
        else:
            self.own = new
        return None if point is None else new.residual

    def _release(self, point: Iterate, leaving: Tensor | None) -> Any:
        """Hand these items on. Returns the positions of the others; True for all, None for none."""
        stage, own, items, stay = self.stage, self.own, self.items, None
        count = len(stage.like) if leaving is None else int(leaving.sum())
        if count == 0:
            return True
        spent = self.steps * self.leg.is_newton if stage.iterations is None else stage.iterations
        if own is not None or torch.is_tensor(spent) or spent:
            own = own or _untried(Task(stage.like, stage.model, point))
            own = own.replace(iterations=own.iterations + spent)
        if leaving is not None and count < len(leaving):
            leave, stay = partition(leaving, count)
            self.stage, self.own = stage.select(stay), self.own and self.own.select(stay)
            self.items = stay if items is None else items[stay]
            items = leave if items is None else items[leave]
            own, point = own and own.select(leave), point.select(leave)
        if own is not None:
            self.best = (
                own if items is None else (self.best or _untried(self.task)).updated(items, own)
            )
        if self.leg.hands_on:
            if items is not None:
                whole = self.handover or self.task.model.zeros(self.task.like)
                point = whole.updated(items, point)
            self.handover = point
        return stay


def _untried(task: Task) -> Outcome:
    steps, never = torch.zeros_like(task.like, dtype=torch.long), task.like + math.inf
    return Outcome(task.model.zeros(task.like), steps + RUNNING, never, task.like + math.nan, steps)
