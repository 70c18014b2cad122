"""Low-rank recovery and the graphical Lasso."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_ssn import functional as F

from .. import data
from ..model import Case, Context, Run, Solver, Verdict, Workload, within
from ..peers import splitting
from ..targets import faster, right
from . import sparse_pca

NOISE, SEEN = 0.01, 0.3
# Of each ADMM: rho and the relaxation. `peers/splitting.py` tells how they were found.
STEPS = {"matrix": (0.06, 1.85), "tensor": (0.08, 1.85), "robust": (0.2, 1.3)}


def completion_data(shape: tuple[int, ...], rank: int) -> tuple[np.ndarray, np.ndarray, float]:
    """(M, mask, lam): a product of normal factors, with lam a little above the noise's norm."""
    rng, (m, n, depth) = np.random.default_rng(0), (*shape, 1)[:3]
    left, right = (np.fft.fft(rng.standard_normal((k, rank, depth))) for k in (m, n))
    M = np.fft.ifft(np.einsum("irk,jrk->ijk", left, right)).real.reshape(shape)
    mask = rng.random(shape) < SEEN
    lam = 1.2 * NOISE * (SEEN * depth) ** 0.5 * (m**0.5 + n**0.5)
    return mask * (M + NOISE * rng.standard_normal(shape)), mask, lam


def corrupted_data(n: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """(D, L): a tenth of L's entries get errors uniform on [−50, 50]."""
    rng = np.random.default_rng(0)
    L = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n))
    return L + rng.uniform(-50, 50, (n, n)) * (rng.random((n, n)) < 0.1), L


def check_completion(
    M: np.ndarray, mask: np.ndarray, lam: float, tol: float, X: np.ndarray
) -> Verdict:
    """The length of a proximal gradient step, relative to X."""
    moved = np.fft.fft(np.atleast_3d(np.where(mask, M, X))).transpose(2, 0, 1)
    U, s, Vh = np.linalg.svd(moved, full_matrices=False)
    shrunk = np.fft.ifft(((U * (s[:, None] - lam).clip(0)) @ Vh).transpose(1, 2, 0)).real
    return within(np.linalg.norm(shrunk.reshape(X.shape) - X) / np.linalg.norm(X), tol)


def check_precision(S: np.ndarray, lam: float, X: np.ndarray) -> Verdict:
    """The gap to the dual point that X⁻¹ suggests."""
    reach = lam * (1 - np.eye(len(S)))
    dual = S + np.where(X != 0, reach * np.sign(X), (np.linalg.inv(X) - S).clip(-reach, reach))
    spectra = np.linalg.eigvalsh([X, dual])
    if spectra.min() <= 0:
        return Verdict(False, np.inf, "not definite")
    objective = np.vdot(S, X) + np.vdot(reach, abs(X)) - np.log(spectra[0]).sum()
    return within((objective - np.log(spectra[1]).sum() - len(S)) / abs(objective), 1e-6)


def _ours(model: Callable, inputs: tuple, context: Context, tolerances: tuple) -> Solver:
    def prepare(tol: float | None) -> Run:
        given = [context.tensor(np.asarray(part)) for part in inputs]
        return lambda: context.ours(model, tol)(*given).x

    return Solver(prepare, tolerances)


def _admm(
    method: Callable, inputs: tuple, context: Context, tolerances: tuple
) -> dict[str, Solver]:
    def prepare(tol: float) -> Run:
        given: Any = [context.tensor(v) if isinstance(v, np.ndarray) else v for v in inputs]
        return torch.no_grad()(partial(method, *given, tol))

    return {"ADMM": Solver(prepare, tolerances)}


def _completion(kind: str, rank: int, tol: float, instance: str, context: Context) -> Case:
    inputs = completion_data(tuple(map(int, instance.split("x"))), rank)
    model = F.matrix_completion if kind == "matrix" else F.tensor_completion
    return Case(
        _ours(model, inputs, context, (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)),
        partial(check_completion, *inputs, tol),
        _admm(splitting.complete, (*inputs, *STEPS[kind]), context, (2 * tol, tol, tol / 2)),
    )


