"""Large sparse regression. Every answer must prove a relative duality gap of 1e-6."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse

import torch_ssn as ssn

from .. import data, gaps
from ..measure import timed
from ..model import (
    OUR_TOLERANCES,
    Case,
    Context,
    Result,
    Row,
    Run,
    Solver,
    Target,
    Verdict,
    Workload,
    within,
)
from ..peers import conic, reformulations
from ..peers import regression as peers
from ..targets import faster, right

GAP = 1e-6
LASSO_OBJECTIVES = {
    "mpg7-1e-3": 1668.98807,
    "mpg7-1e-4": 890.332635,
    "housing7-1e-3": 2774.92630,
    "housing7-1e-4": 920.270384,
    "bodyfat7-1e-3": 0.292456134,
    "bodyfat7-1e-4": 0.0303098997,
    "pyrim5-1e-3": 0.0751139074,
    "pyrim5-1e-4": 0.0107635517,
    "abalone7-1e-3": 11407.0648,
    "abalone7-1e-4": 9289.26590,
    "space_ga9-1e-3": 31.9302279,
    "space_ga9-1e-4": 19.8789529,
    "triazines4-1e-3": 0.545206983,
}
_SETS = list(dict.fromkeys(name.split("-")[0] for name in LASSO_OBJECTIVES))
_MEMORY = "extra memory / A"


def _load(instance: str, context: Context) -> tuple[Any, np.ndarray, float, str]:
    """A, b, ‖Aᵀb‖∞, and what follows the set's name."""
    name, _, variant = instance.partition("-")
    A, b = data.regression(context.data, name)
    return A, b, abs(b @ A).max(), variant


def _ours(context: Context, model: str, A: Any, b: np.ndarray, *args: Any, **more: Any) -> Solver:
    def prepare(tol: float | None) -> Run:
        given = A if scipy.sparse.issparse(A) else context.tensor(A), context.tensor(b), *args
        solve = context.ours(getattr(ssn.functional, model), tol)
        return lambda: solve(*given, **more).x

    return Solver(prepare, OUR_TOLERANCES)


def _gap_check(A: Any, b: np.ndarray, norm: gaps.Norm) -> Callable[[np.ndarray], Verdict]:
    return lambda x: within(gaps.least_squares(A, b, x, norm)[1], GAP)


def _lasso(instance: str, context: Context) -> Case:
    A, b, largest, c = _load(instance, context)
    lam, listed = float(c) * largest, LASSO_OBJECTIVES.get(instance)

    @cache
    def rough_objective() -> float:
        """It only sets the scale of a peer's tolerance."""
        loosely = {"tol": 1e-3, "time_limit": 20, "on_failure": "ignore"}
        return listed or float(ssn.functional.lasso(A, b, lam, **loosely).objective)

    def check(x: np.ndarray) -> Verdict:
        objective, gap = gaps.lasso(A, b, x, lam, GAP)
        if listed and abs(objective / listed - 1) > GAP:
            return Verdict(False, gap, f"objective {objective:.9g}")
        return within(gap, GAP)

    def figures(ours: Result) -> dict[str, float]:
        product = partial(context.tensor(b[None]).matmul, context.tensor(A))
        unit = min(timed(product, context.device)[0] for _ in range(3))
        is_wide = A.shape[1] > 100 * A.shape[0]
        return {"products Aᵀy": ours.seconds / unit} | (
            {_MEMORY: ours.memory / A.nbytes} if is_wide else {}
        )

    ours = _ours(context, "lasso", A, b, lam)
    rivals = peers.lasso(A, b, lam, rough_objective, easy=float(c) > 1e-3)
    return Case(ours, check, rivals, figures=figures)


def _memory(rows: list[Row]) -> tuple[str, bool | None]:
    shares = [row.figures[_MEMORY] for row in rows if row.figures.get(_MEMORY, -1) >= 0]
    return (f"{max(shares):.2f} A", max(shares) <= 0.5) if shares else ("not measured", None)


def _fused(instance: str, context: Context) -> Case:
    A, b, largest, multiple = _load(instance, context)
    lams = 1e-3 * largest, 1e-3 * largest * float(multiple)
    program = partial(reformulations.fused_lasso, A, b, *lams)
    clarabel = conic.reformulated("Clarabel", program, lambda z: z[: A.shape[1]])
    return Case(
        _ours(context, "fused_lasso", A, b, *lams),
        _gap_check(A, b, gaps.fused(*lams)),
        {"Clarabel": clarabel} if instance.startswith("mpg7") else {},
        {"our Lasso": _ours(context, "lasso", A, b, lams[0])},
    )


def _slope(instance: str, context: Context) -> Case:
    A, b, largest, _ = _load(instance, context)
    lam, weights = 1e-3 * largest, np.linspace(1, 0, A.shape[1])
    ours = _ours(context, "slope", A, b, lam, weights)
    return Case(
        ours, _gap_check(A, b, gaps.sorted_l1(lam * weights)), peers.slope(A, b, lam, weights)
    )


