"""`CvxpyLayer` beside cvxpylayers, on the same CVXPY problems."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from ..model import OUR_TOLERANCES, Case, Context, Run, Solver, Verdict, Workload, within
from ..peers.layers import Layer, cvxpylayer
from ..targets import faster, right
from ..training_step import loss_weights, training_step

_X_ERROR, _SLOPE_ERROR = 1e-4, 1e-2
_STEPS = 1e-4, 2e-3  # the reference's noise may spoil the short difference, and a kink the long one
_CHECKED = 8  # items, each of which costs five solves by Clarabel
_ENGINES = {
    "diffcp": ("DIFFCP", (1e-4, 1e-6, 1e-8)),
    "Moreau": ("MOREAU", (1e-6, 1e-8, 1e-10)),
}
_MODELS = (  # of `cvxpy_models`, which is imported late since it needs CVXPY
    *("deviations", "relu", "sparsemax", "qp", "elastic_net", "denoising", "policy", "mpc"),
    *("markowitz", "robust", "lqr", "correlation", "logistic", "top_k", "transport"),
    *("allocation", "sizing"),
)


def _by_clarabel(model: Any, values: list[np.ndarray], count: int) -> np.ndarray:
    """The solutions of the first `count` items."""
    found = []
    for item in range(count):
        for parameter, value in zip(model.values, values):
            parameter.value = value[item] if value.ndim > parameter.ndim else value
        found.append(_most_accurate(model))
    return np.stack(found)


def _most_accurate(model: Any) -> np.ndarray:
    """Asked for more than it can reach, Clarabel may end far from the solution."""
    from cvxpy import SolverError

    for tol in (1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8):
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        with suppress(SolverError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.problem.solve("CLARABEL", gp=model.gp, warm_start=False, **tight)
            if model.problem.status == "optimal":
                return model.variable.value
    raise ArithmeticError("Clarabel found no reference solution")


def _case(batch: int, name: str, context: Context) -> Case:
    from torch_ssn.interop.cvxpy import CvxpyLayer

    from .. import cvxpy_models

    model = getattr(cvxpy_models, name)(np.random.default_rng(0), (batch,))
    parameters, values = list(model.values), [np.asarray(own) for own in model.values.values()]
    count, rng = min(batch, _CHECKED), np.random.default_rng(2)
    # The direction moves the checked items' own parameters, so that no other item feels it.
    moves = [np.zeros_like(value) for value in values]
    for parameter, value, move in zip(parameters, values, moves):
        if value.ndim > parameter.ndim:
            move[:count] = value[:count] * rng.normal(size=move[:count].shape)

    @cache
    def exact(step: float) -> np.ndarray:
        return _by_clarabel(model, [v + step * d for v, d in zip(values, moves)], count)

    def check(answer: list[np.ndarray]) -> Verdict:
        (x, *gradients), wanted = answer, exact(0.0)
        weights = loss_weights(torch.Size(x.shape), torch.device("cpu")).numpy()[:count]
        slope = sum((gradient * move).sum() for gradient, move in zip(gradients, moves))
        changes = [(exact(step) - exact(-step)) / (2 * step) for step in _STEPS]
        miss = min(abs(slope - (weights * own).sum()) / np.linalg.norm(own) for own in changes)
        error = np.linalg.norm(x[:count] - wanted) / np.linalg.norm(wanted)
        verdict = within(error, _X_ERROR, f"gradients {miss:.0e}")
        return verdict._replace(flawed=not miss <= _SLOPE_ERROR)

    def ours(tol: float | None) -> Layer:
        layer = CvxpyLayer(model.problem, parameters, [model.variable], gp=model.gp)
        solve = context.ours(lambda *given, **args: layer.solve(*given, solver_args=args), tol)
        return lambda *given: solve(*given).x[0]

    def solver(make: Callable[..., Layer], tolerances: tuple) -> Solver:
        def prepare(tol: float | None) -> Run:
            return partial(training_step, make(tol), [context.tensor(own) for own in values])

        return Solver(prepare, tolerances)

    def peer(engine: str, tol: float) -> Layer:
        # A second layer of one problem would find CVXPY's cached data reordered by the first.
        return cvxpylayer(model.problem.copy(), parameters, model.variable, engine, tol, model.gp)

    peers = {
        f"cvxpylayers, {title}": solver(partial(peer, engine), tolerances)
        for title, (engine, tolerances) in _ENGINES.items()
    }
    return Case(solver(ours, OUR_TOLERANCES), check, peers)


_BATCHED = Workload(
    "cvxpy-layer",
    "layers",
    "Batches of 64 CVXPY problems, of the kinds in cvxpylayers' examples. Forward and backward to "
    "every parameter, after compiling. Right: x within 1e-4 of Clarabel's on the first 8 items; "
    "our gradients must be within 1e-2 of its differences in one direction, a peer's need not.",
    partial(_case, 64),
    [right(), faster(1, "cvxpylayers, diffcp"), faster(1, "cvxpylayers, Moreau", mean=True)],
    _MODELS,
    needs_data=False,
)
WORKLOADS = [
    _BATCHED,
    replace(
        _BATCHED,
        name="cvxpy-layer-single",
        about="cvxpy-layer, with batches of one.",
        build=partial(_case, 1),
        targets=[right(), faster(1, "cvxpylayers, diffcp", mean=True)],
    ),
]
