"""Timing and checking one instance."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache, partial
from itertools import chain
from typing import Any

from .measure import PeakMemory, timed
from .model import Case, Context, Result, Row, Solver, Verdict, Workload
from .worker import Stopped, Worker

_SLOW = 2.0  # seconds, after which a solver is not run again
_WARM_UP = 5.0  # seconds; a first run up to this long may be mostly imports, so it is not the last


@dataclass
class Runner:
    context: Context
    worker: Worker
    repeats: int = 3
    peer_limit: float = 60.0
    cutoff: float = math.inf  # a peer is stopped at this many times our time
    peers: Sequence[str] | None = None  # the starts of their names; None for all
    known: dict[str, dict] = field(default_factory=dict)  # the peers' results, as they are saved

    def row(self, workload: Workload, instance: str) -> Row:
        case = workload.build(instance, self.context)
        ours = self._here(case.ours, partial(_strictly, case.check))
        others = {name: self._here(s, _unchecked) for name, s in case.yardsticks.items()}
        limit = self.peer_limit
        if ours.state == "right":
            limit = min(limit, max(self.cutoff * ours.seconds, 1.0))
        for name in case.peers:
            key = f"{workload.name}/{instance}/{name}/{self.context.device}"
            if key in self.known:
                others[name] = replace(Result(**self.known[key]), reused=True)
            elif self.peers is None or name.startswith(tuple(self.peers)):
                others[name] = self._peer(case, (workload.name, instance, name), limit)
                if others[name].state != "failed":
                    self.known[key] = asdict(others[name])
            if workload.race and name in others and others[name].state == "right":
                limit = min(limit, max(1.2 * others[name].seconds, _SLOW))
        return Row(instance, ours, others, case.figures(ours))

    def _here(self, solver: Solver, check: Callable[[Any], Verdict]) -> Result:
        prepare, peaks = lru_cache(maxsize=1)(solver.prepare), []

        def attempt(tol: Any) -> tuple:
            run = prepare(tol)
            self.context.traces.clear()  # only the timed solves make up the route
            if peaks:
                return timed(run, self.context.device)
            with PeakMemory(self.context.device) as peak:
                peaks.append(peak)
                return timed(run, self.context.device)

        result = self._best(attempt, solver.tolerances, check, self.context.time_limit)
        if not peaks:
            return result
        return replace(result, memory=peaks[0].bytes, route=_route(self.context.traces))

    def _peer(self, case: Case, job: tuple[str, str, str], limit: float) -> Result:
        attempt = partial(self.worker.run, *job, limit=limit)
        return self._best(attempt, case.peers[job[-1]].tolerances, case.check, limit)

    def _best(
        self,
        attempt: Callable[[Any], tuple],
        tolerances: Sequence[Any],
        check: Callable[[Any], Verdict],
        limit: float,
    ) -> Result:
        """The best time at the loosest tolerance whose answer is right."""
        try:
            for tol in tolerances:
                seconds, answer = attempt(tol)
                start = time.perf_counter()
                verdict = check(answer)
                # Let the check's BLAS threads stop spinning before the next run.
                time.sleep(min(0.15, 5 * (time.perf_counter() - start)))
                if verdict.right or seconds >= limit:
                    break
            times = [seconds]
            budget = _SLOW + seconds * (seconds < _WARM_UP)
            while verdict.right and len(times) < self.repeats and sum(times) < budget:
                times.append(attempt(tol)[0])
            seconds = min(times)
        except Stopped:
            return Result("stopped", limit)
        except Exception as error:
            kind = "" if type(error) is RuntimeError else f"{type(error).__name__}: "
            return Result("failed", note=" ".join(f"{kind}{error}".split())[:100])
        notes = [verdict.note, f"tol {tol:g}" if tol is not None and len(tolerances) > 1 else ""]
        state = "right" if verdict.right else "wrong"
        return Result(state, seconds, verdict.error, ", ".join(filter(None, notes)))


def _route(traces: list[tuple]) -> dict[str, int]:
    """The steps of each stage over all the solves, in the order of their first turns."""
    steps: dict[str, int] = {}
    for stage in chain.from_iterable(traces):
        steps[stage.name] = steps.get(stage.name, 0) + stage.steps
    return steps


def _strictly(check: Callable[[Any], Verdict], answer: Any) -> Verdict:
    verdict = check(answer)
    return verdict._replace(right=verdict.right and not verdict.flawed)


def _unchecked(answer: Any) -> Verdict:
    return Verdict(True, math.nan)