def _group(instance: str, context: Context) -> Case:
    A, b, largest, _ = _load(instance, context)
    lam = 1e-3 * largest
    ours = _ours(context, "group_lasso", A, b, lam, np.arange(A.shape[1]) // 2)
    return Case(ours, _gap_check(A, b, gaps.sparse_group(lam, 0, 2)), peers.pairs_lasso(A, b, lam))


def _bpdn(instance: str, context: Context) -> Case:
    A, b, _, share = _load(instance, context)
    rho = float(share) * np.linalg.norm(b)

    def check(x: np.ndarray) -> Verdict:
        return within(gaps.bpdn(A, b, x, rho), GAP, f"‖x‖₁ {abs(x).sum():.6g}")

    return Case(_ours(context, "bpdn", A, b, rho), check, peers.bpdn(A, b, rho))


def _square_root(instance: str, context: Context) -> Case:
    A, b, largest, _ = _load(instance, context)
    lam, n, size = 5e-3 * largest / np.linalg.norm(b), A.shape[1], 10
    more = {
        "lam_group": lam,
        "groups": np.arange(n) // size,
        "constraints": [ssn.Constraint(np.ones((1, n)), lower=0, upper=0)],
    }
    norm = gaps.sparse_group(lam, lam, size)
    program = partial(reformulations.zero_sum_square_root, A, b, lam, size)
    places = reformulations.after_their_norms(n, size)
    clarabel = conic.reformulated("Clarabel", program, lambda z: z[places])
    return Case(
        _ours(context, "sqrt_lasso", A, b, lam, **more),
        lambda x: within(gaps.zero_sum_square_root(A, b, x, norm), GAP),
        {"Clarabel": clarabel} if instance == "mpg7" else {},
    )


def _farm_ads(instance: str, context: Context) -> Case:
    A, y, largest, _ = _load("farm_ads", context)
    if instance == "lasso":
        lam = 0.01 * largest
        return Case(
            _ours(context, "lasso", A, y, lam),
            lambda x: within(gaps.lasso(A, y, x, lam, GAP)[1], GAP),
            peers.lasso(A, y, lam, lambda: y @ y / 4),
        )
    lam = 0.01 * largest / 2
    return Case(
        _ours(context, "logistic_lasso", A, y, lam),
        lambda x: within(gaps.logistic(A, y, x, lam), GAP),
        peers.logistic(A, y, lam),
    )


def _workload(
    name: str, about: str, build: Callable, instances: list, *targets: Target, stage: str = "sieve"
) -> Workload:
    about += " The error is the relative duality gap."
    judged = [right(), *targets]
    return Workload(name, "regression", about, build, judged, instances, race=True, stages=[stage])


WORKLOADS = [
    _workload(
        "lasso-large",
        "The Lasso on polynomial expansions, lam = c‖Aᵀb‖∞; the objective must be the listed one.",
        _lasso,
        list(LASSO_OBJECTIVES),
        faster(6, mean=True),
        faster(2),
        Target("memory beyond A at most 0.5 A where A is wide", _memory),
    ),
    _workload(
        "lasso-nearby",
        "As lasso-large, at larger c and on the monomials of scikit-learn's diabetes data.",
        _lasso,
        [f"diabetes{degree}-1e-{k}" for degree in (5, 7) for k in (1, 2, 3, 4)]
        + [f"{name}-1e-{k}" for name in _SETS for k in (1, 2)],
        faster(2),
    ),
    _workload(
        "lasso-small-lam",
        "As lasso-large, at a c so small that the support is large and ill-conditioned.",
        _lasso,
        ["abalone7-1e-6"],
        right("right within 5 s", seconds=5),
    ),
    _workload(
        "fused",
        "The fused Lasso, lam1 = 1e-3‖Aᵀb‖∞, lam2 = 1 and 5 times lam1.",
        _fused,
        [f"{name}-{multiple}" for name in _SETS for multiple in (1, 5)],
        faster(1 / 5, "our Lasso"),
        faster(10, "Clarabel"),
    ),
    _workload(
        "slope",
        "SLOPE, lam = 1e-3‖Aᵀb‖∞, weights falling evenly from 1 to 0.",
        _slope,
        _SETS[:2],
        faster(3, "sortedl1"),
    ),
    _workload(
        "group",
        "The group Lasso on consecutive pairs, lam = 1e-3‖Aᵀb‖∞, weights √2.",
        _group,
        _SETS[:2],
        faster(3, "skglm"),
    ),
    _workload(
        "bpdn",
        "The least ‖x‖₁ with ‖Ax − b‖ at most a share of ‖b‖.",
        _bpdn,
        ["mpg7-0.1", "housing7-0.1", "housing7-0.04"],
        # spgl1 ends short of the gap at any tolerance; its time is then a lower bound.
        faster(10, "spgl1", states=("right", "stopped", "wrong")),
        stage="secant",
    ),
    _workload(
        "sqrt-lasso",
        "The square-root Lasso with groups of 10 and Σx = 0, lam = lam_group = 5e-3‖Aᵀb‖∞/‖b‖.",
        _square_root,
        _SETS[:2],
        faster(10, "Clarabel"),
    ),
    _workload(
        "farm-ads",
        "Sparse data, 4143×54877, at 0.01 of lambda_max.",
        _farm_ads,
        ["lasso", "logistic"],
        faster(1),
    ),
]
