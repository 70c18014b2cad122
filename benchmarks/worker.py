"""The process in which peers run, so that one can be stopped."""

from __future__ import annotations

import multiprocessing
import os
import signal
import warnings
from functools import lru_cache
from multiprocessing.connection import Connection
from typing import Any

from .measure import timed
from .model import Case, Context, Run
from .workloads import all_workloads

_SETUP_LIMIT = 180.0  # seconds for imports, data and compiling
_GRACE = 1.0  # before a peer that ignores the alarm is killed


class Stopped(BaseException):
    """A peer ran out of time. Not an `Exception`, which the peer might swallow."""


class Worker:
    """One process serves all peers, which keeps their compiled code, until it has to be killed."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.process: Any = None

    def run(self, workload: str, instance: str, peer: str, tol: Any, limit: float) -> tuple:
        """(seconds, answer) of one run."""
        if self.process is None:
            spawn = multiprocessing.get_context("spawn")
            self.pipe, theirs = spawn.Pipe()
            self.process = spawn.Process(target=_serve, args=(theirs, self.context))
            self.process.start()
            theirs.close()
        self.pipe.send((workload, instance, peer, tol, limit))
        self._receive(_SETUP_LIMIT, RuntimeError("its setup did not end"))
        return self._receive(limit + _GRACE, Stopped())

    def _receive(self, limit: float, late: BaseException) -> Any:
        try:
            message = self.pipe.recv() if self.pipe.poll(limit) else late
        except (EOFError, OSError):
            message = late = RuntimeError("its process died")
        if message is late:
            self.close()
        if isinstance(message, BaseException):
            raise message
        return message

    def close(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.pipe.close()
            self.process = None


def _serve(pipe: Connection, context: Context) -> None:
    warnings.simplefilter("ignore")
    os.dup2(2, 1)  # what a peer prints stays out of the tables
    workloads = all_workloads()
    prepared: dict[str, tuple[Any, Run]] = {}  # each peer's last, since they take turns

    @lru_cache(maxsize=1)
    def build(workload: str, instance: str) -> Case:
        prepared.clear()
        return workloads[workload].build(instance, context)

    def prepare(workload: str, instance: str, peer: str, tol: Any) -> Run:
        case = build(workload, instance)
        if peer not in prepared or prepared[peer][0] != tol:
            prepared[peer] = tol, case.peers[peer].prepare(tol)
        return prepared[peer][1]

    while True:
        try:
            *job, limit = pipe.recv()
        except EOFError:
            return
        try:
            run = prepare(*job)
            pipe.send("ready")
            pipe.send(_with_alarm(run, limit, context.device))
        except Stopped as stop:
            pipe.send(stop)
        except Exception as error:
            pipe.send(RuntimeError(f"{type(error).__name__}: {error}"))


def _with_alarm(run: Run, limit: float, device: str) -> tuple:
    if not hasattr(signal, "SIGALRM"):
        return timed(run, device)
    rang = []

    def stop(*_: object) -> None:
        rang.append(True)
        raise Stopped

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        return timed(run, device)
    except Exception:
        if rang:  # compiled code wraps the exception in one of its own
            raise Stopped from None
        raise
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
