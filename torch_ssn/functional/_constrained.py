"""Regression with the fit or the penalty as a constraint."""

from __future__ import annotations

import dataclasses
import math
import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, SCALAR, Frame, anywhere, describe, eager, real_input
from .._core import norm as two_norm
from .._problem import Constraint, Problem, Solution, Term, WarmStart, solve
from .._solver import Settings
from ..atoms import L1, L2, Atom, L1Ball, L2Ball, LinfBall, SquaredL2
from ._design import Design
from ._lambda_max import check_penalty, dual_norm
from ._secant import SafeguardedSecant

_SECANT_TOL = 3e-3  # Newton steps on the constrained problem gain the remaining digits
_SECANT_STEPS = 40


@dataclass(frozen=True, eq=False)
class BPDNSolution(Solution):
    lam: Tensor | None = None
    """The λ at which ½‖Ax − b‖² + λ·penalty(x) has the same solution; None for the ℓ∞ form."""


@eager
def basis_pursuit(A: Any, b: Any, *, weights: Any = None, **settings: Any) -> Solution:
    """min Σ wᵢ|xᵢ| with Ax = b."""
    design = Design(A, b)
    fit = Constraint(design.op, design.b, design.b)
    return solve(Problem(design.n, p=L1(1.0, weights), constraints=[fit]), **settings)


@eager
def l1_ball_regression(A: Any, b: Any, radius: Any, *, norm: int = 2, **settings: Any) -> Solution:
    """min ‖Ax − b‖ with ‖x‖₁ ≤ radius, in the 1-norm or the 2-norm."""
    if norm not in (1, 2):
        raise ValueError(f"norm must be 1 or 2, not {norm!r}")
    design = Design(A, b)
    loss = Term(L2() if norm == 2 else L1(), design.op, design.b)
    return solve(Problem(design.n, p=L1Ball(radius), terms=[loss]), **settings)


@eager
def bpdn(
    A: Any,
    b: Any,
    rho: Any,
    *,
    penalty: Atom | None = None,
    norm: Any = 2,
    warm_start: Solution | None = None,
    **settings: Any,
) -> BPDNSolution:
    """min penalty(x) with ‖Ax − b‖ ≤ rho, in the 2-norm or the ∞-norm.

    `penalty` is a gauge, by default the ℓ1 norm.
    """
    if norm not in (2, math.inf, "inf"):
        raise ValueError(f"norm must be 2 or inf, not {norm!r}")
    check_penalty(penalty)
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, not {type(warm_start).__name__}")
    dtype = Settings.of(settings).compute_dtype
    design, penalty = Design(A, b).computing_in(dtype), penalty or L1()
    rho = real_input(rho, "rho", nonnegative=True)
    ball = Term((L2Ball if norm == 2 else LinfBall)(rho), design.op, design.b)
    problem = Problem(design.n, p=penalty, terms=[ball])
    if norm != 2:
        return BPDNSolution(**vars(solve(problem, warm_start=warm_start, **settings)))

    level = _LevelSet(design, penalty, rho)
    began = time.perf_counter()
    with torch.no_grad():
        start = level.find(warm_start, settings)
    if settings.get("time_limit") is not None:
        settings["time_limit"] = max(settings["time_limit"] - (time.perf_counter() - began), 0)
    solution = solve(problem, warm_start=start, **settings)
    return BPDNSolution(**vars(solution), lam=level.multiplier(solution))


class _LevelSet:
    """Finds the λ at which the penalised problem leaves a residual of norm rho."""

    def __init__(self, design: Design, penalty: Atom, rho: Any) -> None:
        self.design, self.penalty, shape = design, penalty, (design.n,)
        radius = describe("rho", rho, SCALAR, (), is_data=False)
        inputs = [*design.inputs, *penalty.inputs(shape), radius]
        frame = self.frame = Frame.of(inputs, design.frame.dtype)
        self.b = frame.flatten(design.b, ENTRYWISE, (design.m,)).expand(frame.batch_size, design.m)
        self.rho = frame.flatten(rho, SCALAR)
        pull = design.op.bind(shape, frame).adjoint(self.b)
        self.lam_max = dual_norm(penalty.bind(shape, frame), pull)
        self.is_zero = self.rho >= two_norm(self.b)

    def find(self, earlier: Solution | None, settings: dict[str, Any]) -> Solution | None:
        """A start for the constrained problem."""
        if not anywhere(~self.is_zero):
            return None
        size = two_norm(self.b)
        secant = SafeguardedSecant(self.lam_max, size, self.rho, self._earlier_lam(earlier))
        fit: Any = _rescaled(earlier, secant.lam) if secant.is_warm else None
        options = {**settings, "on_failure": "ignore", "tol": _SECANT_TOL}
        deadline = time.perf_counter() + (settings.get("time_limit") or math.inf)
        for _ in range(_SECANT_STEPS):
            lam = secant.lam
            fit = self._penalised(lam, fit, options)
            if settings.get("verbose"):
                print(f"secant: lam {float(lam.max()):.6e}")
            if secant.update(two_norm(fit._state.y), _SECANT_TOL) or time.perf_counter() > deadline:
                break
        x, y, z = (torch.where(self.is_zero, 0.0, part) for part in fit._state)
        return dataclasses.replace(fit, _state=WarmStart(x, y / lam, z))

    def _earlier_lam(self, earlier: Solution | None) -> Tensor | None:
        if not isinstance(earlier, BPDNSolution) or earlier.lam is None or earlier._state is None:
            return None
        if earlier._state.y.shape != self.b.shape:
            return None
        return earlier.lam.reshape(-1, 1).to(self.b)

    def _penalised(self, lam: Tensor, earlier: Solution | None, options: dict) -> Any:
        """min LS/λ + penalty(x), with its multiplier scaled to be the residual."""
        design = self.design
        loss = Term(SquaredL2(1 / lam.reshape(self.frame.batch_shape)), design.op, design.b)
        problem = Problem(design.n, p=self.penalty, terms=[loss])
        fit = solve(problem, warm_start=_rescaled(earlier, 1 / lam), **options)
        return _rescaled(fit, lam)

    def multiplier(self, solution: Solution) -> Tensor:
        """λ = rho/‖ν‖, or the least λ that gives x = 0 where the constraint is slack."""
        dual = solution.duals[0].reshape(self.b.shape).to(self.b)
        slack = self.is_zero | (two_norm(dual) == 0)
        lam = self.rho / two_norm(torch.where(slack, 1.0, dual))
        lam = torch.where(slack, self.lam_max * self.is_zero, lam)
        return lam.reshape(self.frame.batch_shape).to(solution.objective.dtype)


def _rescaled(solution: Any, factor: Tensor) -> Any:
    if solution is None:
        return None
    state = solution._state
    return dataclasses.replace(solution, _state=state._replace(y=state.y * factor))