def _robust(instance: str, context: Context) -> Case:
    D, L = corrupted_data(n := int(instance), rank=10)
    return Case(
        _ours(F.robust_pca, (D, n**-0.5), context, (1e-6, 1e-7, 1e-8, 1e-9)),
        lambda X: within(np.linalg.norm(X - L) / np.linalg.norm(L), 1e-8),
        _admm(splitting.robust_pca, (D, n**-0.5, *STEPS["robust"]), context, (2e-8, 1e-8, 3e-9)),
    )


def _graphical(instance: str, context: Context) -> Case:
    S, lam = data.colon_correlation(context.data, int(instance)), 0.5

    def sklearn(tol: float) -> Run:
        from sklearn.covariance import graphical_lasso

        return lambda: graphical_lasso(S, lam, tol=tol, enet_tol=1e-7)[1]

    return Case(
        _ours(F.graphical_lasso, (S, lam), context, (1e-3, 3e-4, 1e-4, 3e-5, 1e-5)),
        partial(check_precision, S, lam),
        {"scikit-learn": Solver(sklearn, (1e-3, 5e-4, 3e-4, 1e-4, 1e-5))},
    )


def _singular_graphical(instance: str, context: Context) -> Case:
    S, lam = data.few_samples_covariance(*map(int, instance.split("x"))), 1e-3
    colon = data.colon_correlation(context.data, 200), 0.5
    return Case(
        _ours(F.graphical_lasso, (S, lam), context, (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)),
        partial(check_precision, S, lam),
        yardsticks={"our colon": _ours(F.graphical_lasso, colon, context, (1e-3,))},
    )


def _whole_colon(instance: str, context: Context) -> Case:
    S, lam = data.colon_correlation(context.data, int(instance)), 0.5
    eigh = Solver(lambda _: partial(torch.linalg.eigh, context.tensor(S)))
    return Case(
        _ours(F.sparse_pca, (S, lam), context, (None,)),
        partial(sparse_pca.check, S, lam, -123.7597563),
        yardsticks={"eigh": eigh},
    )


_COMPLETION = (
    "{}, 30% seen, noise 0.01. Right: a proximal gradient step moves X by at most {} of its norm."
)
WORKLOADS = [
    Workload(
        "matrix-completion",
        "matrices",
        _COMPLETION.format("Rank 10", "1e-8"),
        partial(_completion, "matrix", 10, 1e-8),
        [right(), faster(2, "ADMM")],
        ["256x256"],
        needs_data=False,
        stages=["admm"],
    ),
    Workload(
        "tensor-completion",
        "matrices",
        _COMPLETION.format("Tubal rank 5", "1e-7"),
        partial(_completion, "tensor", 5, 1e-7),
        [right(), faster(2, "ADMM")],
        ["200x250x10"],
        needs_data=False,
        stages=["admm"],
    ),
    Workload(
        "robust-pca",
        "matrices",
        "Rank 10, with a tenth of the entries corrupted. Right: within 1e-8 of the clean matrix.",
        _robust,
        [right(), faster(2, "ADMM")],
        ["256"],
        needs_data=False,
        stages=["admm"],
    ),
    Workload(
        "graphical-lasso",
        "matrices",
        "The correlation of the n most variable genes, lam = 0.5. Right: a relative gap of 1e-6.",
        _graphical,
        [right(), faster(3, "scikit-learn")],
        ["200"],
        stages=["admm"],
    ),
    Workload(
        "graphical-singular",
        "matrices",
        "The covariance of 5 samples of 40 variables, lam = 1e-3, beside graphical-lasso at "
        "tol = 1e-3. Right: a relative gap of 1e-6.",
        _singular_graphical,
        [right(), faster(1 / 10, "our colon")],
        ["5x40"],
    ),
    Workload(
        "spca-whole",
        "pca",
        "The correlation of all the genes, lam = 0.5. Right: as for spca-colon.",
        _whole_colon,
        [right(), faster(1 / 20, "eigh")],
        ["2000"],
        stages=["submatrix"],
    ),
]
