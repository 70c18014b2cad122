"""Running a serial kernel on several threads, which take its items as they come free.

An item's result does not depend on which thread took it, so neither does it on their number.
"""

from __future__ import annotations

import math
import os
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .arrays import CONTROL_SIZE, STOP

# Work is counted in multiply-adds, of which a thread does some thousands in a microsecond.
_PER_THREAD = 5e5  # with less, waking a thread takes longer than it saves
_PER_GRAIN = 3e4  # of the items that a thread takes at once
_PER_SECOND = 1e9  # at the worst
_UNWATCHED = 0.5  # seconds at the worst, for which the caller may ignore Ctrl-C
_POLL = 0.05  # seconds; on Windows, no signal interrupts the wait for a lock

_LINE, _LEAST_SCRATCH, _MOST_KEPT = 8, 1 << 14, 1 << 22  # entries of 8 bytes
_MOST_SPARE = 2 * (os.cpu_count() or 1) + 8


class Crew(NamedTuple):
    """What a call may use."""

    threads: int
    deadline: float = math.inf  # on `time.perf_counter`
    team: Callable[[], Any] = lambda: None  # finds a way to run on all of torch's own threads


_spare: dict[int, np.ndarray] = {}  # scratch memory, by the thread in whose cache it may still be


def _call(kernel: Callable[..., int], arguments: tuple) -> int:
    thread = threading.get_ident()
    memory = _spare.pop(thread, None)
    memory = _aligned(_LEAST_SCRATCH) if memory is None else memory
    memory[0] = _LINE
    result = kernel(*arguments, memory)
    if (needed := int(memory[0])) > len(memory):
        memory = _aligned(needed)
        memory[0] = _LINE
        result = kernel(*arguments, memory)
    if len(_spare) >= _MOST_SPARE:  # most of those threads have ended
        _spare.clear()
    if len(memory) <= _MOST_KEPT:
        _spare[thread] = memory
    return result


def _aligned(count: int) -> np.ndarray:
    memory = np.empty(count + _LINE)
    start = memory.ctypes.data // -8 % _LINE
    return memory[start : start + count]


class _Share:
    """One thread's call of a kernel. Whoever claims it first runs it, or drops it."""

    def __init__(self, kernel: Callable[..., int], arguments: tuple) -> None:
        self.call: Any = kernel, arguments
        self.result: int | Exception = 0
        self.claim = threading.Lock()
        self.done = threading.Lock()
        self.done.acquire()

    def run(self) -> None:
        if self.claim.acquire(blocking=False):
            kernel, arguments = self.call
            try:
                self.result = _call(kernel, arguments)
            except Exception as error:
                self.result = error
            self.call = None
            self.done.release()

    def finish(self) -> None:
        """Wait for it, unless it has not begun: then no item is left for it."""
        if self.claim.acquire(blocking=False):
            self.call = None
        elif self.call is not None:
            self.done.acquire()


class _Pool:
    """Daemon threads, so that it still serves other threads once the main one has ended."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.shares: queue.SimpleQueue[_Share] = queue.SimpleQueue()
        self.size = 0
        self.lock = threading.Lock()

    def grow(self, size: int) -> int:
        """Returns how many of these threads there are, which the system may limit."""
        if self.size < size:
            with self.lock, suppress(RuntimeError):
                while self.size < size:
                    threading.Thread(target=self._serve, name="torch_ssn", daemon=True).start()
                    self.size += 1
        return min(self.size, size)

    def _serve(self) -> None:
        while True:
            self.shares.get().run()


_pool = _Pool()
if hasattr(os, "register_at_fork"):  # a child has none of the threads
    os.register_at_fork(after_in_child=_pool.reset)


def run(kernel: Callable[..., int], arguments: tuple, count: int, work: float, crew: Crew) -> int:
    """The sum of `kernel(*arguments, grain, control, scratch)` over the threads.

    `work` is a rough bound for each of the `count` items.
    If the call may be long, the caller only watches
    the clock and the keyboard, and stops the kernels through `control`.
    """
    control = np.zeros(CONTROL_SIZE, np.int64)
    arguments = (*arguments, int(_PER_GRAIN / work) + 1, control)
    time_left = crew.deadline - time.perf_counter()
    if time_left <= 0:
        return 0
    if count * work < _PER_THREAD:
        return _call(kernel, arguments)
    threads = min(crew.threads, count, int(count * work / _PER_THREAD))
    is_watched = count * work / _PER_SECOND > min(_UNWATCHED, time_left)
    if threads == 1 and not is_watched:
        return _call(kernel, arguments)

    if threads == crew.threads and not is_watched and (team := crew.team()):
        return _on_team(team, threads, kernel, arguments)

    shares = [_Share(kernel, arguments) for _ in range(_pool.grow(threads - (not is_watched)))]
    total = 0
    try:
        for share in shares:
            _pool.shares.put(share)
        if is_watched and shares:
            _watch(shares[0], crew.deadline, control)
            for share in shares[1:]:
                if share.claim.locked():
                    _watch(share, crew.deadline, control)
        else:
            total = _call(kernel, arguments)
    except BaseException:
        control[STOP] = 1
        raise
    finally:
        for share in shares:
            share.finish()
    for share in shares:
        if isinstance(share.result, Exception):
            raise share.result
        total += share.result
    return total


def _on_team(team: Any, threads: int, kernel: Callable[..., int], arguments: tuple) -> int:
    results: list[int] = []
    errors: list[BaseException] = []

    def work() -> None:
        try:
            results.append(_call(kernel, arguments))
        except BaseException as error:  # Ctrl-C too, which must not pass through C
            errors.append(error)

    team(work, threads)
    if errors:
        raise errors[0]
    return sum(results)


def _watch(share: _Share, deadline: float, control: np.ndarray) -> None:
    while (time_left := deadline - time.perf_counter()) > 0:
        if share.done.acquire(timeout=min(time_left, _POLL)):
            return
    control[STOP] = 1
