"""Sets of symmetric matrices that are defined by their eigenvalues."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._core import SCALAR, Frame, Shape, anywhere, eigh, eigvalsh, real_input, value_range
from ..jacobians import Diagonal, Jacobian, SymmetricSpectral
from ..jacobians._internal import divided_differences
from ._barriers import Barrier, SemidefiniteBarrier, centre_in_matrices
from ._base import Atom
from ._capped_simplex import centring, project_capped_simplex
from ._perturbation import barrier, change_of, piecewise_linear
from ._smoothing import Smoothable
from ._subspace import LeadingEigenspace


class EigenvalueAtom(Atom):
    """A function of the eigenvalues of a symmetric matrix, infinite on other matrices."""

    finite = False
    costly, traceable = True, False

    def bind(self, shape: Shape, frame: Frame) -> Any:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"{type(self).__name__} needs square matrices, not shape {shape}")
        return super().bind(shape, frame)

    def nearest_to_origin(self, zeros: Tensor) -> Tensor:
        return zeros

    def decompose(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Ascending eigenvalues (B, C, n) and eigenvectors of the C symmetrised matrices in u."""
        return eigh(self.matrices(u))

    def matrices(self, u: Tensor) -> Tensor:
        matrices = u.detach().unflatten(-1, (-1, *self.shape[-2:]))
        # eigh would raise for the whole batch on one item's NaN.
        return (matrices + matrices.mT).mul_(0.5).nan_to_num_(0.0, 0.0, 0.0)

    def _change(self, u: Tensor) -> Tensor:
        return change_of(u).unflatten(-1, (-1, *self.shape[-2:]))

    @staticmethod
    def compose(eigenvalues: Tensor, basis: Tensor) -> Tensor:
        matrices = (basis * eigenvalues.unsqueeze(-2)) @ basis.mT
        return ((matrices + matrices.mT) / 2).flatten(1)


class _LowRankSet(EigenvalueAtom):
    """A set whose projection keeps only the largest eigenvalues."""

    indicator = True
    tracker: LeadingEigenspace | None = None

    @abstractmethod
    def project(self, eigenvalues: Tensor) -> Tensor:
        """The projection's eigenvalues, given any number of the largest ones."""

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    def approximate(self) -> Atom:
        return self.replace(tracker=LeadingEigenspace())

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        decompose = self.tracker.decompose if self.tracker else eigh
        eigenvalues, basis = decompose(self.matrices(u))
        projected = self.project(eigenvalues)
        rank = max(int((projected > 0).sum(-1).max()), 1)
        if self.tracker:
            self.tracker.keep(basis, rank)
        return self.compose(projected[..., -rank:], basis[..., -rank:])


