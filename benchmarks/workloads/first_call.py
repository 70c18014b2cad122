"""What the first call of a process waits for: compiling a family of kernels, or loading it."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile

from ..model import Case, Context, Solver, Workload, within
from ..targets import at_most, right

_CALLS = {
    "least-squares": "F.lasso(torch.eye(2), v, 1.0)",
    "quadratic": "F.qp(torch.eye(2), -v, bounds=(0, 2))",
}
_SCRIPT = """
import time, torch
from torch_ssn import functional as F
v = torch.tensor([3.0, -0.5], requires_grad=True)
began = time.perf_counter()
x = {call}.x
x.sum().backward()
print(time.perf_counter() - began, (x - torch.tensor([2, 0])).abs().max().item())
"""


def _case(family: str, _: Context) -> Case:
    cache = tempfile.TemporaryDirectory()
    seconds: list[float] = []  # the first process fills the cache

    def run() -> float:
        settings = {"NUMBA_CACHE_DIR": cache.name, "TORCH_SSN_BACKEND": "compiled"}
        command = [sys.executable, "-c", _SCRIPT.format(call=_CALLS[family])]
        printed = subprocess.check_output(command, env=os.environ | settings)
        taken, error = map(float, printed.split())
        seconds.append(taken)
        return error

    def figures(_: object) -> dict[str, float]:
        return {"cold s": seconds[0], "cached s": min(seconds[1:])} if seconds[1:] else {}

    return Case(Solver(lambda _: run), lambda error: within(error, 1e-6), figures=figures)


WORKLOADS = [
    Workload(
        "first-call",
        "layers",
        "The first forward and backward pass of a process that has imported the library, with an "
        "empty cache of kernels and with a full one. Right: x within 1e-6.",
        _case,
        [right(), at_most("cold s", 15), at_most("cached s", 0.8)],
        tuple(_CALLS),
        needs_data=False,
    )
]
