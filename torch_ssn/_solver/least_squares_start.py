"""Douglas–Rachford steps for a dense least-squares fit, which invert the fit exactly.

One factorisation buys steps that cost no more than gradient steps and ignore how correlated the
columns are. A start needs few digits, so they run in float32.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import largest, norm, times
from .._linalg import Cholesky
from .first_order import approximate, converted
from .metric import Metric
from .model import Iterate, Model
from .outcome import Job

_LARGEST_ORDER = 2500
_RELAXATION = 1.8
_ROUND = 10
_ROUGH, _FINE = (1e-2, 4), (1e-4, 30)  # the residual to reach, and the most rounds
_CROWD = 40
_CRAMPED = 0.75  # with more nonzeros per row, Newton steps need a close start
_TUNING_ROUNDS = 4
_MISMATCH = 2.5  # a σ that is off by more is worth a new factorisation
_LARGEST_SPREAD = 1e6  # of σ times the number of columns, beyond which float32 fails


def is_dense_least_squares(model: Model) -> bool:
    return (
        model.g.quadratic
        and model.Q is None
        and model.K.is_dense
        and min(model.K.size) <= _LARGEST_ORDER
    )


def split_least_squares(
    model: Model, metric: Metric, start: Iterate, job: Job, rough: bool
) -> tuple[Iterate, Tensor, Tensor]:
    """A better start, the σ that suits it, and its relative residual."""
    near, rounds = _ROUGH if rough else _FINE
    # In a batch, Newton steps on a few stragglers are cheaper than these steps on all.
    leeway = 1 if rough else min(len(start.x), _CROWD)
    p, fit = converted(approximate(model.p), torch.float32), _Fit(model, metric, start.x)
    pull = model.pull(start.y if start.y.any() else -model.g.gradient(start.z), None)
    X, pull, unit, root = start.x.float(), pull.float(), metric.x.float(), fit.root
    force = pull - (p.prox(torch.addcmul(X, unit, pull), unit) - X) / unit  # a subgradient of p
    fit.factor(fit.usable(_balance(X / root, force * root, pull * root)))
    step = fit.sigma * unit
    u = torch.addcmul(X, step, force)
    for done in range(rounds):
        old_X, old_force = X, force
        for _ in range(_ROUND):
            X, before = p.prox(u, step), u
            u = fit.reflect(u, X)
        move, force = (u - before).div_(_RELAXATION), (before - X).div_(step)
        miss = (norm(move / root) / (norm(force * root) * fit.sigma)).nan_to_num_(0.0)
        is_sparse = X.count_nonzero(-1).unsqueeze(-1) <= _CRAMPED * model.K.size[0]
        excess = torch.where(is_sparse, miss / (near * leeway), miss / near)
        if _mean(excess.clamp_(1 / 3, 1 / near)) <= 1 or job.out_of_time():
            break
        if done < _TUNING_ROUNDS:
            # Both the sizes of x and its multiplier, and the sizes of their changes, suggest a σ.
            changes = norm((X - old_X) / root) / norm((force - old_force) * root)
            better = fit.usable((_balance(X / root, force * root, force) * changes).sqrt())
            if _mean((better / fit.sigma).maximum(fit.sigma / better)) > _MISMATCH:
                fit.factor(better)
                step = better * unit
                u = torch.addcmul(X, step, force)
    z = model.K.forward((X + move).to(start.x))
    return (
        Iterate(X.to(z), -model.g.gradient(z), z),
        0.7 * fit.sigma.to(z).expand(len(z), 1),
        miss.clamp_max(1).to(z),
    )


class _Fit:
    """The prox of the fit and ⟨c, x⟩, by the smaller of the scaled matrix's two Gram matrices."""

    sigma: Tensor

    def __init__(self, model: Model, metric: Metric, like: Tensor) -> None:
        (m, n), curvature = model.K.size, model.g.curvature()
        assert curvature is not None
        weights = curvature.sqrt()
        target = -model.g.gradient(like.new_zeros(len(like), m)) / weights
        self.target, self.c = target.nan_to_num_(0.0).float(), model.c
        self.root = metric.roots()[0].float()
        matrix = model.K.to_dense(like[:, :1]).float() * self.root.unsqueeze(1)
        self.matrix = matrix * weights.float().unsqueeze(-1)
        self.is_wide = m < n
        self.gram = self.matrix @ self.matrix.mT if self.is_wide else self.matrix.mT @ self.matrix

    def usable(self, sigma: Tensor) -> Tensor:
        """Within range, and one for all the items if they share the matrix."""
        largest = max(_LARGEST_SPREAD / self.matrix.shape[-1], 1)
        sigma = sigma.nan_to_num(1.0).clamp(1.0, largest).float()
        return sigma if len(self.gram) > 1 else _mean(sigma).view(1, 1)

    def factor(self, sigma: Tensor) -> None:
        self.sigma, root = sigma, self.root.unsqueeze(1)
        shifted = self.gram.clone()
        shifted.diagonal(dim1=-2, dim2=-1).add_(1 / sigma)
        lower = Cholesky(shifted).lower

        def unfold(rows: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(lower.mT, rows, upper=True, left=False)

        if self.is_wide:
            half = unfold(self.matrix.mT).mT
            self.left, self.right = (half / root).mT, half * root
            self.offset = -unfold(self.target.view(len(lower), -1, lower.shape[-1])).flatten(0, 1)
        else:
            inverse = unfold(torch.eye(lower.shape[-1], dtype=root.dtype, device=root.device)).mT
            self.left, self.right = (inverse / (root * sigma.unsqueeze(-1))).mT, inverse * root
            self.offset = times(times(self.target, self.matrix), inverse.mT)
        self.drift = None if self.c is None else sigma * self.root.square() * self.c.float()

    def reflect(self, u: Tensor, X: Tensor) -> Tensor:
        """u + relaxation · (the prox at 2X − u, less X), in few passes over u."""
        w = torch.lerp(u, X, 2.0)
        if self.drift is not None:
            w -= self.drift
        inner = times(w, self.left).add_(self.offset)
        if not self.is_wide:
            return torch.add(u, times(inner, self.right).sub_(X), alpha=_RELAXATION)
        u = torch.lerp(u, X, _RELAXATION).sub_(times(inner, self.right), alpha=_RELAXATION)
        return u if self.drift is None else u.sub_(self.drift, alpha=_RELAXATION)


def _balance(x: Tensor, force: Tensor, pull: Tensor) -> Tensor:
    """σ from the sizes of x and `force`; at x = 0, from how far `pull` exceeds `force`."""
    count = (x != 0).sum(-1, keepdim=True)
    ratio = norm(x) / norm(force) * (x.shape[-1] / count.clamp_min(1).to(x.dtype)).sqrt()
    return torch.where(count > 0, ratio, (largest(pull) / largest(force)).sqrt())


def _mean(values: Tensor) -> Tensor:
    """Geometric."""
    return values.log().mean().exp()
