"""What matters on a GPU and in a long run: host syncs, and the growth of time and memory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torch_ssn as ssn
from torch_ssn import functional as F

from .. import data
from ..model import Case, Context, Result, Row, Run, Solver, Target, Verdict, Workload, within
from ..syncs import syncs_per_step
from ..targets import right, short
from .layers import qp

_FEW = 10  # host syncs per step
_SLACK = 1.5  # on growth in proportion to the work

Job = tuple[Callable[..., ssn.Solution], tuple[Tensor, ...]]


def _normal(*shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape))


def _lasso(batch: int, n: int, model: Callable[..., ssn.Solution] = F.lasso) -> Job:
    return model, tuple(data.lasso_batch(batch, 64, n, shared=True))


def _simplex_lp(c: Tensor, A: Tensor, **settings: object) -> ssn.Solution:
    side = A.mean(-1)
    return F.lp(c, A, side, side, bounds=(0, 1), **settings)


def _repeated(inputs: tuple[Tensor, ...], times: int) -> tuple[Tensor, ...]:
    return tuple(torch.cat([part] * times) if part.ndim else part for part in inputs)


def _solving(job: Job, context: Context, backward: bool) -> Run:
    model, inputs = job[0], [context.tensor(part) for part in job[1]]

    def run() -> list[Tensor]:
        leaves = [part.detach().requires_grad_(backward) for part in inputs]
        solution = model(*leaves, **context.settings(None))
        if backward:
            solution.x.sin().sum().backward()
        return [solution.residual]

    return run


def _solved(answer: list[np.ndarray]) -> Verdict:
    return within(answer[0].max(), 1e-6)


_SYNC_JOBS: dict[str, Callable[[], Job]] = {
    "lasso": partial(_lasso, 128, 256),
    "fused-lasso": partial(
        _lasso, 16, 256, lambda A, b, lam, **s: F.fused_lasso(A, b, lam, lam, **s)
    ),
    "sieved-lasso": partial(_lasso, 1, 20_000),
    "qp": lambda: (qp, tuple(data.qp_batch())),
    "lp": lambda: (_simplex_lp, (_normal(32, 60), _normal(20, 60).abs())),
    "spca": lambda: (F.sparse_pca, tuple(data.spca_batch())),
    "denoising": lambda: (partial(F.tv_restore, lam=0.3), (_normal(32, 32),)),
}


def _syncs(name: str, context: Context) -> Case:
    run = _solving(_SYNC_JOBS[name](), context, backward=False)
    return Case(Solver(lambda _: run), _solved, figures=lambda _: syncs_per_step(run))


def _few_syncs(phase: str) -> Target:
    def judge(rows: list[Row]) -> tuple[str, bool | None]:
        rates = [row.figures[phase] for row in rows if phase in row.figures]
        if not rates:
            return "not measured", None
        return f"{short(min(rates))} to {short(max(rates))}", max(rates) <= _FEW

    return Target(f"at most {_FEW} host syncs per {phase} step", judge)


_SCALED_JOBS: dict[str, Callable[[int], Job]] = {
    "lasso-batch": lambda times: _lasso(128 * times, 256),
    "lasso-width": lambda times: _lasso(128, 256 * times),
    "qp-batch": lambda times: (qp, _repeated(tuple(data.qp_batch()), times)),
    "spca-batch": lambda times: (F.sparse_pca, _repeated(tuple(data.spca_batch()), times)),
}


def _scaling(name: str, context: Context) -> Case:
    def figures(ours: Result) -> dict[str, float]:
        return {"peak MB": ours.memory / 2**20}

    def prepare(_: None) -> Run:
        _solving(_SCALED_JOBS[kind](1), context, True)()  # loading the kernels takes memory too
        return _solving(_SCALED_JOBS[kind](int(times)), context, True)

    kind, times = name.rsplit("-x", 1)
    return Case(Solver(prepare), _solved, figures=figures)


def _growth(quantity: str, field: str) -> Target:
    def judge(rows: list[Row]) -> tuple[str, bool | None]:
        found = {row.instance: getattr(row.ours, field) for row in rows}
        ratios = {
            kind: found[f"{kind}-x10"] / found[f"{kind}-x1"]
            for kind in _SCALED_JOBS
            if found.get(f"{kind}-x1", 0) > 0 and f"{kind}-x10" in found
        }
        if not ratios:
            return "not measured", None
        shown = ", ".join(f"{kind} {short(ratio)}×" for kind, ratio in ratios.items())
        return shown, max(ratios.values()) <= 10 * _SLACK

    return Target(f"ten times the size takes at most {10 * _SLACK:g}× the {quantity}", judge)


_OWN_RESIDUAL = " Right: the solver's own residual is within 1e-6."
WORKLOADS = [
    Workload(
        "syncs",
        "training",
        "Host syncs of a cold forward solve, per step of each phase, and in all outside the loops."
        + _OWN_RESIDUAL,
        _syncs,
        [right(), *map(_few_syncs, ("Newton", "path", "first-order"))],
        tuple(_SYNC_JOBS),
        needs_data=False,
    ),
    Workload(
        "scaling",
        "training",
        "Forward and backward at one and at ten times the batch or the width of the layers' "
        "workloads." + _OWN_RESIDUAL,
        _scaling,
        [right(), _growth("time", "seconds"), _growth("memory", "memory")],
        tuple(f"{kind}-x{times}" for kind in _SCALED_JOBS for times in (1, 10)),
        needs_data=False,
    ),
]
