"""GMRES on the linearised splitting.

Where both D and H⁻¹ are huge on some directions, as under two nonsmooth terms, either Schur
complement has a condition number near 1/τ². A primal-dual splitting of the system needs only the
two proxes' Jacobians, and converges at a rate that τ does not affect. GMRES on its fixed-point
equation takes no more steps than the splitting does, and decomposes nothing.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import dot, norm
from .krylov import Iterative, Progress
from .system import System

_CYCLE = 28  # steps between restarts
_STRETCH = 1e4  # the most by which the steps may differ from the metric


class SplitGMRES(Iterative):
    def __init__(self, system: System) -> None:
        self.system, self.sweep = system, _Sweep(system, torch.ones_like(system.sigma))

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        dx, dy = self.sweep(a, r)
        progress, steps = Progress(error), 0
        while True:
            sweep, start = self.sweep, self.sweep.joined(dx, dy)
            residual = sweep.joined(*sweep.from_point(dx, dy, a, r)) - start
            change, taken = _cycle(sweep.less_image, residual, progress, steps)
            dx, dy = sweep.parted(start + change)
            steps += taken
            if taken < _CYCLE or steps >= self.limit:
                break
            self.sweep = sweep.balanced(change, progress.active)
        self.spend(steps)
        # After a plain step, dx is in the range of D, and H has not magnified an error in dy.
        return sweep.from_point(dx, dy, a, r)


class _Sweep:
    """One step of the splitting, whose prox steps are `stretch` times the metric."""

    def __init__(self, system: System, stretch: Tensor) -> None:
        self.system, self.stretch = system, stretch
        x_step, self.z_step = system.x_unit * stretch, system.z_unit * stretch
        self.x_weight, z_weight = x_step.reciprocal(), self.z_step.reciprocal()
        self.x_root, self.z_root = x_step.sqrt(), self.z_step.sqrt()
        self.x_inverse = system.D.scaled(self.x_weight).map(lambda d: d / (1 + d)).scaled(x_step)
        self.y_inverse = system.H.scaled(z_weight).map(lambda h: 1 / (1 + h)).scaled(z_weight)

    def __call__(self, a: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        """From 0."""
        dx = self.x_inverse.apply(a)
        return dx, self.y_inverse.apply(r.sub(self.system.K.forward(dx), alpha=2))

    def from_point(
        self, dx: Tensor, dy: Tensor, a: Tensor | None = None, r: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        K = self.system.K
        force = torch.addcmul(K.adjoint(dy), self.x_weight, dx)
        rows = torch.addcmul(K.forward(dx), self.z_step, dy)
        return self(force if a is None else force + a, rows if r is None else rows + r)

    def less_image(self, v: Tensor) -> Tensor:
        return v - self.joined(*self.from_point(*self.parted(v)))

    def joined(self, dx: Tensor, dy: Tensor) -> Tensor:
        return torch.cat([dx / self.x_root, dy * self.z_root], -1)

    def parted(self, v: Tensor) -> tuple[Tensor, Tensor]:
        x, y = v.split_with_sizes(self.system.K.size[::-1], -1)
        return x * self.x_root, y / self.z_root

    def balanced(self, change: Tensor, is_active: Tensor) -> _Sweep:
        """The splitting is fastest when what is left to do is as large in x as in y."""
        x, y = change.split_with_sizes(self.system.K.size[::-1], -1)
        ratio = (norm(x) / norm(y)).nan_to_num_(1.0).clamp_(1e-2, 1e2).where(is_active, 1.0)
        return _Sweep(self.system, (self.stretch * ratio.sqrt()).clamp_(1 / _STRETCH, _STRETCH))


def _cycle(
    apply: Callable[[Tensor], Tensor], residual: Tensor, progress: Progress, done: int
) -> tuple[Tensor, int]:
    """The change that leaves the least residual, and its steps.

    The orthonormal basis is that of the images, so the residual is at hand in every step.
    """
    batch, size = residual.shape
    vectors = residual.new_empty(batch, _CYCLE + 1, size)  # each after the first is an image
    triangle = torch.eye(_CYCLE, dtype=residual.dtype, device=residual.device).repeat(batch, 1, 1)
    shares, steps = residual.new_zeros(batch, _CYCLE, 1), 0
    vectors[:, 0] = (residual / norm(residual)).nan_to_num_(0.0, 0.0, 0.0)
    for step in range(_CYCLE):
        if progress.is_due(step) and not progress.goes_on(done + step, dot(residual, residual)):
            break
        image, basis = apply(vectors[:, step]).unsqueeze(1), vectors[:, 1 : step + 1]
        overlaps = image @ basis.mT
        image = torch.baddbmm(image, overlaps, basis, alpha=-1).squeeze(1)
        length = norm(image)
        length = length.where(length > torch.finfo(length.dtype).eps ** 0.75, torch.inf)
        triangle[:, :step, step], triangle[:, step, step] = overlaps[:, 0], length[:, 0]
        vectors[:, step + 1] = image.div_(length)
        shares[:, step] = share = dot(residual, image) * progress.active
        residual, steps = torch.addcmul(residual, share, image, value=-1), step + 1
    weights = torch.linalg.solve_triangular(triangle.nan_to_num_(posinf=1.0), shares, upper=True)
    return (weights[:, :steps].mT @ vectors[:, :steps]).squeeze(1), steps
