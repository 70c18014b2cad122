"""Preconditioned conjugate gradients on either Schur complement."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from .._core import dot, traits
from ..jacobians._internal import Factor
from .krylov import Iterative, Progress
from .stiff import stiff_rows
from .system import LinearSolver, System

LinearMap = Callable[[Tensor], Tensor]


class _CG(Iterative):
    def _iterate(
        self, apply: LinearMap, rhs: Tensor, precondition: LinearMap, weights: Tensor, error: Tensor
    ) -> Tensor:
        solution, steps = conjugate_gradients(apply, rhs, precondition, weights, error, self.limit)
        self.spend(steps)
        return solution


class DualCG(_CG):
    """Iterates on H + KDKᵀ. It needs Q to be absent."""

    def __init__(self, system: System) -> None:
        self.system = system
        spread = system.K.squared(system.sigma).forward(system.D.diagonal())
        self.jacobi = (system.H.diagonal() + spread).reciprocal()

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        D, H, K = self.system.D, self.system.H, self.system.K
        dy = self._iterate(
            lambda y: H.apply(y) + K.forward(D.apply(K.adjoint(y))),
            r - K.forward(D.apply(a)),
            self.jacobi.mul,
            self.system.z_unit.reciprocal(),
            error,
        )
        return D.apply(a + K.adjoint(dy)), dy


class PrimalCG(_CG):
    """Iterates on I + WᵀQW + (KW)ᵀH⁻¹KW, where WWᵀ = D."""

    def __init__(self, system: System, W: Factor, use_host: bool = False) -> None:
        self.system, self.W, self.inverse = system, W, system.H.map(Tensor.reciprocal)
        curvature = system.K.squared(system.sigma).adjoint(self.inverse.diagonal())
        if system.Q is not None:
            curvature = curvature + system.Q.diagonal(system.sigma)
        use_host = use_host or traits(curvature.device).is_host
        factored = stiff_rows(system, W, self.inverse.diagonal(), curvature) if use_host else None
        self.precondition = factored or W.preconditioner(curvature)
        # A residual in s matters less along the directions that D stretches beyond sigma.
        stretch = W.reduce_diagonal(
            (system.sigma * system.x_unit).reciprocal().expand_as(curvature)
        )
        self.weights = system.sigma / stretch.clamp_min(1)

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        K, Q, W = self.system.K, self.system.Q, self.W

        def schur(s: Tensor) -> Tensor:
            dx = W.expand(s)
            force = K.adjoint(self.inverse.apply(K.forward(dx)))
            return s + W.reduce(force if Q is None else force + Q.forward(dx))

        rhs = W.reduce(a + K.adjoint(self.inverse.apply(r)))
        dx = W.expand(self._iterate(schur, rhs, self.precondition, self.weights, error))
        return dx, self.inverse.apply(r - K.forward(dx))


class CGThenDirect:
    """Factors after all, once the iterations have cost as much as that would have."""

    def __init__(
        self, iterative: Iterative, steps: float, factor: Callable[[], LinearSolver]
    ) -> None:
        self.iterative, self.factor = iterative, cache(factor)
        iterative.allowance = steps

    @property
    def name(self) -> str:
        return "cg" if self.iterative.allowance >= 1 else self.factor().name

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        if self.iterative.allowance >= 1:
            result = self.iterative.solve(a, r, error)
            if self.iterative.allowance >= 1:
                return result
        return self.factor().solve(a, r, error)


def conjugate_gradients(
    apply: LinearMap,
    rhs: Tensor,
    precondition: LinearMap,
    weights: Tensor,
    error: Tensor,
    limit: int,
) -> tuple[Tensor, int]:
    """The solution, with Σ weights · residual² within error² for every item, and the steps."""
    solution, residual = torch.zeros_like(rhs), rhs.clone()
    direction = precondition(residual)
    energy, progress = dot(residual, direction), Progress(error)
    for step in range(limit):
        if progress.is_due(step) and not progress.goes_on(step, dot(residual, weights * residual)):
            return solution, step
        image = apply(direction)
        curvature = dot(direction, image)
        length = torch.where(progress.active & (curvature > 0), energy / curvature, 0.0)
        solution.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
        preconditioned = precondition(residual)
        energy, previous = dot(residual, preconditioned), energy
        direction = preconditioned.addcmul_(
            torch.where(length > 0, energy / previous, 0.0), direction
        )
    return solution, limit
