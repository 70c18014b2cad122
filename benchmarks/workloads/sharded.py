"""A Lasso whose columns are sharded over two processes of this machine, one thread each."""

from __future__ import annotations

import multiprocessing
import os
import socket
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
import torch.distributed as dist

import torch_ssn as ssn

from .. import data, gaps
from ..measure import PeakMemory
from ..model import Case, Context, Run, Solver, Verdict, Workload, within
from ..targets import at_most, faster, right
from .regression import GAP

_ALONE, _HELD = "one process", "peak of a process / A"


class _Processes:
    """Each is sent only its own columns. They end when this object does."""

    def __init__(self, count: int, A: np.ndarray, b: np.ndarray, lam: float) -> None:
        spawn, self.folder = multiprocessing.get_context("spawn"), TemporaryDirectory()
        self.pipes, width = [], -(-A.shape[1] // count)
        for rank in range(count):
            mine, theirs = spawn.Pipe()
            place = theirs, rank, count, Path(self.folder.name, "store")
            spawn.Process(target=_serve, args=place, daemon=True).start()
            theirs.close()
            self.pipes.append(mine)
        for rank, pipe in enumerate(self.pipes):
            pipe.send((A[:, rank * width : (rank + 1) * width].copy(), A.shape, b, lam))
        self.peak = max(pipe.recv() for pipe in self.pipes)

    def solve(self) -> tuple:
        for pipe in self.pipes:
            pipe.send("solve")
        return [pipe.recv() for pipe in self.pipes][0]


def _serve(pipe: Connection, rank: int, count: int, store: Path) -> None:
    from torch.distributed.tensor import DTensor, Shard, init_device_mesh

    torch.set_num_threads(1)
    columns, shape, b, lam = pipe.recv()
    A = torch.from_numpy(columns)
    if count > 1:
        loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
        os.environ["GLOO_SOCKET_IFNAME"] = loopback
        dist.init_process_group("gloo", store.as_uri(), world_size=count, rank=rank)
        mesh = init_device_mesh("cpu", (count,))
        A = DTensor.from_local(A, mesh, [Shard(1)], shape=shape, stride=(shape[1], 1))
    with PeakMemory("cpu") as peak:
        ssn.functional.lasso(A, b, lam)
    pipe.send(columns.nbytes + peak.bytes)
    with suppress(EOFError):
        while pipe.recv():
            solution = ssn.functional.lasso(A, b, lam)
            pipe.send((solution.x.numpy(), solution.trace))
    if count > 1:
        dist.destroy_process_group()


def _lasso(instance: str, context: Context) -> Case:
    name, _, c = instance.partition("-")
    A, b = data.regression(context.data, name)
    lam, figures = float(c) * abs(b @ A).max(), {}

    def on(count: int) -> Solver:
        def prepare(_: None) -> Run:
            processes = _Processes(count, A, b, lam)
            figures.setdefault(_HELD, processes.peak / A.nbytes)  # ours is prepared first

            def run() -> np.ndarray:
                x, trace = processes.solve()
                context.traces.append(trace)
                return x

            return run

        return Solver(prepare)

    def check(x: np.ndarray) -> Verdict:
        return within(gaps.lasso(A, b, x, lam, GAP)[1], GAP)

    return Case(on(2), check, yardsticks={_ALONE: on(1)}, figures=lambda ours: figures)


WORKLOADS = [
    Workload(
        "lasso-sharded",
        "regression",
        "Columns sharded over two processes on the CPU, one thread each, against one such process.",
        _lasso,
        [faster(1.4, _ALONE), at_most(_HELD, 0.75), right()],
        ["housing7-1e-3", "housing7-1e-4"],
        stages=["sieve"],
    )
]
