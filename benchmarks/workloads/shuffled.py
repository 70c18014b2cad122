"""Warm layers whose last solution belongs to other problems, as behind a shuffling data loader."""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import torch

import torch_ssn as ssn

from .. import data, references
from ..model import OUR_TOLERANCES, Case, Context, Run, Solver, Verdict, Workload, within
from ..targets import faster, right
from ..training_step import X_ERROR, relative

_POOL, _BATCH, _EPOCHS = 256, 64, 2


def _case(instance: str, context: Context) -> Case:
    rng = np.random.default_rng(0)
    order = torch.from_numpy(np.concatenate([rng.permutation(_POOL) for _ in range(_EPOCHS)]))
    if instance == "lasso":
        A, b, lam = data.lasso_batch(_POOL)
        make, exact = partial(ssn.nn.Lasso, lam), cache(partial(references.lasso, A, b, lam))
        batches = [(A, b[items]) for items in order.split(_BATCH)]
    else:
        Q, c, G, h, E, e = pool = data.qp_batch(_POOL)
        make, exact = ssn.nn.QP, cache(partial(references.qp, *pool))
        lower, upper = torch.cat([torch.full_like(h, -torch.inf), e], 1), torch.cat([h, e], 1)
        parts = Q, c, torch.cat([G, E], 1), lower, upper
        batches = [tuple(part[items] for part in parts) for items in order.split(_BATCH)]

    def prepare(warm: bool, tol: float | None) -> Run:
        solve = context.ours(make(warm_start=warm).to(context.device).solve, tol)
        given = [[context.tensor(part) for part in batch] for batch in batches]
        solve(*given[-1])  # so that the first minibatch has a stale start too
        return lambda: [solve(*batch).x for batch in given]

    def check(answer: list[np.ndarray]) -> Verdict:
        return within(np.max([*map(relative, answer, exact()[order].split(_BATCH))]), X_ERROR)

    cold = {"our cold layer": Solver(partial(prepare, False))}
    return Case(Solver(partial(prepare, True), OUR_TOLERANCES), check, yardsticks=cold)


WORKLOADS = [
    Workload(
        "lasso-shuffled",
        "layers",
        "nn.Lasso and nn.QP with warm_start=True, forward, over two shuffled epochs of 256 "
        "problems as in lasso-shared and qp, 64 at a time. Right: x within 1e-5 of the exact one.",
        _case,
        [right(), faster(0.9, "our cold")],
        ["lasso", "qp"],
        needs_data=False,
    )
]
