"""The contract that every atom must keep, as checks that users can run on their own atoms."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ._core import Frame, Shape
from ._problem import Problem, Term, solve
from .atoms import Atom, SquaredL2
from .jacobians import Jacobian

__all__ = ["bind", "check_atom", "check_jacobian"]

_ITEMS = 4


def bind(atom: Atom, shape: Shape, dtype: torch.dtype = torch.float64) -> Atom:
    """The copy of `atom` that a solve would use, for calling its methods directly.

    Args:
        atom: The atom, as it was constructed.
        shape: One item's shape, with n entries in all.
        dtype: That of the arithmetic.

    Returns:
        An atom whose methods take flat arguments, (B, n).
    """
    return atom.bind(shape, Frame.of(atom.inputs(shape), dtype))


def check_atom(atom: Atom, shape: Shape, *, seed: int = 0, through_solve: bool = True) -> None:
    """Check that `atom` keeps the contract. An AssertionError names the first fault.

    Args:
        atom: The test points have entries of order 1, so choose parameters for which that is a
            telling scale.
        shape: One item's shape. Keep it small.
        seed: That of the random test points.
        through_solve: Also differentiate solves with the atom as p and inside a term.
    """
    with torch.enable_grad():
        contract = _Contract(atom, tuple(shape), seed)
        for u, step in contract.points():
            contract.check_paths(u, step)
            contract.check_optimality(u, step)
            contract.check_derivatives(u, step)
            contract.check_value(u, step)
            contract.check_entrywise_forms(u, step)
        u, step = next(contract.points())
        for scale in (1e-6, 1e6):
            contract.check_optimality(scale * u, scale * step)
        contract.check_parameters(u, step)
        contract.check_batch(u, step)
        contract.check_claims(u, step)
        contract.check_barrier(u, step)
        contract.check_certificates(u, step)
        contract.check_submatrix()
        if through_solve:
            contract.check_solve(as_term=False)
            contract.check_solve(as_term=True)


@torch.no_grad()
def check_jacobian(jacobian: Jacobian, like: Tensor, step: Tensor | None = None) -> Tensor:
    """Check a Jacobian against its dense form. An AssertionError names the first fault.

    Args:
        jacobian: That of a prox, so with eigenvalues from 0 to 1.
        like: Vectors to apply it to, (B, n).
        step: The step of the prox, (B, 1) or (B, n). If given, `scaled` is checked too.

    Returns:
        The dense form, (B, n, n).
    """
    identity = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
    basis = identity[:, None].expand(-1, len(like), -1)

    def dense(apply: Callable[[Tensor], Tensor]) -> Tensor:
        return apply(basis).permute(1, 2, 0)

    matrix = dense(jacobian.apply)
    _close(matrix, matrix.mT, "the Jacobian is not symmetric")
    _close(jacobian.apply(like), (matrix @ like[..., None])[..., 0], "apply mishandles extra axes")
    eigenvalues = torch.linalg.eigvalsh(matrix)
    _close(eigenvalues, eigenvalues.clamp(0, 1), "the Jacobian has eigenvalues outside [0, 1]")
    last = torch.tensor([len(like) - 1], device=like.device)
    _close(jacobian.select(last).apply(like[-1:]), jacobian.apply(like)[-1:], "select is wrong")

    forms = [
        ("the Jacobian", jacobian, matrix),
        ("map", jacobian.map(lambda d: d + d * d), matrix + matrix @ matrix),
        ("map", jacobian.map(lambda d: 1 / (2 - d)), torch.linalg.inv(2 * identity - matrix)),
    ]
    if step is not None:
        forms.append(("scaled", jacobian.scaled(step), step[..., None] * matrix))
    for name, form, expected in forms:
        _close(dense(form.apply), expected, f"{name} does not match its dense form")
        factor = form.factor()
        reduced = factor.reduce(basis)
        _require(reduced.shape[-1] == factor.width, f"the factor of {name} misstates its width")
        gram = torch.einsum("ibk,jbk->bij", reduced, reduced)
        _close(gram, expected, f"the factor of {name} does not multiply out to it")
        _close(factor.expand(reduced).permute(1, 2, 0), gram, "expand is not reduce's adjoint")
        if factor.support is not None:
            on_support = like.gather(-1, factor.support.expand(len(like), -1))
            _close(factor.reduce_support(on_support), factor.reduce(like), "support is wrong")
        estimates = form.diagonal(), factor.reduce_diagonal(torch.ones_like(like))
        for estimate, size in zip(estimates, (like.shape[-1], factor.width)):
            _require(estimate.shape == (len(like), size), f"a diagonal of {name} is misshapen")
            _require(estimate >= -1e-9, f"a diagonal of {name} is negative or NaN")
    return matrix


class _Contract:
    def __init__(self, atom: Atom, shape: Shape, seed: int) -> None:
        self.given, self.shape, self.size = atom, shape, math.prod(shape)
        self.frame = Frame.of(atom.inputs(shape), torch.float64)
        self.atom = atom.bind(shape, self.frame).map_tensors(Tensor.detach)
        self.items = self.frame.batch_size if self.frame.batch_size > 1 else _ITEMS
        self.generator = torch.Generator().manual_seed(seed)

    def random(self, *shape: int) -> Tensor:
        shape = shape or (self.items, self.size)
        return self.frame.tensor(torch.randn(shape, generator=self.generator, dtype=torch.float64))

    def points(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Arguments and steps: generic ones, then ties and zeros."""
        sizes = torch.logspace(0.6, -0.7, self.items, device=self.frame.device)[:, None]
        one = self.random(1, 1).fill_(1.0)
        yield sizes * self.random(), self.atom.tie((self.random() / 2).exp())
        yield self.random(), 0.3 * one
        yield 1.7 * self.random().round(), 0.37 * one
        yield self.random().round(), one
        yield sizes * one.expand(1, self.size), 0.37 * one
        yield 0 * self.random(), one

    @torch.no_grad()
    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self.atom.prox(u, step)

    def check_paths(self, u: Tensor, step: Tensor) -> None:
        original = u.clone()
        x = self.prox(u, step)
        _require(x.shape == u.shape, "prox must return the shape of its argument")
        _close(self.atom.linearize(u, step)[0], x, "prox and linearize differ")
        _require(u == original, "prox or linearize writes to its argument")

    def check_optimality(self, u: Tensor, step: Tensor) -> None:
        """(u − x)/step must be a subgradient at x. Other proxes supply points of the domain."""
        x = self.prox(u, step)
        value, slope = self.atom.value(x), (u - x) / step
        _require(value.shape == (len(u),), "value must return one number per item")
        for distance in (1e-3, -1e-2, 0.1, 1.0):
            other = self.prox(u + distance * u.abs().mean() * self.random(), step)
            gap = self.atom.value(other) - value - (slope * (other - x)).sum(-1)
            scale = value.abs() + ((u.square() + x.square() + other.square()) / step).sum(-1)
            _require(gap >= -1e-11 * scale, "prox does not minimise value plus the distance")

    def check_derivatives(self, u: Tensor, step: Tensor) -> None:
        with torch.no_grad():
            jacobian = self.atom.linearize(u, step)[1]
        v, w = self.random(), self.random()
        check_jacobian(jacobian, v, step)

        def slope_along(direction: Tensor) -> tuple[Tensor, Tensor]:
            return _slope(lambda h: self.prox(u + h * direction, step))

        slope, smooth = slope_along(v)
        # At a tie, the slope can be odd in the direction and still not be linear in it.
        smooth &= (slope - slope_along(w)[0] - slope_along(v - w)[0]).abs().amax(-1) < 1e-5
        message = "the Jacobian differs from finite differences of the prox"
        _close(jacobian.apply(v)[smooth], slope[smooth], message, 1e-4)
        if not self.atom.traceable:
            return

        def pullback(point: Tensor) -> Tensor:
            return _gradient((self.atom.linearize(point, step)[0] * v).sum(), point)

        leaf = u.clone().requires_grad_()
        x, jacobian = self.atom.linearize(leaf, step)
        first = _gradient((x * v).sum(), leaf)
        _close(first, jacobian.apply(v), "the Jacobian differs from autograd through the prox")
        second = _gradient((first * w).sum(), leaf)
        _require(second.isfinite(), "the second derivative of the prox is not finite")
        bend, steady = _slope(lambda h: pullback((u + h * w).requires_grad_()).detach())
        smooth &= steady
        _close(second[smooth], bend[smooth], "the second derivative of the prox is wrong", 1e-4)

    def check_value(self, u: Tensor, step: Tensor) -> None:
        x = self.prox(u, step).clone().requires_grad_()
        derivative = _gradient(self.atom.value(x).sum(), x)
        _require(derivative.isfinite(), "the gradient of value is not finite at a prox")
        if self.atom.traceable:
            second = _gradient((derivative * self.random()).sum(), x)
            _require(second.isfinite(), "the Hessian of value is not finite at a prox")

    def check_parameters(self, u: Tensor, step: Tensor) -> None:
        v = self.random()
        for name in self._parameter_names():

            def outcome(h: Any, name: str = name, point: Tensor = u) -> Tensor:
                atom = self._moved(name, h).bind(self.shape, self.frame)
                x = atom.linearize(point, step)[0]
                return (x * v).sum() + atom.value(x).sum()

            _check_slope(outcome, self.frame, f"the derivative in {name} is wrong")
            h = self.frame.tensor(0.0).requires_grad_()
            at_zero = _gradient(outcome(h, point=0 * u), h)
            _require(at_zero.isfinite(), f"the derivative in {name} is not finite at 0")

    def check_batch(self, u: Tensor, step: Tensor) -> None:
        x, first = self.prox(u, step), torch.zeros(1, dtype=torch.long, device=u.device)
        _close(self.atom.select(first).prox(u[:1], step[:1]), x[:1], "items affect each other")
        for bad in (math.nan, math.inf):
            spoilt = u.clone()
            spoilt[-1, 0] = bad
            with torch.no_grad():
                result, jacobian = self.atom.linearize(spoilt, step)
                self.atom.value(result)
                jacobian.factor()
            _close(result[:-1], x[:-1], f"{bad} in one item spoils the others")
            _require(jacobian.apply(u)[:-1].isfinite(), f"{bad} spoils other items' Jacobians")
        single = self.given.bind(self.shape, replace(self.frame, dtype=torch.float32))
        result, jacobian = single.linearize(u.float(), step.float())
        _require(jacobian.apply(result).dtype == torch.float32, "float32 is not kept")
        _close(result.double(), x, "the prox is inaccurate in float32", 1e-4)

    def check_claims(self, u: Tensor, step: Tensor) -> None:
        """The flags and the optional methods."""
        atom, x = self.atom, self.prox(u, step)
        _close(atom.tie(step), step, "tie changes a step that is already tied")
        signs = self.random().sign()
        if atom.sign_symmetric:
            _close(self.prox(signs * u, step), signs * x, "the atom is not sign_symmetric")
        if atom.separable:
            kept = signs > 0
            _close(self.prox(u * kept, step) * kept, x * kept, "the atom is not separable")
        if atom.indicator:
            _close(self.prox(x, 2 * step), x, "the atom is no indicator: its prox moves x again")
        if atom.finite:
            _close(self.prox(u, 1e-14 * step), u, "the atom is not finite everywhere", 1e-6)
        if atom.homogeneous:
            _require(not atom.indicator, "a set must not call itself homogeneous")
            _close(self.prox(3 * u, 3 * step), 3 * x, "the atom is not homogeneous")
        if (curvature := atom.curvature()) is not None:
            _close(atom.gradient(x), (u - x) / step, "gradient disagrees with the prox")
            d = self.random() / 100
            excess = (atom.gradient(x + d) - atom.gradient(x) - curvature * d) * d
            if (hessian := atom.hessian(x)) is None:
                _require(excess.sum(-1) <= 1e-12, "curvature does not bound the Hessian")
            else:
                bend = _slope(lambda h: atom.gradient(x + h * d))[0]
                _close(hessian.apply(d), bend, "hessian disagrees with the gradient", 1e-6)
        chosen = torch.arange(self.size, device=u.device) == self.size // 2
        index = atom.widen(chosen).nonzero().squeeze(-1)
        _require((index == self.size // 2).any(), "widen drops a chosen entry")
        if (part := atom.restrict(index)) is not None:
            x = x * chosen
            _close(part.value(x[:, index]), atom.value(x), "restrict changes the value")

    def check_entrywise_forms(self, u: Tensor, step: Tensor) -> None:
        x = self.prox(u, step)
        if (box := self.atom.as_box()) is not None:
            _close(u.clamp(*box), x, "as_box disagrees with the prox")
        if (kink := self.atom.as_kink()) is not None:
            shrunk = u - u.clamp(step * kink.left, step * kink.right)
            damping = 1 if kink.ridge is None else 1 + step * kink.ridge
            _close(shrunk / damping, x, "as_kink disagrees with the prox")

    @torch.no_grad()
    def check_barrier(self, u: Tensor, step: Tensor) -> None:
        atom, v, mu = self.atom, self.random(), torch.full_like(u[:, :1], 0.1)
        if type(atom).smooth_prox is Atom.smooth_prox:
            return
        x, jacobian = atom.smooth_prox(u, step, mu)
        limit = atom.smooth_prox(u, step, 1e-14 * mu)[0]
        _close(limit, self.prox(u, step), "smooth_prox does not tend to the prox", 1e-5)
        # (u − x)/step is the gradient of one function, whatever the step.
        again = atom.smooth_prox(x + 3 * (u - x), 3 * step, mu)[0]
        _close(again, x, "the barrier of smooth_prox depends on the step")
        check_jacobian(jacobian, v, step)
        slope = _slope(lambda h: atom.smooth_prox(u + h * v, step, mu)[0])[0]
        _close(jacobian.apply(v), slope, "the Jacobian of smooth_prox is wrong", 1e-4)
        # The barrier costs at most μ for each of its logarithms.
        rounded, exact = (
            atom.value(point) + ((point - u).square() / (2 * step)).sum(-1)
            for point in (x, self.prox(u, step))
        )
        allowed = mu[:, 0] * atom.barrier_degree() * (1 + 1e-6)
        _require(rounded - exact <= allowed, "barrier_degree is too small")

    @torch.no_grad()
    def check_certificates(self, u: Tensor, step: Tensor) -> None:
        """Either bound may be loose, but a wrong one would give a false certificate."""
        atom, x = self.atom, self.prox(u, step)
        for direction in (self.random(), self.random().abs(), -self.random().abs(), u - x):
            terms, excess = atom.domain_support(direction)
            for reach in (0.0, 1.0, 1e3):
                point = self.prox(u + reach * step * (direction - excess), step)
                products = (direction - excess) * point
                slack = 1e-9 * (1 + (direction * point).abs().sum(-1))
                message = "domain_support is no bound over the domain"
                _require(products.sum(-1) <= terms.sum(-1) + slack, message)
            terms, ray = atom.recession(direction)
            for reach in (1.0, 1e3):
                point = x + reach * ray
                _close(self.prox(point, 1e-20 * step), point, "recession leaves the domain", 1e-6)
                rise = (atom.value(point) - atom.value(x)) / reach
                slack = 1e-8 * (1 + rise.abs() + atom.value(x).abs())
                _require(rise <= terms.sum(-1) + slack, "recession understates the slope")

    @torch.no_grad()
    def check_submatrix(self) -> None:
        order = self.shape[-1] - 1
        if len(self.shape) != 2 or order < 1 or (part := self.atom.on_submatrix(order)) is None:
            return
        u, step = self.random(self.items, order, order), self.random(1, 1).fill_(1.0)
        # A very negative diagonal entry keeps the last row out of the projection.
        whole = torch.nn.functional.pad(u, (0, 1, 0, 1))
        whole[:, -1, -1] = -1e3
        x = self.prox(whole.flatten(1), step).view_as(whole)
        is_off = x[:, -1].abs().amax(-1) < 1e-9
        found = part.prox(u.flatten(1), step).view_as(u)
        _close(found[is_off], x[is_off, :-1, :-1], "on_submatrix disagrees with the prox")

    def check_solve(self, as_term: bool) -> None:
        size, place = self.size, "in a term" if as_term else "as p"
        mixing = self.random(size, size) / (4 * size**0.5)
        mixing.diagonal().add_(1)
        target, moves = 2 * self.random(size), self.random(2, size)
        shift = self.random(size) / 4

        def outcome(h: Any) -> Tensor:
            atom = self.given
            for name in self._parameter_names():
                atom = self._moved(name, h, atom)
            term = Term(atom, shift=(shift + h * moves[0]).view(self.shape))
            loss = Term(SquaredL2(), mixing, target + h * moves[1])
            p, terms = (None, [loss, term]) if as_term else (term, [loss])
            solution = solve(Problem(self.shape, p=p, terms=terms), tol=1e-11, on_failure="ignore")
            _require(solution.residual < 1e-9, f"a solve with the atom {place} fails")
            x = solution.x.reshape(-1, size)
            if h == 0:
                u = (x - (x @ mixing.T - target) @ mixing - shift).detach()
                image = self.prox(u, u.new_ones(1, 1)) + shift
                _close(x, image, f"the solution with the atom {place} is not optimal", 1e-7)
            return (x * moves[0]).sum() + solution.objective.sum()

        _check_slope(outcome, self.frame, f"a solve with the atom {place} has a wrong gradient")

    def _parameter_names(self) -> list[str]:
        return [given.name for given in self.given.inputs(self.shape)]

    def _moved(self, name: str, h: Any, atom: Atom | None = None) -> Atom:
        """The atom with one parameter moved, so that zeros, infinities and ties remain."""
        array = self.frame.tensor(getattr(self.given, name)).detach()
        finite = array.nan_to_num(posinf=0.0, neginf=0.0)
        return (atom or self.given).replace(**{name: array + h * finite * (2 + finite.sin()) / 4})


def _slope(function: Callable[[float], Tensor], h: float = 1e-6) -> tuple[Tensor, Tensor]:
    """The central difference at 0, and the rows in which it saw no kink."""
    below, middle, above = function(-h), function(0.0), function(h)
    kink = (above - 2 * middle + below).abs().amax(-1) / h
    return (above - below) / (2 * h), kink < 1e-4 * (1 + middle.abs().amax(-1))


def _check_slope(function: Callable[[Any], Tensor], frame: Frame, message: str) -> None:
    """At a kink, the derivative may be anything between the two one-sided ones."""
    h = frame.tensor(0.0).requires_grad_()
    middle = function(h)
    derivative = _gradient(middle, h, again=False)
    with torch.no_grad():
        sides = torch.stack([(function(side) - middle) / side for side in (-1e-5, 1e-5)])
    _close(derivative, derivative.clamp(sides.min(), sides.max()), message, 1e-4)


def _gradient(output: Tensor, leaf: Tensor, again: bool = True) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(output, leaf, create_graph=again, materialize_grads=True)[0]


def _require(condition: Any, message: str) -> None:
    if not torch.as_tensor(condition).all():
        raise AssertionError(message)


def _close(result: Tensor, expected: Tensor, message: str, tolerance: float = 1e-8) -> None:
    if expected.numel():
        error = float((result - expected).detach().abs().max())
        limit = tolerance * (1 + float(expected.detach().abs().max()))
        _require(error <= limit, f"{message} (error {error:.1e})")
