"""What a file in `workloads/` describes. Its list `WORKLOADS` is found automatically."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_ssn import Solution

Run = Callable[[], Any]  # the part that is timed; it returns an answer that can be pickled


@dataclass(frozen=True)
class Context:
    data: Path | None = None
    device: str = "cpu"
    time_limit: float = 60.0  # of one of our solves
    traces: list[tuple] = field(default_factory=list)  # of our solves; the runner empties it

    def tensor(self, array: Any) -> torch.Tensor:
        return torch.as_tensor(array, device=self.device)

    def ours(self, model: Callable[..., Solution], tol: float | None) -> Callable[..., Solution]:
        """`model` with its default settings, unless `tol` is given. Its traces are recorded."""
        chosen = {} if tol is None else {"tol": tol}
        settings = {"time_limit": self.time_limit, "on_failure": "ignore", **chosen}

        def solve(*inputs: Any, **options: Any) -> Solution:
            solution = model(*inputs, **options, **settings)
            self.traces.append(solution.trace)
            return solution

        return solve


class Verdict(NamedTuple):
    right: bool
    error: float
    note: str = ""
    flawed: bool = False  # forgiven in a peer, not in us


def within(error: float, tolerance: float, note: str = "") -> Verdict:
    return Verdict(bool(error <= tolerance), float(error), note)


def to_numpy(array: Any) -> np.ndarray:
    return array.detach().cpu().numpy() if torch.is_tensor(array) else np.asarray(array)


@dataclass(frozen=True)
class Solver:
    """`prepare(tol)` sets up and compiles, untimed. The first tolerance that is right is timed."""

    prepare: Callable[[Any], Run]
    tolerances: Sequence[Any] = (None,)


OUR_TOLERANCES = (None, 1e-7, 1e-8)  # the table says so if the default was not enough


@dataclass(frozen=True)
class Case:
    """One instance. It is built again in the peers' process, so leave slow work to `prepare`."""

    ours: Solver
    check: Callable[[Any], Verdict]  # gets each answer, with its tensors as NumPy arrays
    peers: Mapping[str, Solver] = field(default_factory=dict)
    yardsticks: Mapping[str, Solver] = field(default_factory=dict)  # timed here, never checked
    figures: Callable[[Result], dict[str, float]] = lambda ours: {}  # more columns


@dataclass(frozen=True)
class Result:
    state: str  # "right", "wrong", "stopped" (after `seconds`) or "failed"
    seconds: float = float("nan")
    error: float = float("nan")
    note: str = ""
    memory: float = float("nan")  # ours only: bytes at the peak, beyond those held before
    reused: bool = False
    route: dict[str, int] = field(default_factory=dict)  # ours only: a run's steps, by stage


@dataclass(frozen=True)
class Row:
    instance: str
    ours: Result
    others: dict[str, Result]
    figures: dict[str, float]


class Target(NamedTuple):
    text: str
    judge: Callable[[list[Row]], tuple[str, bool | None]]  # what was measured; None if unknown


@dataclass(frozen=True)
class Workload:
    name: str
    group: str
    about: str
    build: Callable[[str, Context], Case]
    targets: Sequence[Target]
    instances: Sequence[str] | Callable[[Path], list[str]] = ("batch",)
    needs_data: bool = True
    race: bool = False  # only the fastest peer counts, so stop one that has clearly lost
    stages: Sequence[str] = ()  # those that it means to exercise, on every instance
