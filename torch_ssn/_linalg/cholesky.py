"""Dense Cholesky factorisation of either Schur complement. With WWᵀ = D, dx is Ws."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._core import dot, times
from ..jacobians import Diagonal
from ..jacobians._internal import Factor, ScaledColumns, leaves
from ..operators import Operator
from .factor import Cholesky
from .gram import weighted_gram
from .mixed import Definite, MixedCholesky, Mixing
from .system import Refined, System
from .weighted import gram_on

_REFINED = 1e-5  # the relative residual that ends refinement
_MOST_REFINEMENTS = 6


class _Factored:
    cholesky: Cholesky | MixedCholesky

    @property
    def name(self) -> str:
        return self.cholesky.name


class PrimalSchur(_Factored):
    """Factors I + WᵀQW + (KW)ᵀH⁻¹KW, whose order is the rank of D."""

    def __init__(self, system: System, W: Factor) -> None:
        self.system, self.W, self.root = system, W, system.H.map(Tensor.rsqrt)
        self.image = _image(system.K, W, system.sigma)
        if isinstance(self.root, Diagonal):
            self.image *= self.root.entries.unsqueeze(1)
        else:
            self.image = self.root.apply(self.image.transpose(0, 1)).transpose(0, 1)
        bend = None if system.Q is None else _congruence(system.Q, W, system.sigma)
        if mixing := _mixing(system, W.width):
            matrix = Definite(self.image, bend, system.sigma.new_ones(1, 1))
            self.cholesky = MixedCholesky(matrix, mixing)
            return
        rows = self.image
        gram = rows @ rows.mT if bend is None else bend.baddbmm_(rows, rows.mT)
        gram.diagonal(dim1=-2, dim2=-1).add_(1)
        self.cholesky = Cholesky(gram)

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        r = self.root.apply(r)
        s = self.cholesky.solve(self.W.reduce(a) + times(r, self.image.mT))
        return self.W.expand(s), self.root.apply(r - times(s, self.image))

    def refined(self, a: Tensor, r: Tensor) -> Refined:
        K, Q, W = self.system.K, self.system.Q, self.W
        r = self.root.apply(r)
        s = self.cholesky.solve(W.reduce(a) + times(r, self.image.mT))
        dx, dy = W.expand(s), self.root.apply(r - times(s, self.image))
        force = a + K.adjoint(dy)
        s = self.cholesky.solve(W.reduce(force if Q is None else force - Q.forward(dx)) - s)
        more_x, more_y = W.expand(s), -self.root.apply(times(s, self.image))
        return Refined(dx + more_x, dy + more_y, more_x, more_y)


class WeightedSchur:
    """`PrimalSchur` without a root of H, and without KW where K is A ⊗ I."""

    name = "dense"

    def __init__(self, system: System, W: Factor) -> None:
        self.system, self.W, self.inverse = system, W, system.H.map(Tensor.reciprocal)
        if W.support is None:
            image = _image(system.K, W, system.sigma)
            matrix = self.inverse.apply(image.transpose(0, 1)).transpose(0, 1) @ image.mT
        else:
            index = W.support.expand(len(system.sigma), -1)
            gram = gram_on(system.K, self.inverse, index, system.sigma).transpose(0, 1)
            matrix = W.reduce_support(W.reduce_support(gram).transpose(0, 2)).transpose(0, 1)
        if system.Q is not None:
            matrix = matrix + _congruence(system.Q, W, system.sigma)
        matrix.diagonal(dim1=-2, dim2=-1).add_(1)
        self.cholesky = Cholesky(matrix)

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        return self._solve(a, r)[1:]

    def refined(self, a: Tensor, r: Tensor) -> Refined:
        K, Q, W = self.system.K, self.system.Q, self.W
        s, dx, dy = self._solve(a, r)
        force = a + K.adjoint(dy)
        more_x = W.expand(
            self.cholesky.solve(W.reduce(force if Q is None else force - Q.forward(dx)) - s)
        )
        more_y = -self.inverse.apply(K.forward(more_x))
        return Refined(dx + more_x, dy + more_y, more_x, more_y)

    def _solve(self, a: Tensor, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        K = self.system.K
        s = self.cholesky.solve(self.W.reduce(a + K.adjoint(self.inverse.apply(r))))
        dx = self.W.expand(s)
        return s, dx, self.inverse.apply(r - K.forward(dx))


class NormalSchur(_Factored):
    """`PrimalSchur` for a diagonal H and no Q, where WᵀKᵀH⁻¹KW can be had without KW."""

    @staticmethod
    def of_selection(system: System, W: Factor) -> NormalSchur:
        """KᵀH⁻¹K is diagonal."""
        inverse = system.H.diagonal().reciprocal()
        matrix = W.congruence(system.K.squared(system.sigma).adjoint(inverse))
        return NormalSchur(system, W, inverse, matrix)

    @staticmethod
    def of_shared_matrix(system: System, W: ScaledColumns) -> NormalSchur:
        """H is a multiple of the identity, so each item's matrix is a part of the one KᵀK."""
        K, inverse = system.K, system.H.diagonal()[:, :1].reciprocal()

        def gram() -> Tensor:
            dense = K.to_dense(system.sigma)[0]
            return (dense.T @ dense).view(1, 1, -1)

        places = torch.add(W.support.unsqueeze(1), W.support.unsqueeze(2), alpha=W.size)
        matrix = K.cached("gram", gram).expand(*W.support.shape, -1).gather(-1, places)
        matrix.mul_(W.roots.unsqueeze(1)).mul_((W.roots * inverse).unsqueeze(2))
        return NormalSchur(system, W, inverse, matrix)

    def __init__(self, system: System, W: Factor, inverse: Tensor, matrix: Tensor) -> None:
        self.K, self.W, self.inverse = system.K, W, inverse
        if mixing := _mixing(system, W.width, is_formed=True):
            self.cholesky = MixedCholesky(Definite(None, matrix, matrix.new_ones(1, 1)), mixing)
        else:
            matrix.diagonal(dim1=-2, dim2=-1).add_(1)
            self.cholesky = Cholesky(matrix)

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        rhs = self.W.reduce(a + self.K.adjoint(self.inverse * r))
        dx = self.W.expand(self.cholesky.solve(rhs))
        return dx, self.inverse * (r - self.K.forward(dx))

    def refined(self, a: Tensor, r: Tensor) -> Refined:
        K, W = self.K, self.W
        s = self.cholesky.solve(W.reduce(a + K.adjoint(self.inverse * r)))
        dx = W.expand(s)
        dy = self.inverse * (r - K.forward(dx))
        more_x = W.expand(self.cholesky.solve(W.reduce(a + K.adjoint(dy)) - s))
        more_y = -self.inverse * K.forward(more_x)
        return Refined(dx + more_x, dy + more_y, more_x, more_y)


