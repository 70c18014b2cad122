"""What matters on a GPU and in a long run: launches, waits, and growth with the size."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torch_ssn as ssn
from torch_ssn import functional as F

from .. import data
from ..launches import count
from ..model import Case, Context, Result, Row, Run, Solver, Target, Verdict, Workload, within
from ..targets import right, short
from ..training_step import training_step
from .layers import qp

_SLACK = 1.5  # on growth in proportion to the work

Job = tuple[Callable[..., ssn.Solution], tuple[Tensor, ...]]


def _normal(*shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape))


def _lasso(batch: int, n: int, model: Callable[..., ssn.Solution] = F.lasso) -> Job:
    return model, tuple(data.lasso_batch(batch, 64, n, shared=True))


def _simplex_lp(c: Tensor, A: Tensor, **settings: object) -> ssn.Solution:
    side = A.mean(-1)
    return F.lp(c, A, side, side, bounds=(0, 1), **settings)


def _solving(job: Job, context: Context) -> Run:
    model, inputs = job[0], [context.tensor(part) for part in job[1]]

    def run() -> list[Tensor]:
        residuals = []

        def layer(*leaves: Tensor) -> Tensor:
            solution = context.ours(model, None)(*leaves)
            residuals.append(solution.residual)
            return solution.x

        training_step(layer, inputs)
        return residuals

    return run


def _solved(answer: list[np.ndarray]) -> Verdict:
    return within(answer[0].max(), 1e-6)


_COUNTED_JOBS: dict[str, Callable[[], Job]] = {
    "lasso-shared": partial(_lasso, 128, 256),
    "qp-32x10": lambda: (qp, data.qp_batch(32, 10, 20, 0)),
    "fused-lasso": partial(
        _lasso, 16, 256, lambda A, b, lam, **s: F.fused_lasso(A, b, lam, lam, **s)
    ),
    "sieved-lasso": partial(_lasso, 1, 20_000),
    "qp": lambda: (qp, tuple(data.qp_batch())),
    "lp": lambda: (_simplex_lp, (_normal(32, 60), _normal(20, 60).abs())),
    "spca": lambda: (F.sparse_pca, tuple(data.spca_batch())),
    "denoising": lambda: (partial(F.tv_restore, lam=0.3), (_normal(32, 32),)),
}


def _launches(name: str, context: Context) -> Case:
    model, inputs = _COUNTED_JOBS[name]()
    run = _solving((partial(model, backend="torch"), inputs), context)
    return Case(Solver(lambda _: run), _solved, figures=lambda _: count(run)._asdict())


def _at_most(instance: str, launches: int, waits: int) -> Target:
    def judge(rows: list[Row]) -> tuple[str, bool | None]:
        found = next((row.figures for row in rows if row.instance == instance), None)
        if found is None:
            return "not measured", None
        met = found["launches"] <= launches and found["waits"] <= waits
        return f"{found['launches']} and {found['waits']}", met

    return Target(f"{instance}: at most {launches} launches and {waits} waits", judge)


_SCALED_JOBS: dict[str, Callable[[int], Job]] = {
    "lasso-batch": lambda times: _lasso(128 * times, 256),
    "lasso-width": lambda times: _lasso(128, 256 * times),
    "qp-batch": lambda times: (qp, data.qp_batch(128 * times)),
    "spca-batch": lambda times: (F.sparse_pca, data.spca_batch(16 * times)),
}


def _scaling(name: str, context: Context) -> Case:
    def figures(ours: Result) -> dict[str, float]:
        return {"peak MB": ours.memory / 2**20}

    def prepare(_: None) -> Run:
        _solving(_SCALED_JOBS[kind](1), context)()  # loading the kernels takes memory too
        return _solving(_SCALED_JOBS[kind](int(times)), context)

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
        "launches",
        "training",
        "Dispatched operations that are not views, and host waits, in a cold forward and backward "
        "pass on the torch path. qp-32x10 is 32 QPs with n = 10 and 20 inequalities."
        + _OWN_RESIDUAL,
        _launches,
        [right(), _at_most("lasso-shared", 700, 15), _at_most("qp-32x10", 1500, 25)],
        tuple(_COUNTED_JOBS),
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
