"""Fits under other losses than one sum of squares. Every answer must be within 1e-6 of optimal."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.special import entr, logsumexp, softmax, xlogy

import torch_ssn as ssn

from .. import data
from ..model import OUR_TOLERANCES, Case, Context, Run, Solver, Workload, within
from ..peers import losses as peers
from ..targets import faster, right

GAP, QUANTILE = 1e-6, 0.75
F = ssn.functional


def _ours(context: Context, model: Callable, A: np.ndarray, b: np.ndarray, *args: Any) -> Solver:
    def prepare(tol: float | None) -> Run:
        solve, given = context.ours(model, tol), (context.tensor(A), context.tensor(b), *args)
        return lambda: solve(*given).x

    return Solver(prepare, OUR_TOLERANCES)


def _multi_task(A: np.ndarray, B: np.ndarray, c: float, context: Context) -> Case:
    row_norms = partial(np.linalg.norm, axis=1)
    lam = c * row_norms(A.T @ B).max()

    def gap(X: np.ndarray) -> float:
        residual = B - A @ X
        point = residual / max(1, row_norms(A.T @ residual).max() / lam)
        objective = np.square(residual).sum() / 2 + lam * row_norms(X).sum()
        return 1 - (point * (B - point / 2)).sum() / objective

    ours = _ours(context, F.multi_task_lasso, A, B, lam)
    return Case(ours, lambda X: within(gap(X), GAP), peers.multi_task(A, B, lam))


def _multinomial(A: np.ndarray, y: np.ndarray, c: float, context: Context) -> Case:
    Y = np.eye(y.max() + 1)[y]
    lam = c * abs(A.T @ (Y - 1 / Y.shape[1])).max()

    def gap(X: np.ndarray) -> float:
        scores = A @ X
        slope = softmax(scores, 1) - Y
        slope /= max(1, abs(A.T @ slope).max() / lam)
        objective = logsumexp(scores, 1).sum() - (Y * scores).sum() + lam * abs(X).sum()
        return 1 - entr(Y + slope).sum() / objective

    ours = _ours(context, F.multinomial_lasso, A, y, lam)
    return Case(ours, lambda X: within(gap(X), GAP), peers.multinomial(A, y, lam))


def _poisson(A: np.ndarray, y: np.ndarray, c: float, context: Context) -> Case:
    lam = c * abs((y - 1) @ A).max()

    def gap(x: np.ndarray) -> float:
        """Over the objective's excess beyond a perfect fit, since its own level is arbitrary."""
        scores = A @ x
        slope = np.exp(scores) - y
        rates = y + slope / max(1, abs(slope @ A).max() / lam)
        objective = np.exp(scores).sum() - y @ scores + lam * abs(x).sum()
        bound, perfect = ((v - xlogy(v, v)).sum() for v in (rates, y))
        return (objective - bound) / (objective - perfect)

    ours = _ours(context, F.poisson_lasso, A, y, lam)
    return Case(ours, lambda x: within(gap(x), GAP), peers.poisson(A, y, lam))


def _quantile(A: np.ndarray, b: np.ndarray, c: float, context: Context) -> Case:
    lam = c * abs((QUANTILE - (b < 0)) @ A).max()

    @cache
    def optimum() -> float:
        """Of the dual program, with only the columns that turn out to matter."""
        used = np.arange(A.shape[1]) == 0
        while True:
            rows, box = np.r_[A.T[used], -A.T[used]], (QUANTILE - 1, QUANTILE)
            found = linprog(-b, rows, np.full(len(rows), lam), bounds=box)
            excess = (abs(found.x @ A) / lam - 1) * ~used
            if excess.max() <= GAP / 100:
                return -found.fun
            used[np.argsort(-excess)[:50]] = True

    def error(x: np.ndarray) -> float:
        residual = b - A @ x
        return (residual @ (QUANTILE - (residual < 0)) + lam * abs(x).sum()) / optimum() - 1

    ours = _ours(context, F.quantile_lasso, A, b, lam, QUANTILE)
    return Case(ours, lambda x: within(error(x), GAP), peers.quantile(A, b, lam, QUANTILE))


def _digits(name: str) -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    pixels = pixels / 16
    if name == "halves":
        return pixels[:, :32].copy(), pixels[:, 32:].copy()
    return pixels, np.eye(10)[labels] if name == "indicators" else labels


_MODELS = {
    "multitask": _multi_task,
    "multinomial": _multinomial,
    "poisson": _poisson,
    "quantile": _quantile,
}


def _fit(instance: str, context: Context) -> Case:
    model, name, c = instance.split("-", 2)
    A, b = _digits(name) if model.startswith("multi") else data.regression(context.data, name)
    return _MODELS[model](A, b, float(c), context)


def _log_sum_exp(instance: str, context: Context) -> Case:
    rng, lam = np.random.default_rng(0), float(instance)
    A, b = 30 * rng.standard_normal((1000, 9)), 30 * rng.standard_normal(1000)

    def model(A: Any, b: Any, **settings: Any) -> ssn.Solution:
        term = ssn.Term(ssn.atoms.LogSumExp(), A, shift=-b)
        return ssn.solve(ssn.Problem(9, p=ssn.atoms.L1(lam), terms=[term]), **settings)

    def objective(x: np.ndarray) -> float:
        return logsumexp(A @ x + b) + lam * abs(x).sum()

    @cache
    def optimum() -> float:
        return objective(rivals["Clarabel"].prepare(1e-10)())

    def error(x: np.ndarray) -> float:
        return abs(objective(x) / optimum() - 1)

    rivals = peers.log_sum_exp(A, b, lam)
    ours = _ours(context, model, A, b)
    return Case(ours, lambda x: within(error(x), GAP), rivals)


_DIGITS = ("multitask-indicators", "multitask-halves", "multinomial-labels")
_SETS = ("housing1", "abalone1", "housing3", "abalone3", "mpg7")

WORKLOADS = [
    Workload(
        "losses",
        "regression",
        "The multi-task Lasso of the digits' class indicators, and of each image's lower half on "
        "its upper one; the multinomial Lasso of their labels; the Poisson Lasso and the Lasso of "
        "the upper quartile on monomials. The name ends in lam over lambda_max. Right: a relative "
        "duality gap of 1e-6.",
        _fit,
        [right(), faster(2, mean=True)],
        [f"{name}-{c}" for name in _DIGITS for c in ("1e-1", "1e-2")]
        + [f"poisson-{name}-1e-3" for name in (*_SETS, "housing7")]
        + [f"quantile-{name}-1e-2" for name in _SETS],
        race=True,
    ),
    Workload(
        "log-sum-exp",
        "regression",
        "min log Σ exp(Ax + b) + lam‖x‖₁, where A is 1000×9, and A and b are normal with a "
        "deviation of 30. The name is lam. Right: the objective of a tight conic solve, to 1e-6.",
        _log_sum_exp,
        [right(), faster(1, "Clarabel")],
        ["0.01", "0.1", "1", "10"],
        needs_data=False,
    ),
]
