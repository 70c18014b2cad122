"""The optimality conditions R(w) = 0 in w = (x, y, z), and solves with their Jacobian."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import dot, join, largest, norm
from .._solver import Iterate, Metric, Model, NewtonSystem, ProxJacobians, Steps, Vector, apply_Q
from ..atoms import Box
from ..atoms._internal import parts_of, traced
from .doubts import warn_of_ambiguity

_MAX_REFINEMENTS = 20
_SLACK = 3  # the error that an iterative solve may leave, over the point's
_INVERSE_ITERATIONS = 4
_SETTLED = 1e-3  # a refinement that changes the solution by more than this is not the last
_OUTSIDE = 1e-3  # the least share of a right-hand side that counts as outside J's range
_NULL = 1e-4  # a residual that a refinement changes by less than this lies outside J's range


def unpack(model: Model, w: Tensor) -> Iterate:
    m, n = model.K.size
    return Iterate(*w.split_with_sizes((n, m, m), -1))


def arguments_at(model: Model, steps: Steps, at: Iterate) -> tuple[Tensor, Tensor]:
    """Those of the two proxes in R.

    A degenerate solution lies at kinks, where rounding picks the piece. ∂R/∂w and ∂R/∂θ must be
    those of one piece, so both are taken at the same copy of these, which is called `pinned`.
    """
    pull = model.pull(at.y, at.x)
    return torch.addcmul(at.x, steps.x, pull), torch.addcmul(at.z, steps.z, at.y, value=-1)


def conditions(model: Model, metric: Metric, w: Tensor, pinned: tuple[Tensor, Tensor]) -> Tensor:
    """R(w), for autograd: F with v = x, and with Kx − z in place of KX − Z."""
    at, steps = unpack(model, w), Steps.of(metric, w.new_ones(1, 1))
    moving = arguments_at(model, steps, at)
    u, s = (value + (own - own.detach()) for value, own in zip(pinned, moving))
    X, Z = traced(model.p).prox(u, steps.x), traced(model.g).prox(s, steps.z)
    return torch.cat([(at.x - X) / steps.x, model.K.forward(at.x) - at.z, (at.z - Z) / steps.z], -1)


class Sensitivity:
    """Both ∂R/∂w and its transpose are J, the Jacobian of F, after a change of variables.

    J is singular wherever x or y is not unique. So J + τ is factored, and the solve is refined
    against J itself, which removes the bias of τ.
    """

    def __init__(
        self, model: Model, metric: Metric, pinned: Sequence[Tensor], accuracy: Tensor
    ) -> None:
        self.model, self.metric, self.accuracy = model, metric, accuracy
        u, s = self.pinned = pinned
        one = torch.ones_like(u[:, :1])
        steps = Steps.of(metric, one)
        self.jacobians = ProxJacobians(
            steps, model.p.linearize(u, steps.x)[1], model.g.linearize(s, steps.z)[1]
        )
        self.tau = torch.finfo(u.dtype).eps ** 0.375
        tau = one * self.tau
        self.system = NewtonSystem(model, metric, self.jacobians, 1 / (1 + tau), tau)

    def solve(self, rhs: Tensor) -> Tensor:
        """(∂R/∂w)⁻¹ rhs."""
        d, miss = self._refine(self._change_of_F(rhs), transposed=False)
        self._warn_of(miss)
        return torch.cat([d.x, d.y, d.z], -1)

    def change_of_x(self, rhs: Tensor) -> Tensor:
        """The part in x of `solve`, in the metric and without a warning."""
        return self._refine(self._change_of_F(rhs), transposed=False)[0].x / self.metric.roots()[0]

    def is_out_of_range(self, rhs: Tensor) -> Tensor:
        """Whether `solve` has no solution, by a rough one. Dependent equalities do not count."""
        miss = self._refine(self._change_of_F(rhs), transposed=False, rough=_OUTSIDE / 3)[1]
        return miss > _OUTSIDE

    def solve_transposed(self, rhs: Tensor) -> Tensor:
        """(∂R/∂w)⁻ᵀ rhs."""
        r = unpack(self.model, rhs)
        lag = None if self.model.Q is None else torch.zeros_like(r.x)
        d, miss = self._refine(Vector(-r.y, lag, r.x, r.z), transposed=True)
        self._warn_of(miss)
        du, ds = self._prox_arguments(d)
        return torch.cat([du, -d.y, ds], -1)

    @property
    def is_iterative(self) -> bool:
        return self.system.solver.name == "cg"

    def row_residual(self, rhs: Tensor) -> Tensor:
        """The change of KX − Z that goes with a change `rhs` of R."""
        r, steps = unpack(self.model, rhs), self.jacobians.steps
        return r.y - self.model.K.forward(steps.x * r.x) + steps.z * r.z

    def null_multiplier(self, rows: Tensor) -> Tensor | None:
        """The dy in J's null space that is nearest to a residual of the `rows`, in the metric.

        It is 0 for an item that has none, and None if no item has. τ(J + τ)⁻¹ keeps the null space
        and shrinks the rest, so this is inverse iteration.
        """
        root = self.metric.roots()[1]
        x = torch.zeros_like(self.pinned[0])
        F = Vector(rows, None if self.model.Q is None else x, x, torch.zeros_like(rows))
        least = min(100 * self.tau, 1e-2) * norm(rows / root)
        for iteration in range(_INVERSE_ITERATIONS):
            before = norm(F.y / root)
            dy = self.system.step(F, F.v, self.tau**2 * before).y * -self.tau
            size = norm(dy * root)
            if iteration == 0 and not (size > least).any():
                return None
            F = F.replace(y=dy * self.metric.z)
        is_null = (size > least) & (size > (1 - 10 * self.tau) * before)
        return dy.where(is_null, 0.0) if is_null.any() else None

    def held_moves(self, dy: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of the proxes' arguments for a null vector, cleared of its rounding."""
        steps = self.jacobians.steps
        return self.held(steps.x * self.model.K.adjoint(dy), -steps.z * dy)

    def held(self, du: Tensor, ds: Tensor) -> tuple[Tensor, Tensor]:
        """The parts of these changes of their arguments that the proxes do not follow."""
        D, G = (
            jacobian.map(lambda d: (d < self.tau).to(d.dtype))
            for jacobian in (self.jacobians.D, self.jacobians.G)
        )
        return D.apply(du), G.apply(ds) * (self.metric.stiffness == 1)

    def moved(self, du: Tensor, ds: Tensor) -> Sensitivity:
        """After these changes of the proxes' arguments."""
        u, s = self.pinned
        return Sensitivity(self.model, self.metric, (u + du, s + ds), self.accuracy)

    def proxes(self, du: Tensor | float = 0.0, ds: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """X and Z, after these changes of their arguments."""
        (u, s), steps = self.pinned, self.jacobians.steps
        return self.model.p.prox(u + du, steps.x), self.model.g.prox(s + ds, steps.z)

    def free_dimensions(self) -> Tensor:
        """The ranks of the two Jacobians together, (B, 1)."""
        D, G = (
            jacobian.map(lambda d: (d >= self.tau).to(d.dtype)).diagonal().sum(-1, keepdim=True)
            for jacobian in (self.jacobians.D, self.jacobians.G)
        )
        return D + G

    def _change_of_F(self, rhs: Tensor) -> Vector:
        r = unpack(self.model, rhs)
        lag = None if self.model.Q is None else self.jacobians.steps.x * r.x
        return Vector(self.row_residual(rhs), lag, r.x, r.z)

    def _warn_of(self, miss: Tensor) -> None:
        warn_of_ambiguity(int((miss > 100 * self.accuracy.clamp_min(1e-6)).sum()), len(miss))

    def _prox_arguments(self, d: Vector) -> tuple[Tensor, Tensor]:
        steps = self.jacobians.steps
        turn = self.model.K.adjoint(d.y)
        Qv = apply_Q(self.model, d.v)
        return d.x + steps.x * (turn if Qv is None else turn - Qv), d.z - steps.z * d.y

    def _jacobian_times(self, d: Vector) -> Vector:
        (du, ds), steps = self._prox_arguments(d), self.jacobians.steps
        dX, dZ = self.jacobians.D.apply(du), self.jacobians.G.apply(ds)
        lag = None if d.v is None else d.v - dX
        return Vector(
            self.model.K.forward(dX) - dZ, lag, (d.x - dX) / steps.x, (d.z - dZ) / steps.z
        )

    def _refine(self, rhs: Vector, transposed: bool, rough: float = 0.0) -> tuple[Vector, Tensor]:
        """J⁻¹rhs by generalised conjugate residuals, preconditioned with J + τ, and the relative
        residual. An iterative solve stops once that is `rough`."""
        x_root, z_root = self.metric.roots()
        weights = Vector(
            1 / z_root, None if rhs.v is None else 1 / x_root, x_root, z_root
        ).tensors()
        sizes = [part.shape[-1] for part in rhs.tensors()]

        def weighed(F: Vector) -> Tensor:
            return torch.cat([part * weight for part, weight in zip(F.tensors(), weights)], -1)

        residual = weighed(rhs)
        scale = largest(residual)
        residual = (residual / scale).nan_to_num(0.0, 0.0, 0.0)
        first = size = norm(residual)
        rounding = 100 * torch.finfo(size.dtype).eps * first
        target = least = (first * (self.accuracy / 1000).clamp_min_(rough)).maximum(rounding)
        units = torch.cat([w.expand_as(part) for w, part in zip(weights, rhs.tensors())], -1)
        solution, active = torch.zeros_like(residual), size > 0
        history: list[tuple[Tensor, Tensor]] = []
        for _ in range(_MAX_REFINEMENTS):
            parts = residual.split_with_sizes(sizes, -1)
            F = rhs.with_tensors([part / -weight for part, weight in zip(parts, weights)])
            step = self.system.step(F, apply_Q(self.model, F.v), (1e-3 * size).maximum(target / 3))
            direction, image = torch.cat(step.tensors(), -1), weighed(self._jacobian_times(step))
            for old_direction, old_image in history:
                overlap = dot(image, old_image)
                direction.addcmul_(overlap, old_direction, value=-1)
                image.addcmul_(overlap, old_image, value=-1)
            active = active & (norm(image) > _NULL * size)
            unit = torch.where(active, norm(image).reciprocal(), 0.0)
            direction, image = (v.mul_(unit).nan_to_num_(0.0, 0.0, 0.0) for v in (direction, image))
            history.append((direction, image))
            length = dot(residual, image)
            solution.addcmul_(length, direction)
            before, size = size, norm(residual.addcmul_(length, image, value=-1))
            # The last correction shows how much the rest would change.
            change = norm(length * direction / units) / norm(solution / units)
            has_stalled = (size > before / 2) & (size < self.accuracy * first)
            if self.is_iterative:  # digits are dear
                enough = (_SLACK * self.accuracy * before / change).fmin(self.accuracy * first)
                target = enough.fmax(least)
                active = active & (size > target) & ~has_stalled
            else:  # a small residual can stand for much of the solution, where J is small
                is_moving = (change > _SETTLED) & (size > rounding)
                active = active & ((size > target) & ~has_stalled | is_moving)
            if not active.any():
                break
        if not transposed:
            size = size.minimum(self._beyond_equalities(residual))
        # Multiplying by the scale also passes on an inf or a NaN that came in.
        return rhs.with_tensors((solution * scale).split_with_sizes(sizes, -1)), size / first

    def _beyond_equalities(self, residual: Tensor) -> Tensor:
        """The size of a weighed residual, but for a part r on equality rows with Kᵀr = 0.

        That part is a move of dependent rows that no x can follow. Both modes leave it out.
        """
        parts, sizes = parts_of(self.model.g)
        rows, others = residual.tensor_split([sum(sizes)], -1)
        never = torch.zeros_like(rows[:1, :1], dtype=torch.bool)
        masks = [f.lower == f.upper if isinstance(f, Box) else never for f in parts]
        x_root, z_root = self.metric.roots()
        force = self.model.K.adjoint(rows / z_root) * x_root
        return norm(torch.cat([rows.masked_fill(join(masks, sizes), 0.0), force, others], -1))
