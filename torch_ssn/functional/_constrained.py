"""Regression with the fit or the penalty as a constraint."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, SCALAR, Frame, anywhere, describe, eager, real_input
from .._core import norm as two_norm
from .._problem import Constraint, Problem, Solution, Term, solve
from .._solver import precision
from ..atoms import L1, L2, Atom, L1Ball, L2Ball, LinfBall
from ..atoms._internal import Discs, dual_norm
from ._design import Design
from ._flat_form import FlatForm, in_flat_form, is_flat
from ._help import documented
from ._keywords import CallSettings, SolverSettings, Unpack
from ._lambda_max import check_penalty


@dataclass(frozen=True, eq=False)
class BPDNSolution(Solution):
    """The `Solution` of `bpdn`.

    Attributes:
        lam: The differentiable λ, (...), at which ½‖Ax − b‖² + λ·penalty(x) has the same solution;
            None for the ∞-norm.
    """

    lam: Tensor | None = None


@documented
@eager
def basis_pursuit(
    A: Any, b: Any, *, weights: Any = None, shape: Any = None, **settings: Unpack[CallSettings]
) -> Solution:
    """min Σ wᵢ|xᵢ| with Ax = b.

    Args:
        A: The features, (..., m, n), dense or sparse, or an operator. It may be complex.
        b: The targets, (..., m), real or complex.

    Returns:
        A `Solution` whose `x` is (..., n). It is complex if A or b is.

    Example:
        >>> F.basis_pursuit(torch.tensor([[1.0, 2.0]]), torch.tensor([4.0])).x
        tensor([0., 2.])
    """
    return in_flat_form(_basis_pursuit, A, b, L1(1.0, weights), shape, **settings)


def _basis_pursuit(A: Any, b: Any, penalty: Atom, **settings: Any) -> Solution:
    design = Design(A, b)
    fit = Constraint(design.op, design.b, design.b)
    return solve(Problem(design.n, p=penalty, constraints=[fit]), **settings)


@documented
@eager
def l1_ball_regression(
    A: Any, b: Any, radius: Any, *, norm: int = 2, **settings: Unpack[CallSettings]
) -> Solution:
    """min ‖Ax − b‖ with ‖x‖₁ ≤ radius.

    Args:
        radius: The bound on ‖x‖₁, (...).
        norm: Of the residual, 1 or 2.

    Returns:
        A `Solution` whose `x` is (..., n).

    Example:
        >>> F.l1_ball_regression(torch.eye(2), torch.tensor([3.0, 0.5]), 1.0).x
        tensor([1., 0.])
    """
    if norm not in (1, 2):
        raise ValueError(f"norm must be 1 or 2, not {norm!r}")
    design = Design(A, b)
    loss = Term(L2() if norm == 2 else L1(), design.op, design.b)
    return solve(Problem(design.n, p=L1Ball(radius), terms=[loss]), **settings)


@documented
@eager
def bpdn(
    A: Any,
    b: Any,
    rho: Any,
    *,
    penalty: Atom | None = None,
    norm: Any = 2,
    shape: Any = None,
    warm_start: Solution | None = None,
    **settings: Unpack[SolverSettings],
) -> BPDNSolution:
    """min penalty(x) with ‖Ax − b‖ ≤ rho: basis pursuit denoising.

    Args:
        A: The features, (..., m, n), dense or sparse, or an operator. It may be complex.
        b: The targets, (..., m), real or complex.
        rho: The bound on the residual, (...). From ‖b‖ on, x is 0.
        penalty: A gauge, by default `atoms.L1()`. If x is complex or has several axes, it is
            `atoms.L1` or `atoms.Group`.
        norm: Of the residual, 2 or `math.inf`.

    Returns:
        A `BPDNSolution` whose `x` is (..., n), and complex if A or b is.

    Example:
        >>> fit = F.bpdn(torch.eye(2), torch.tensor([3.0, 0.6]), 1.0)
        >>> fit.x, fit.lam
        (tensor([2.2000, 0.0000]), tensor(0.8000))
    """
    if norm not in (2, math.inf, "inf"):
        raise ValueError(f"norm must be 2 or inf, not {norm!r}")
    check_penalty(penalty)
    rho, penalty = real_input(rho, "rho", nonnegative=True), penalty or L1()
    keywords: CallSettings = {**settings, "warm_start": warm_start}
    if is_flat(A, b, shape):
        return _bpdn(A, b, penalty, (L2Ball if norm == 2 else LinfBall)(rho), **keywords)
    form = FlatForm(A, b, penalty, shape, **keywords)
    ball = L2Ball if norm == 2 else Discs if form.view.is_complex else LinfBall
    return form.restored(_bpdn(form.A, form.b, form.penalty, ball(rho), **keywords))


def _bpdn(A: Any, b: Any, penalty: Atom, ball: Atom, **settings: Any) -> BPDNSolution:
    design = Design(A, b).computing_in(precision(settings))
    fit = Term(ball, design.op, design.b)
    solution = solve(Problem(design.n, p=penalty, terms=[fit]), **settings)
    lam = None
    if isinstance(ball, L2Ball):
        lam = _equivalent_lam(design, penalty, ball.radius, solution)
    return BPDNSolution(**vars(solution), lam=lam)


def _equivalent_lam(design: Design, penalty: Atom, rho: Any, solution: Solution) -> Tensor:
    """λ = rho/‖ν‖, or the least λ that gives x = 0 where the constraint is slack."""
    shape, radius = (design.n,), describe("rho", rho, SCALAR, (), is_data=False)
    frame = Frame.of([*design.inputs, *penalty.inputs(shape), radius], design.frame.dtype)
    b = frame.flatten(design.b, ENTRYWISE, (design.m,)).expand(frame.batch_size, design.m)
    rho, dual = frame.flatten(rho, SCALAR), solution.duals[0].reshape(b.shape).to(b)
    is_zero = rho >= two_norm(b)
    slack = is_zero | (two_norm(dual) == 0)
    lam = torch.where(slack, 0.0, rho / two_norm(torch.where(slack, 1.0, dual)))
    if anywhere(is_zero):
        top = dual_norm(penalty.bind(shape, frame), design.op.bind(shape, frame).adjoint(b))
        lam = torch.where(is_zero, top, lam)
    return lam.reshape(frame.batch_shape).to(solution.objective.dtype)