class _RowSchur(_Factored, ABC):
    """Factors H + KDKᵀ, whose order is the number of rows. It needs Q to be absent."""

    def __init__(self, system: System, matrix: Tensor) -> None:
        if isinstance(system.H, Diagonal):
            matrix.diagonal(dim1=-2, dim2=-1).add_(system.H.entries)
        else:
            matrix += system.H.apply(_units(matrix.shape[-1], system.sigma)).transpose(0, 1)
        matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + _least_pivot(matrix))
        self.system, self.cholesky = system, Cholesky(matrix)

    @abstractmethod
    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]: ...

    def refined(self, a: Tensor, r: Tensor) -> Refined:
        """By conjugate gradients, which also undo a shift of the diagonal."""
        K, D, H, weights = self.system.K, self.system.D, self.system.H, self.system.z_unit
        dx, dy = self.solve(a, r, self.system.sigma)
        miss, enough = r - K.forward(dx) - H.apply(dy), _REFINED**2 * dot(r, r / weights)
        direction, last = torch.zeros_like(dy), torch.ones_like(enough)
        for _ in range(_MOST_REFINEMENTS):
            if not (dot(miss, miss / weights) > enough).any():
                break
            guess = self.cholesky.solve(miss)
            energy = dot(guess, miss)
            direction, last = guess + (energy / last).nan_to_num_(0, 0, 0) * direction, energy
            # dx grows by increments: computing it afresh from dy would bring the rounding back.
            move = D.apply(K.adjoint(direction))
            image = K.forward(move) + H.apply(direction)
            length = (energy / dot(direction, image)).nan_to_num_(0, 0, 0)
            dx, dy, miss = dx + length * move, dy + length * direction, miss - length * image
        # No noise is reported: `Cholesky` has regularised where it had to, and more would stall.
        return Refined(dx, dy, torch.zeros_like(dx), torch.zeros_like(dy))


