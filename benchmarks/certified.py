"""Matrix and image models, each with a measure of error that needs no known solution.

An answer is [x, *multipliers]. The multipliers are made feasible before they give a bound, so
wrong ones can only make an answer look worse.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_ssn import Solution
from torch_ssn import functional as F

from .model import OUR_TOLERANCES, Case, Context, Run, Solver, to_numpy, within

Array = np.ndarray


@dataclass(frozen=True)
class Certified:
    model: Callable[..., Solution]
    inputs: tuple
    error: Callable[..., float]  # of x and the multipliers

    def tensors(self, context: Context) -> list[torch.Tensor]:
        return [context.tensor(np.asarray(part)) for part in self.inputs]

    def solver(self, context: Context, tolerances: Sequence = (None,), **settings: Any) -> Solver:
        def prepare(tol: float | None) -> Run:
            solve, given = context.ours(self.model, tol), self.tensors(context)
            return lambda: answer(solve(*given, **settings))

        return Solver(prepare, tolerances)

    def case(
        self,
        context: Context,
        yardsticks: dict[str, Solver],
        tolerances: Sequence = OUR_TOLERANCES,
        error: float = 1e-5,
        **settings: Any,
    ) -> Case:
        ours = self.solver(context, tolerances, **settings)
        return Case(ours, lambda found: within(self.error(*found), error), yardsticks=yardsticks)


def answer(solution: Solution) -> list[torch.Tensor]:
    return [solution.x, *solution.duals]


def sparse_pca(S: Array, lam: float, rank: int) -> Certified:
    """The larger of the relative gap and the distance from the Fantope."""

    def error(X: Array, U: Array) -> float:
        objective = lam * abs(X).sum() - np.vdot(S, X)
        bound = -np.linalg.eigvalsh(S - ((U + U.T) / 2).clip(-lam, lam))[-rank:].sum()
        values = np.linalg.eigvalsh(X)
        misses = abs(X.trace() / rank - 1), abs(X - X.T).max(), -values[0], values[-1] - 1
        return np.max([abs(objective / bound - 1), *misses])

    return Certified(partial(F.sparse_pca, rank=rank), (S, lam), error)


def robust_pca(D: Array) -> Certified:
    """The relative gap, at the usual lam."""
    lam = max(D.shape) ** -0.5

    def error(L: Array, multiplier: Array) -> float:
        Y = -multiplier.clip(-lam, lam)
        bound = np.vdot(Y, D) / max(1, np.linalg.norm(Y, 2))
        return 1 - bound / (np.linalg.norm(L, "nuc") + lam * abs(D - L).sum())

    return Certified(F.robust_pca, (D, lam), error)


def denoising(b: Array, lam: float, isotropic: bool) -> Certified:
    """The relative gap of total-variation denoising."""

    def sizes(field: Array) -> Array:
        return np.linalg.norm(field, axis=0) if isotropic else abs(field)

    def error(u: Array, _: Array, field: Array) -> float:
        pull = _differences_adjoint(field / np.maximum(1, sizes(field) / lam))
        objective = np.square(u - b).sum() / 2 + lam * sizes(_differences(u)).sum()
        return 1 - np.vdot(pull, b - pull / 2) / objective

    return Certified(partial(F.tv_restore, isotropic=isotropic), (b, lam), error)


def restoration(op: Any, b: torch.Tensor, lam: float, top: float, shape: tuple) -> Certified:
    """For min ½‖op u − b‖² + lam‖Du‖₁ with 0 ≤ u ≤ top: the relative KKT residual."""

    def model(b: torch.Tensor, lam: Any, top: Any, **settings: Any) -> Solution:
        return F.tv_restore(b, lam, op=op, bounds=(0, top), shape=shape, **settings)

    def error(u: Array, _: Array, field: Array) -> float:
        image, pull_back = torch.func.vjp(op, torch.as_tensor(u, device=b.device))
        slope = to_numpy(pull_back(image - b)[0]) + _differences_adjoint(field)
        jumps, norm = _differences(u), np.linalg.norm
        stationarity = norm(u - (u - slope).clip(0, top)) / norm(to_numpy(pull_back(b)[0]))
        slackness = norm(field - (field + jumps).clip(-lam, lam)) / (norm(field) + norm(jumps))
        return np.max([stationarity, slackness])

    return Certified(model, (to_numpy(b), lam, top), error)


def _differences(u: Array) -> Array:
    return np.stack([np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])])


def _differences_adjoint(field: Array) -> Array:
    down, across = field[0, :-1], field[1, :, :-1]
    padded = {"prepend": 0, "append": 0}
    return -np.diff(down, axis=0, **padded) - np.diff(across, axis=1, **padded)
