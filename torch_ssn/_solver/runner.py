"""Running one step of the plan: when to test an item, and when to hand it on."""

from __future__ import annotations

import time

import torch
from torch import Tensor

from .._core import Status, partition
from .budget import Budget
from .drivers import Driver, InnerSolver
from .forms import KeptFactor
from .goal import Goal
from .methods import Method
from .model import Iterate, Task
from .outcome import RUNNING, Outcome, Solve
from .progress import Forecast, ProgressMonitor
from .step import Step
from .trace import Work
from .verify import judge

_TIME_SHARE = 0.8  # of what is left; a stage that has taken more must halve its estimate to go on


class Runner:
    """One stage, on the `items` of the task; None stands for all. They leave it one by one.

    After `run`, `best` has each item's best tested answer, and `handover` starts the next stage.
    """

    def __init__(
        self,
        step: Step,
        task: Task,
        best: Outcome | None,
        items: Tensor | None,
        goal: Goal,
        budget: Budget,
    ) -> None:
        self.step = step
        self.task = task
        self.goal = goal
        self.budget = budget
        now = time.perf_counter()
        self.late = now + _TIME_SHARE * (budget.deadline - now)
        self.steps_taken = 0

        # Of the whole batch
        self.best = best
        self.handover = task.start
        self.factors: list[KeptFactor] = []
        self.is_verified = step.verify
        self.is_exact = False

        # Of the items that are still in the stage
        self.items = items
        self.own = best if best is None or items is None else best.select(items)

    def run(self, solve: Solve, work: Work) -> None:
        stage = self.step.stage
        part = self.task if self.items is None else self.task.select(self.items)
        if isinstance(stage, type):
            self._run_method(stage, part, solve, work)
        else:
            self._run_driver(stage, part, solve)
        work.steps = self.steps_taken

    def _run_driver(self, driver: Driver, part: Task, solve: Solve) -> None:
        inner = InnerSolver(solve, self.goal.without(self.step.name), self.budget, self.step.limit)
        point, ray = driver(part, inner, **self.step.options)
        inner.end_round()
        self.steps_taken = inner.rounds
        self._test(part, point, ray)
        self._release(part, point, inner.iterations)

    def _run_method(self, kind: type[Method], part: Task, solve: Solve, work: Work) -> None:
        options = self.step.options | ({"solve": solve} if kind.has_inner_solves else {})
        options |= {"budget": self.budget} if kind.needs_budget else {}
        method = kind(part, self.goal, **options)
        if self.step.patience:
            method = self._monitor(method)
        else:
            while not (method.finished or self._is_over()):
                self._advance(method)
            point = method.point()
            self._test(method, point, None)
            self._release(method, point, method.iterations)
        self.factors = [factor.within(self.items) for factor in method.factors()]
        self.is_exact = method.is_exact
        work.linear_solvers = method.solvers

    def _is_over(self) -> bool:
        return self.steps_taken >= self.step.limit or self.budget.limit_reached() is not None

    def _advance(self, method: Method) -> int:
        taken = method.step()
        self.steps_taken += taken
        self.budget.spend(taken, self.step.is_newton)
        return taken

    def _monitor(self, method: Method) -> Method:
        """An item is tested when its estimate is low, and handed on when that stops falling.

        Returns the method, cut to the items that left last.
        """
        step = self.step
        monitor = ProgressMonitor(method, step.test_at * self.goal.tol)
        forecast = step.cost_of_switching and Forecast(method.like, step.cost_of_switching)
        taken = 0
        since_search = 0
        while True:
            is_over = self._is_over()
            is_late = time.perf_counter() > self.late
            monitor.update(method, taken, min(step.progress, 0.5) if is_late else step.progress)
            # A start is refined even if it passes, unless it is exact, so that it leaves no trace.
            threshold = monitor.threshold if self.steps_taken else 1e-4 * monitor.threshold
            ready = monitor.estimate < threshold
            stuck = (monitor.idle >= step.patience) | ~monitor.estimate.isfinite() | is_over
            if step.enough:
                stuck = stuck | (monitor.estimate < step.enough)
            if forecast:
                stuck = stuck | forecast.should_switch(method, monitor, self.steps_taken)
            flags = torch.cat([ready | stuck, monitor.idle > 0], -1)
            any_waiting, any_idle = flags.any(0).tolist()

            ray = None
            if step.certify_every and since_search >= step.certify_every:
                drift = monitor.drift()
                since_search = 0
                ray = drift if any_idle or any_waiting else None
            if any_waiting or ray is not None:
                point = monitor.point.where(ready, monitor.best) if any_waiting else None
                residual = self._test(method, point, ray)
                if residual is not None:
                    monitor.correct(ready, residual, self.goal.tol, step)
                if self.is_verified and self.own is not None:
                    status = self.own.status
                    leaving = stuck | (status != RUNNING) & (ready | (status > 0))
                else:
                    leaving = stuck | ready
                count = int(leaving.sum())
                if count == len(leaving):
                    self._release(method, point or monitor.best, method.iterations)
                    return method
                if count:
                    leave, stay = partition(leaving, count)
                    self._release(method, point or monitor.best, method.iterations, leave)
                    self.own = self.own and self.own.select(stay)
                    self.items = stay if self.items is None else self.items[stay]
                    method = method.select(stay)
                    monitor = monitor.select(stay)
                    forecast = forecast and forecast.select(stay)
            taken = self._advance(method)
            since_search += taken

    def _test(
        self, part: Task | Method, point: Iterate | None, ray: Iterate | None
    ) -> Tensor | None:
        """Keep the better of the old and the new answer. Returns the new one's residual.

        A stage whose point is only a start is not tested, unless the budget has run out.
        """
        old = self.own
        self.is_verified |= self.budget.limit_reached() is not None
        if not self.is_verified:
            if not self.goal.verify and point is not None:
                estimate = part.estimate() if isinstance(part, Method) else part.like
                old = old or Outcome.untried(part.model, part.like)
                self.own = old.replace(iterate=point, residual=estimate)
            return None
        new = judge(part.model, part.like, point, ray, old, self.goal)
        if old is None:
            self.own = new
        else:
            is_open = old.status == RUNNING
            is_proof = new.status >= Status.INFEASIBLE
            is_better = torch.where(
                new.status == RUNNING, is_open & (new.residual < old.residual), True
            )
            is_better &= ~(is_proof & (old.status == Status.SOLVED))
            self.own = new.where(is_better, old).replace(iterations=old.iterations)
        return None if point is None else new.residual

    def _release(
        self,
        part: Task | Method,
        point: Iterate,
        iterations: Tensor | None,
        leave: Tensor | None = None,
    ) -> None:
        """Hand on the items at the positions `leave` in the stage; None stands for all."""
        own = self.own
        items = self.items
        spent = self.steps_taken * self.step.is_newton if iterations is None else iterations
        if own is not None or torch.is_tensor(spent) or spent:
            own = own or Outcome.untried(part.model, part.like)
            own = own.replace(iterations=own.iterations + spent)
        if leave is not None:
            items = leave if items is None else items[leave]
            own = own and own.select(leave)
            point = point.select(leave)
        whole = self.task
        if own is not None:
            if items is not None:
                own = (self.best or Outcome.untried(whole.model, whole.like)).updated(items, own)
            self.best = own
        if self.step.hands_on:
            if items is not None:
                point = (self.handover or whole.model.zeros(whole.like)).updated(items, point)
            self.handover = point