class DualSchur(_RowSchur):
    """With KDKᵀ formed from KW."""

    def __init__(self, system: System, W: Factor) -> None:
        self.W, self.image = W, _image(system.K, W, system.sigma)
        H, rows = system.H, self.image.mT
        if isinstance(H, Diagonal) and (mixing := _mixing(system, rows.shape[1])):
            floor = _least_pivot(rows) * (H.entries + torch.linalg.vector_norm(rows, dim=-1) ** 2)
            self.cholesky = MixedCholesky(Definite(rows, None, H.entries + floor), mixing)
            self.system = system
        else:
            super().__init__(system, rows @ self.image)

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        s = self.W.reduce(a)
        dy = self.cholesky.solve(r - times(s, self.image))
        return self.W.expand(s + times(dy, self.image.mT)), dy


class GramSchur(_RowSchur):
    """With KDKᵀ given, or else formed from the entries of a sparse K."""

    def __init__(self, system: System, gram: Tensor | None = None) -> None:
        gram = weighted_gram(system.K, system.D, system.sigma) if gram is None else gram
        super().__init__(system, gram)

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        K, D = self.system.K, self.system.D
        dy = self.cholesky.solve(r - K.forward(D.apply(a)))
        return D.apply(a + K.adjoint(dy)), dy


def _mixing(system: System, order: int, is_formed: bool = False) -> Mixing | None:
    """If float32 is worth a try. Where D couples entries, its eigenvalues lie too far apart."""
    if system.mixing is None or not system.mixing.pays(order, is_formed):
        return None
    return system.mixing if all(isinstance(D, Diagonal) for _, D in leaves(system.D)) else None


def _least_pivot(like: Tensor) -> float:
    """Beside its diagonal entry. A smaller one that happens to stay positive would be noise."""
    return torch.finfo(like.dtype).eps ** 0.83


def _units(size: int, like: Tensor) -> Tensor:
    """All unit vectors, as (size, B, size)."""
    identity = torch.eye(size, dtype=like.dtype, device=like.device)
    return identity.unsqueeze(1).expand(size, len(like), size)


def _image(K: Operator, W: Factor, like: Tensor) -> Tensor:
    """(KW)ᵀ, as a new (B, width, m) tensor."""
    if isinstance(W, ScaledColumns):
        if W.is_square:
            return K.to_dense(like).mT * W.roots.unsqueeze(-1)
        return K.columns(W.support, like).mul_(W.roots.unsqueeze(-1))
    if W.support is not None:
        return W.reduce_support(K.columns(W.support, like).permute(2, 0, 1)).permute(1, 2, 0)
    if K.size[0] < W.width:
        return W.reduce(K.adjoint(_units(K.size[0], like))).permute(1, 2, 0)
    return K.forward(W.expand(_units(W.width, like))).transpose(0, 1)


def _congruence(Q: Operator, W: Factor, like: Tensor) -> Tensor:
    """WᵀQW."""
    image = _image(Q, W, like)
    if isinstance(W, ScaledColumns) and W.is_square:
        return image.mul_(W.roots.unsqueeze(1)).mT
    return W.reduce(image.transpose(0, 1)).transpose(0, 1).contiguous()
