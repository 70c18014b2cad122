"""The equation F(w) = 0, and its regularised Newton step.

With w = (y, v, x, z), X = prox_p(x + Σx(Kᵀy − Qv − c)) and Z = prox_g(z − Σz y),
F(w) = (KX − Z, Q(v − X), (x − X)/Σx, (z − Z)/Σz).
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import Batched, norm, per_item
from .._linalg import System, build_in_buckets, steps_per_factorisation
from ..jacobians import Jacobian
from .model import Iterate, Model
from .scaling import Metric, metric_for


@dataclass(eq=False)
class Vector(Batched):
    """A value of w, of a step in w, or of F. Without a Q, v is None; in F it lacks the factor Q."""

    y: Tensor
    v: Tensor | None
    x: Tensor
    z: Tensor

    @staticmethod
    def at(model: Model, iterate: Iterate) -> Vector:
        return Vector(iterate.y, None if model.Q is None else iterate.x, iterate.x, iterate.z)

    def moved(self, length: Tensor, step: Vector) -> Vector:
        pairs = zip(self.tensors(), step.tensors())
        return self.with_tensors([torch.addcmul(mine, length, theirs) for mine, theirs in pairs])


@dataclass(eq=False)
class Steps(Batched):
    """The prox steps Σx and Σz: σ times the metric."""

    sigma: Tensor
    x: Tensor
    z: Tensor

    @staticmethod
    def of(metric: Metric, sigma: Tensor) -> Steps:
        # Only x may need longer steps than this, under a penalty that couples unlike columns.
        bounded = sigma.clamp_max(torch.finfo(sigma.dtype).eps ** -0.6)
        return Steps(sigma, sigma * metric.x, bounded * (metric.z * metric.stiffness))


@dataclass(eq=False)
class ProxJacobians(Batched):
    """The Jacobians of the two proxes, which are all that J needs of a point."""

    steps: Steps
    D: Jacobian
    G: Jacobian


@dataclass(eq=False)
class Point(ProxJacobians):
    """F at w, with what its evaluation yields."""

    w: Vector
    pull: Tensor  # Kᵀy − Qv − c
    X: Tensor
    Z: Tensor
    KX: Tensor
    F: Vector
    F_v: Tensor | None  # Q(v − X)

    @property
    def iterate(self) -> Iterate:
        return Iterate(self.X, self.w.y, self.Z)

    def restated(self, steps: Steps) -> Vector:
        """The w that has the same X and Z under other steps."""
        x, z = torch.addcmul(self.X, steps.x, self.F.x), torch.addcmul(self.Z, steps.z, self.F.z)
        return self.w.replace(x=x, z=z)


def evaluate(model: Model, w: Vector, steps: Steps, pull: Tensor | None = None) -> Point:
    if pull is None:
        pull = model.pull(w.y, w.v)
    X, D = model.p.linearize(torch.addcmul(w.x, steps.x, pull), steps.x)
    Z, G = model.g.linearize(torch.addcmul(w.z, steps.z, w.y, value=-1), steps.z)
    KX = model.K.forward(X)
    lag = None if w.v is None else w.v - X
    F = Vector(KX - Z, lag, (w.x - X) / steps.x, (w.z - Z) / steps.z)
    return Point(steps, D, G, w, pull, X, Z, KX, F, apply_Q(model, lag))


def evaluate_at(model: Model, metric: Metric, at: Iterate, sigma: Tensor | None = None) -> Point:
    sigma = torch.ones_like(at.x[:, :1]) if sigma is None else sigma
    return evaluate(model, Vector.at(model, at), Steps.of(metric, sigma))


def apply_Q(model: Model, v: Tensor | None) -> Tensor | None:
    return None if model.Q is None or v is None else model.Q.forward(v)


def residual_norm(metric: Metric, F: Vector, F_v: Tensor | None) -> Tensor:
    """‖F‖ in the metric, (B, 1)."""
    x_root, z_root = metric.roots()
    parts = [norm(F.y / z_root), norm(F.x * x_root), norm(F.z * z_root)]
    return norm(torch.cat(parts if F_v is None else [*parts, norm(F_v * x_root)], -1))


class NewtonSystem:
    """J + τ at one point, reduced to a quasi-definite system and factored.

    τ on x and z enters as θ = 1/(1 + στ): near 1 the step is primal-dual, and at 0 it freezes x and
    z, which gives the Newton step of the augmented Lagrangian. `tau_y` is relative to the metric.
    """

    def __init__(
        self,
        model: Model,
        metric: Metric,
        point: ProxJacobians,
        theta: Tensor,
        tau_y: Tensor,
        is_hard: bool = False,
    ) -> None:
        system, self.G = _reduced(model, metric, point, theta, tau_y)
        system.is_hard = is_hard
        self.theta, self.steps, self.z_unit = theta, point.steps, metric.z
        self.solver = build_in_buckets(system)

    def step(self, F: Vector, F_v: Tensor | None, error: Tensor) -> Vector:
        """The d with (J + τ)d = −F, to a residual of `error`."""
        theta, F_z = self.theta, self.theta * F.z
        a = -theta * F.x if F_v is None else torch.addcmul(F_v, theta, F.x, value=-1)
        dX, dy = self.solver.solve(a, -F.y - self.z_unit * self.G.apply(F_z), error)
        dZ = -self.z_unit * self.G.apply(dy + F_z)
        return Vector(
            dy,
            None if F.v is None else dX - F.v,
            theta * torch.addcmul(dX, self.steps.x, F.x, value=-1),
            theta * torch.addcmul(dZ, self.steps.z, F.z, value=-1),
        )


def _reduced(
    model: Model, metric: Metric, point: ProxJacobians, theta: Tensor, tau_y: Tensor
) -> tuple[System, Jacobian]:
    """The system in dX and dy, and Ḡ over the metric."""

    def amplify(d: Tensor) -> Tensor:
        return d / (1 - per_item(theta, d) * d)

    steps = point.steps
    D = point.D.map(amplify).scaled(steps.x)
    G = point.G.map(amplify).scaled(steps.z / metric.z)
    H = G.map(lambda d: d + per_item(tau_y, d)).scaled(metric.z)
    units, choices = (metric.x, metric.z, steps.sigma), (model.linear_solver, model.mixing)
    return System(D, H, model.K, model.Q, *units, *choices), G


def price_of_step(model: Model, like: Tensor, at: Iterate) -> float:
    """What the factorisation for a Newton step from there costs, in Krylov steps."""
    metric, half = metric_for(model, like, at), like + 0.5
    return steps_per_factorisation(
        _reduced(model, metric, evaluate_at(model, metric, at), half, half)[0]
    )
