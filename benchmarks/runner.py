"""Timing and checking one instance.

Every solver first runs until its answer is right, which also warms it up. They then take turns, for
the same number of rounds, so that a drift in the machine's speed reaches all of them alike.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache, partial
from itertools import chain
from typing import Any

from .measure import PeakMemory, timed
from .model import Context, Result, Row, Solver, Verdict, Workload
from .worker import Stopped, Worker

_TURN, _CALLS = 0.2, 10  # in one turn, a solver is called until it has used these seconds or calls
_SETTLE = 0.15  # the longest pause for a solver's or a check's threads to stop spinning
_LEAST_LIMIT = 2.0  # seconds, for a peer in a race


@dataclass
class _Entrant:
    attempt: Callable[[Any], tuple]  # from a tolerance to (seconds, answer)
    result: Result = Result("failed")
    tol: Any = None

    def qualify(self, tolerances: Sequence, check: Callable[[Any], Verdict], limit: float) -> None:
        """Find the loosest tolerance whose answer is right."""
        try:
            for self.tol in tolerances:
                seconds, answer = self.attempt(self.tol)
                start = time.perf_counter()
                verdict = check(answer)
                time.sleep(min(_SETTLE, 5 * (time.perf_counter() - start)))
                if verdict.right or seconds >= limit:
                    break
        except Stopped:
            self.result = Result("stopped", limit)
        except Exception as error:
            kind = "" if type(error) is RuntimeError else f"{type(error).__name__}: "
            self.result = Result("failed", note=" ".join(f"{kind}{error}".split())[:100])
        else:
            is_chosen = self.tol is not None and len(tolerances) > 1
            note = ", ".join(filter(None, [verdict.note, f"tol {self.tol:g}" if is_chosen else ""]))
            self.result = Result(
                "right" if verdict.right else "wrong", seconds, verdict.error, note
            )

    def take_turn(self) -> None:
        times: list[float] = []
        with suppress(Stopped):  # it was in time once, and that stands
            while sum(times) < _TURN and len(times) < _CALLS:
                times.append(self.attempt(self.tol)[0])
        self.result = replace(self.result, seconds=min([self.result.seconds, *times]))
        time.sleep(min(_SETTLE, sum(times) / 4))


@dataclass
class Runner:
    context: Context
    worker: Worker
    repeats: int = 3  # rounds
    peer_limit: float = 60.0
    cutoff: float = math.inf  # a peer is stopped at this many times our time
    peers: Sequence[str] | None = None  # the starts of their names; None for all
    known: dict[str, dict] = field(default_factory=dict)  # the peers' results, as they are saved

    def row(self, workload: Workload, instance: str) -> Row:
        case = workload.build(instance, self.context)
        ours = self._here(case.ours, partial(_strictly, case.check))
        others = {name: self._here(s, _unchecked) for name, s in case.yardsticks.items()}
        limit, keys, reused = self.peer_limit, {}, {}
        if ours.result.state == "right":
            ours.take_turn()  # our first call was a warm-up too, and would stretch the cutoff
            limit = min(limit, max(self.cutoff * ours.result.seconds, 1.0))
        for name, solver in case.peers.items():
            key = f"{workload.name}/{instance}/{name}/{self.context.device}"
            if key in self.known:
                reused[name] = replace(Result(**self.known[key]), reused=True)
            elif self.peers is None or name.startswith(tuple(self.peers)):
                attempt = partial(self.worker.run, workload.name, instance, name, limit=limit)
                peer = others[name] = _Entrant(attempt)
                peer.qualify(solver.tolerances, case.check, limit)
                keys[name] = key
                if workload.race and peer.result.state == "right":
                    limit = min(limit, max(1.2 * peer.result.seconds, _LEAST_LIMIT))

        entrants = [each for each in (*others.values(), ours) if each.result.state == "right"]
        for entrant in (entrants * self.repeats)[:-1]:  # we have had one turn
            entrant.take_turn()
        results = {name: entrant.result for name, entrant in others.items()}
        for name, key in keys.items():
            if results[name].state != "failed":
                self.known[key] = asdict(results[name])
        return Row(instance, ours.result, results | reused, case.figures(ours.result))

    def _here(self, solver: Solver, check: Callable[[Any], Verdict]) -> _Entrant:
        prepare, peaks = lru_cache(maxsize=1)(solver.prepare), []

        def attempt(tol: Any) -> tuple:
            run = prepare(tol)
            self.context.traces.clear()  # only the timed solves make up the route
            if peaks:
                return timed(run, self.context.device)
            with PeakMemory(self.context.device) as peak:
                peaks.append(peak)
                return timed(run, self.context.device)

        entrant = _Entrant(attempt)
        entrant.qualify(solver.tolerances, check, self.context.time_limit)
        if peaks:
            route = _route(self.context.traces)
            entrant.result = replace(entrant.result, memory=peaks[0].bytes, route=route)
        return entrant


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
