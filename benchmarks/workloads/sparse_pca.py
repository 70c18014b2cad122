"""Sparse PCA of one large matrix."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

import torch_ssn as ssn

from .. import data
from ..model import OUR_TOLERANCES, Case, Context, Run, Solver, Verdict, Workload, within
from ..peers import conic, reformulations
from ..targets import faster, right

COLON_OBJECTIVES = {"100": -4.8434499, "500": -29.97825}


def check(S: np.ndarray, lam: float, optimum: float, X: np.ndarray) -> Verdict:
    excess = abs((lam * abs(X).sum() - np.vdot(S, X)) / optimum - 1)
    misses = abs(X.trace() - 1), abs(X - X.T).max(), -np.linalg.eigvalsh(X)[0]
    return within(np.max([excess, *misses]), 1e-5)


def _ours(S: np.ndarray, lam: float, context: Context) -> Solver:
    def prepare(tol: float | None) -> Run:
        given = context.tensor(S)
        return lambda: context.ours(ssn.functional.sparse_pca, tol)(given, lam).x

    return Solver(prepare, OUR_TOLERANCES)


def _colon(instance: str, context: Context) -> Case:
    n, lam = int(instance), 0.5
    S = data.colon_correlation(context.data, n)
    program = partial(reformulations.sparse_pca, S, lam)
    scs = conic.reformulated("SCS", program, lambda z: z[: n * n].reshape(n, n))
    return Case(
        _ours(S, lam, context), partial(check, S, lam, COLON_OBJECTIVES[instance]), {"SCS": scs}
    )


def _random(instance: str, context: Context) -> Case:
    S, lam = data.random_covariance(int(instance)), 1.0
    # The dual bound of the multiplier lam·11ᵀ. It is attained, as S − lam is positive.
    optimum = -np.linalg.eigvalsh(S - lam)[-1]
    eigh = Solver(lambda _: partial(torch.linalg.eigh, context.tensor(S)))
    return Case(_ours(S, lam, context), partial(check, S, lam, optimum), yardsticks={"eigh": eigh})


WORKLOADS = [
    Workload(
        "spca-colon",
        "pca",
        "The correlation of the n most variable genes, lam = 0.5. Right: feasible, and at the "
        "listed objective, to 1e-5.",
        _colon,
        [right(), faster(8, "SCS")],
        list(COLON_OBJECTIVES),
        stages=["submatrix"],
    ),
    Workload(
        "spca-random",
        "pca",
        "S = uuᵀ/‖u‖ + VVᵀ, uᵢ = 1/i, V uniform on [0, 1]. The source gives no lam; here it is 1. "
        "Right: feasible, and at a dual bound, to 1e-5.",
        _random,
        [right(), faster(1 / 20, "eigh")],
        ["1024"],
        needs_data=False,
    ),
]