class PSD(_LowRankSet, Smoothable):
    """The cone of symmetric positive semidefinite matrices; with shape (C, n, n), C such cones."""

    def project(self, eigenvalues: Tensor) -> Tensor:
        return eigenvalues.relu()

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return super().prox(u, step) if self._mu is None else PSD.linearize(self, u, step)[0]

    def smooth_prox(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Jacobian]:
        return centre_in_matrices(u, step * mu, self.shape[-1])

    def _barrier(self, like: Tensor) -> Barrier:
        return SemidefiniteBarrier(self.shape)

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.recession(w)  # the cone is its own dual

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(d[:, :1]), super().prox(d, d[:, :1])

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        if self._mu is not None:
            return PSD.smooth_prox(self, u, step, self._mu)
        eigenvalues, basis = self.decompose(u)
        order = eigenvalues.shape[-1]
        fewest, most = (int(count) for count in value_range((eigenvalues > 0).sum(-1)))
        positive = max(most, 1)
        x = self.compose(eigenvalues[..., -positive:].relu(), basis[..., -positive:])
        # The Jacobian is 0 among the negative eigenvalues and 1 among the positive ones, so only
        # one of the two sides needs rows. The low-rank form also has a thin factor.
        if most <= 3 * (order - fewest):
            eigenvalues, basis, rank, rest = eigenvalues.flip(-1), basis.flip(-1), positive, 0.0
        else:
            rank, rest = max(order - fewest, 1), 1.0
        slopes = (eigenvalues > 0).to(u.dtype)
        weights = divided_differences(eigenvalues, eigenvalues.relu(), slopes, rank)
        return x, SymmetricSpectral(basis, weights, Diagonal(slopes[..., :rank].flatten(1)), rest)

    def _expansion(self, u: Tensor, step: Tensor) -> Tensor:
        (eigenvalues, basis), change = self.decompose(u), self._change(u)
        if self._mu is not None:
            strength = (step * self._mu)[:, :: self.shape[-1] ** 2, None]
            return barrier(eigenvalues, basis, change, strength).flatten(1)
        kept = eigenvalues > 0
        x = piecewise_linear(eigenvalues, basis, change, kept, kept.to(u.dtype), Tensor.relu)
        return x.flatten(1)

    def tie(self, values: Tensor) -> Tensor:
        blocks = values.unflatten(-1, (-1, self.shape[-1] ** 2))
        return blocks.mean(-1, keepdim=True).expand_as(blocks).flatten(1)


class Fantope(_LowRankSet):
    """The set 0 ⪯ X ⪯ I, tr X = rank: the convex hull of the projectors of that rank.

    Args:
        rank: The trace, (...); positive and at most n, for an argument of shape (n, n).
    """

    parameters = {"rank": SCALAR}

    def __init__(self, rank: Any = 1) -> None:
        self.rank = real_input(rank, "rank", positive=True)

    def bind(self, shape: Shape, frame: Frame) -> Fantope:
        if len(shape) != 2:
            raise ValueError(f"Fantope needs one square matrix, not shape {shape}")
        if anywhere(self.rank > shape[-1]):
            raise ValueError(f"rank must be at most the order of the matrix, {shape[-1]}")
        return super().bind(shape, frame)

    def nearest_to_origin(self, zeros: Tensor) -> Tensor:
        order, point = self.shape[-1], torch.zeros_like(zeros)
        point[:, :: order + 1] = self.rank / order
        return point

    def project(self, eigenvalues: Tensor) -> Tensor:
        cap = eigenvalues.new_ones(1, 1)
        return project_capped_simplex(eigenvalues[:, 0], self.rank, cap)[0][:, None]

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        eigenvalues, basis = (part.flip(-1) for part in self.decompose(u))
        projected, free = project_capped_simplex(eigenvalues[:, 0], self.rank, u.new_ones(1, 1))
        rank = max(int((free | (projected > 0)).sum(-1).max()), 1)
        x = self.compose(projected[:, None, :rank], basis[..., :rank])
        slopes = free.to(u.dtype)[:, None]
        weights = divided_differences(eigenvalues, projected.detach()[:, None], slopes, rank)
        return x, SymmetricSpectral(basis, weights, centring(free[:, :rank], u.dtype))

    def _expansion(self, u: Tensor, step: Tensor) -> Tensor:
        eigenvalues, basis = (part.flip(-1) for part in self.decompose(u))
        projected, free = project_capped_simplex(eigenvalues[:, 0], self.rank, u.new_ones(1, 1))
        pieces = torch.where(free, 0.5, projected.detach().round())[:, None]
        slopes = free.to(u.dtype)[:, None]
        x = piecewise_linear(eigenvalues, basis, self._change(u), pieces, slopes, self.project)
        return x.flatten(1)

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        eigenvalues = eigvalsh(self.matrices(w))[:, 0].flip(-1)
        places = torch.arange(eigenvalues.shape[-1], device=w.device)
        return eigenvalues * (self.rank - places).clamp(0, 1), torch.zeros_like(w)

    def on_submatrix(self, order: int) -> Fantope:
        return self.replace(shape=(order, order))
