"""Functions of the Hessian of log Σ exp, which are diagonal plus rank one in each slice."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import eigh, nonzero
from ._base import Factor, Jacobian, ScalarFunction
from ._fraction import Fraction

Layout = tuple[int, int, int]  # (before, length, after); a slice runs along the middle axis


class SoftmaxFraction(Jacobian):
    """(a + bS)(c + dS)⁻¹ in each slice, where S = diag(p) − ppᵀ for a softmax p.

    `shares` is p, (B, *layout), and the nonnegative coefficients have one value for each slice.
    Its eigenvectors are costly. A Newton step needs none, since its functions are fractions too,
    and only change the coefficients.
    """

    def __init__(self, shares: Tensor, a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> None:
        self.shares, self.a, self.b, self.c, self.d = shares, a, b, c, d
        self.layout: Layout = shares.shape[-3:]  # type: ignore[assignment]

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """(base, weight, q), where the matrix is diag(base) + weight · qqᵀ."""

        def compute() -> tuple[Tensor, Tensor, Tensor]:
            # As p sums to 1, the denominator of Sherman and Morrison's formula is c Σq.
            p, a, b, c, d = self.shares, self.a, self.b, self.c, self.d
            denominator = torch.addcmul(c, d, p)
            q = p / denominator
            weight = (a * d - b * c) / (c * q.sum(-2, keepdim=True))
            return torch.addcmul(a, b, p) / denominator, weight, q

        return self.cached("parts", compute)

    def apply(self, v: Tensor) -> Tensor:
        (base, weight, q), v = self.parts(), v.unflatten(-1, self.layout)
        return torch.addcmul(base * v, weight * (q * v).sum(-2, keepdim=True), q).flatten(-3)

    def map(self, function: ScalarFunction) -> Jacobian:
        a, b, c, d = self.a, self.b, self.c, self.d
        if (new := Fraction(a, b, c, d).through(function)) is not None:
            return SoftmaxFraction(self.shares, new.a, new.b, new.c, new.d)
        p = self.shares.detach().mT.nan_to_num(0.0)
        spectrum, basis = eigh(p.diag_embed() - p.unsqueeze(-1) * p.unsqueeze(-2))
        spectrum = spectrum.mT.clamp_min(0)
        return _SliceEigenbases(function((a + b * spectrum) / (c + d * spectrum)), basis)

    def scaled(self, step: Tensor) -> SoftmaxFraction:
        step = _heads(step, self.layout)
        return self.replace(a=step * self.a, b=step * self.b)

    def diagonal(self) -> Tensor:
        base, weight, q = self.parts()
        # No eigenvalue lies below those at the ends of S's spectrum; rounding could take it there.
        least = torch.minimum(self.a / self.c, (self.a + self.b) / (self.c + self.d))
        return torch.addcmul(base, weight * q, q).maximum(least).flatten(-3)

    def factor(self) -> Factor:
        return _RankOneRoot(self)

    @property
    def cost(self) -> float:
        return 5.0


def _heads(step: Tensor, layout: Layout) -> Tensor:
    """The one step of each slice."""
    return step.unflatten(-1, (1, 1, 1) if step.shape[-1] == 1 else layout)[:, :, :1]


class _RankOneRoot(Factor):
    """√base · (I + gain · uuᵀ), with u = q/√base."""

    def __init__(self, matrix: SoftmaxFraction) -> None:
        base, weight, q = matrix.parts()
        self.root, self.base, self.layout = base.sqrt(), base.flatten(-3), matrix.layout
        self.u, self.width = q / nonzero(self.root), self.base.shape[-1]
        stretch = 1 + weight * self.u.square().sum(-2, keepdim=True)
        self.gain = weight / (1 + stretch.clamp_min(0).sqrt())

    def expand(self, s: Tensor) -> Tensor:
        return (self.root * self._stretched(s.unflatten(-1, self.layout))).flatten(-3)

    def reduce(self, v: Tensor) -> Tensor:
        return self._stretched(self.root * v.unflatten(-1, self.layout)).flatten(-3)

    def reduce_diagonal(self, d: Tensor) -> Tensor:
        return self.base * d  # as a preconditioner, this leaves only a low rank

    def _stretched(self, v: Tensor) -> Tensor:
        return torch.addcmul(v, self.gain * (self.u * v).sum(-2, keepdim=True), self.u)


class _SliceEigenbases(Jacobian):
    """`eigenvalues`, (B, *layout), in each slice's `basis`, (B, before, after, length, length)."""

    def __init__(self, eigenvalues: Tensor, basis: Tensor) -> None:
        self.eigenvalues, self.basis = eigenvalues, basis
        self.layout: Layout = eigenvalues.shape[-3:]  # type: ignore[assignment]

    def apply(self, v: Tensor) -> Tensor:
        along = torch.einsum("...bpiq,bpqij->...bpjq", v.unflatten(-1, self.layout), self.basis)
        image = torch.einsum("...bpjq,bpqij->...bpiq", self.eigenvalues * along, self.basis)
        return image.flatten(-3)

    def map(self, function: ScalarFunction) -> _SliceEigenbases:
        return self.replace(eigenvalues=function(self.eigenvalues))

    def scaled(self, step: Tensor) -> _SliceEigenbases:
        return self.replace(eigenvalues=self.eigenvalues * _heads(step, self.layout))

    def diagonal(self) -> Tensor:
        return torch.einsum("bpjq,bpqij->bpiq", self.eigenvalues, self.basis.square()).flatten(-3)

    @property
    def cost(self) -> float:
        return 4.0 * self.layout[1]
