"""Douglas–Rachford steps for a least-squares fit of several columns on one tall matrix A.

The eigenvectors of AᵀA invert the fit for every column and every step size, so a step costs one
small product, whatever the number of rows.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import eigh, first_positive, norm
from ..forms import MultiResponseFit
from ..goal import Goal
from ..model import Iterate, Task
from ..scaling import column_steps
from .base import Method

_RELAXATION = 1.8
_ROUND = 15  # steps between two looks at the progress
_TUNINGS = 8  # rounds after which σ may change
_FAINT = 1e-5  # a penalty's pull counts as at least this share of the data's


class Gram(Method):
    """Its variable is w = x/scale, in which AᵀA has a unit diagonal as far as p allows."""

    name = "gram"

    def __init__(self, task: Task, goal: Goal) -> None:
        super().__init__(task, goal)
        self.solvers.add("dense")
        model, like, zeros = task.model, task.like, task.model.zeros(task.like)
        fit = MultiResponseFit(model)
        A = fit.matrix.to_dense(like)
        weights = fit.curvature()
        self.shape = (A.shape[-1], fit.responses)
        gram = (A.mT * weights[:, None, :: fit.responses]) @ A
        diagonal = gram.diagonal(dim1=-2, dim2=-1).repeat_interleave(fit.responses, -1)
        steps = column_steps(model.p, diagonal).expand_as(diagonal).unflatten(-1, self.shape)
        # All the columns must see the same matrix, so a row of X has one step.
        is_even = (steps == steps[..., :1]).all(-1, keepdim=True).all(-2, keepdim=True)
        steps = torch.where(is_even, steps, steps.mean((-2, -1), keepdim=True))
        self.scale, rows = steps.sqrt().flatten(1), steps[..., :1].sqrt()
        self.gram = gram.mul_(rows).mul_(rows.mT)
        spectrum, self.basis = eigh(self.gram.nan_to_num(0, 0, 0))
        self.spectrum = spectrum.clamp_min_(0)
        self.target = self.scale * model.pull(-model.g.gradient(zeros.z), None)

        start, self.tunings = (task.origin().x / self.scale).nan_to_num_(0, 0, 0), _TUNINGS
        ahead = start + self._pull(start)
        self.x = model.p.prox(self.scale * ahead, model.p.tie(self.scale.square()))
        self.w, self.force = start, ahead - self.x / self.scale
        self._prepare(like + 1 if task.start is None else self._balance(self.w, self.force))
        self.residual = like + 1

    def _pull(self, w: Tensor) -> Tensor:
        return self.target - (self.gram @ w.unflatten(-1, self.shape)).flatten(1)

    def _balance(self, w: Tensor, force: Tensor) -> Tensor:
        """A σ that makes the two the same size, within the inverses of the spectrum."""
        sigma = (norm(w) / norm(force)).nan_to_num_(1.0)
        least = self.spectrum[:, :1].maximum(
            torch.finfo(w.dtype).eps ** 0.5 * self.spectrum[:, -1:]
        )
        return sigma.minimum(first_positive(least).reciprocal()).clamp_min_(1.0)

    def _prepare(self, sigma: Tensor) -> None:
        """The fit's prox at v is (I + σAᵀA)⁻¹(v + σ target)."""
        damped = self.basis / (1 + sigma * self.spectrum).unsqueeze(1)
        self.sigma, self.inverse = sigma, damped @ self.basis.mT
        self.offset = self.inverse @ (sigma * self.target).unflatten(-1, self.shape)
        self.u = torch.addcmul(self.w, sigma, self.force)

    def step(self) -> int:
        prox, scale, u = self.model.p.prox, self.scale, self.u
        step = self.model.p.tie(self.sigma * scale.square())
        for _ in range(_ROUND):
            self.x = prox(scale * u, step)
            before, w = u, self.x / scale
            reflected = torch.lerp(u, w, 2.0).view(self.offset.shape)
            fitted = torch.baddbmm(self.offset, self.inverse, reflected).flatten(1)
            u = torch.add(u, fitted.sub_(w), alpha=_RELAXATION)
        force = (before - w) / self.sigma
        changes = w - self.w, force - self.force
        self.u, self.w, self.force = u, w, force
        size = norm(force).maximum(_FAINT * norm(self.target))
        self.residual = (norm(self._pull(w) - force) / first_positive(size)).nan_to_num_(torch.inf)
        if self.tunings:  # both the sizes of w and its force, and those of their changes, tell
            self.tunings -= 1
            self._prepare((self._balance(w, force) * self._balance(*changes)).sqrt_())
        return _ROUND

    def estimate(self) -> Tensor:
        return self.residual

    def point(self) -> Iterate:
        z = self.model.K.forward(self.x)
        return Iterate(self.x, -self.model.g.gradient(z), z)
