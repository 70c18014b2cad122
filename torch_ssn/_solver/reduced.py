"""A dense quadratic problem in one variable: min ½wᵀHw + ⟨r, w⟩ + φ(w), with a unit diagonal in H.

For a least-squares fit, w is x and φ is p. For a definite Q under linear constraints, x is
eliminated: w is the multiplier, and φ is the support function of the constraints' sides.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import cast

import torch
from torch import Tensor

from .._core import Batched, first_positive, gather, join, padded_nonzero, scatter_sum, times
from .._linalg import Definite, MixedCholesky, Mixing, column_gram, substitute
from ..atoms import Atom, Kink
from ..atoms._internal import Zero, with_walls
from ..operators._internal import sharded_part
from .model import Iterate, Model
from .scaling import column_steps

_WIDE, _NARROW = 1.6, 48  # columns per row, and in all, from which two thin products beat H
_LARGEST_SHARED = 1 << 20  # entries of H; picking from a larger one waits for memory
_GRAM_BLOCK = 256  # columns, from which on it pays to skip the blocks below the diagonal


def is_primal(model: Model) -> bool:
    if sharded_part(model.K) is not None and model.K.size[0] < model.K.size[1]:
        return False  # the wide form holds the columns
    return model.g.quadratic and (model.K.is_dense or (model.K.cost == 0 and model.Q_root is None))


def is_dual(model: Model) -> bool:
    if model.Q_root is None or not (isinstance(model.p, Zero) or model.p.as_box()):
        return False
    return model.K.cost == 0 or model.g.as_box() is not None


def slopes_of(p: Atom, like: Tensor) -> Kink | None:
    """p as a kink at 0, which an orthant and a free variable are too."""
    if not p.indicator:
        return p.as_kink()
    flat, box = Kink(*[like.new_zeros(1, 1)] * 2), p.as_box()
    return flat if isinstance(p, Zero) else box and with_walls(flat, *box)


def sides_of(model: Model) -> tuple[Tensor, Tensor]:
    """The lower and upper sides of the rows, followed by any bounds."""
    (m, n), rows, bounds = model.K.size, model.g.as_box(), model.p.as_box()
    if rows and bounds:
        return join([rows[0], bounds[0]], (m, n)), join([rows[1], bounds[1]], (m, n))
    if rows or bounds:
        return cast(tuple[Tensor, Tensor], rows or bounds)
    infinity = cast(Tensor, model.Q_root).new_full((1, 1), math.inf)
    return -infinity, infinity


def reduced_form(model: Model, like: Tensor) -> Reduced:
    return model.cached("reduced", lambda: (Dual if is_dual(model) else Primal)(model, like))


class Reduced(Batched, ABC):
    """φ is Σ max(left wᵢ, right wᵢ) + ½ ridge wᵢ², or else `atom` at scale · w."""

    scale: Tensor
    left: Tensor | None = None
    right: Tensor | None = None
    ridge: Tensor | None = None
    has_walls = False  # whether a slope may be infinite
    atom: Atom | None = None
    gram: Tensor | None = None  # H
    linear: Tensor | None = None  # r, less what `target` accounts for
    # If `is_wide`, the quadratic is ½‖columnsᵀw − target‖² + ⟨linear, w⟩.
    is_wide = False
    columns: Tensor
    target: Tensor

    @abstractmethod
    def variable(self, model: Model, at: Iterate) -> Tensor: ...

    @abstractmethod
    def point(self, model: Model, w: Tensor) -> Iterate: ...

    def state_at(self, model: Model, at: Iterate) -> tuple[Tensor, Tensor]:
        """w, and the force on it."""

        def compute() -> tuple[Tensor, Tensor]:
            w = self.variable(model, at).nan_to_num_(0.0, 0.0, 0.0)
            if self.has_walls:
                w.mul_(
                    torch.where(w > 0, cast(Tensor, self.right), cast(Tensor, self.left)).isfinite()
                )
            return w, self.force(w)

        return at.cached("state", compute)

    def for_backward(self) -> Reduced:
        """Without what only the steps need."""
        return self.replace(gram=None, linear=None, target=None, left=None, right=None)

    def force(self, w: Tensor) -> Tensor:
        """Minus the gradient of the smooth part."""
        if self.is_wide:
            force = times(self.target - times(w, self.columns), self.columns.mT)
            force = force if self.linear is None else force.sub_(self.linear)
        else:
            force = times(w, cast(Tensor, self.gram)).add_(cast(Tensor, self.linear)).neg_()
        return force if self.ridge is None else force.addcmul_(self.ridge, w, value=-1)

    def some_columns(self, index: Tensor | None) -> Tensor:
        if index is None:
            return self.columns
        columns = self.columns.expand(len(index), -1, -1)
        return columns.gather(1, index.unsqueeze(-1).expand(-1, -1, columns.shape[-1]))

    def block(self, index: Tensor | None) -> Tensor:
        """Each item's rows and columns `index` of H; all of them for None."""
        if self.gram is None:
            return _gram(self.some_columns(index))
        if index is None:
            return self.gram
        places = torch.add(index.unsqueeze(1), index.unsqueeze(2), alpha=self.gram.shape[-1])
        return self.gram.flatten(1).unsqueeze(1).expand(*index.shape, -1).gather(-1, places)


class Primal(Reduced):
    def __init__(self, model: Model, like: Tensor) -> None:
        (m, n), weights = model.K.size, cast(Tensor, model.g.curvature()).sqrt()
        target = model.g.gradient(like.new_zeros(len(like), m)).div_(-weights).nan_to_num_(0.0)
        # One weight for all the rows only rescales w, so a shared matrix stays shared.
        rows = None
        if weights.shape[-1] > 1 or model.Q is not None:
            rows, weights = weights, torch.ones_like(weights[:1, :1])
        self.is_wide = model.Q is None and n > max(_WIDE * m, _NARROW)
        if self.is_wide:
            columns = _weighted_columns(model, rows, like)
            unit = column_steps(model.p, columns.square().sum(-1)).sqrt_()
            self.scale, self.target = unit / first_positive(weights), target
            self.linear = None if model.c is None else self.scale * model.c
            self.columns = columns * unit.unsqueeze(-1)
            if len(columns) == 1 and n**2 <= min(len(like) * m**2 / 4, _LARGEST_SHARED):
                self.gram = _gram(self.columns)  # for the items to pick their faces from
        else:  # scaling the Gram matrix spares a copy of a tall one
            gram, pull = _normal_equations(model, rows, target, like)
            gram = gram if model.Q is None else gram + model.Q.to_dense(like)
            unit = column_steps(model.p, gram.diagonal(dim1=-2, dim2=-1)).sqrt_()
            self.scale, self.linear = unit / first_positive(weights), pull.mul_(-unit)
            self.gram = gram.mul_(unit.unsqueeze(1)).mul_(unit.unsqueeze(2))
            if model.c is not None:
                self.linear = torch.addcmul(self.linear, self.scale, model.c)
        self.scale = self.scale.expand(-1, n)
        if (kink := slopes_of(model.p, like)) is None:
            self.atom = model.p
        else:
            self.has_walls = not model.p.finite
            self.left, self.right = kink.left * self.scale, kink.right * self.scale
            self.ridge = None if kink.ridge is None else kink.ridge * self.scale.square()

    def variable(self, model: Model, at: Iterate) -> Tensor:
        return at.x / self.scale

    def for_backward(self) -> Reduced:
        return super().for_backward().replace(columns=None)

    def point(self, model: Model, w: Tensor) -> Iterate:
        x = self.scale * w
        z = model.K.forward(x)
        return Iterate(x, -model.g.gradient(z), z)


class Dual(Reduced):
    """With Q = LLᵀ and the rows A, the columns are those of L⁻¹Aᵀ, and Lᵀx = target − L⁻¹Aᵀν."""

    def __init__(self, model: Model, like: Tensor) -> None:
        self.root, n = cast(Tensor, model.Q_root), model.K.size[1]
        self.row_count = model.K.size[0] if model.K.cost else 0
        rows = [model.K.to_dense(like)] if self.row_count else []
        if not (rows and isinstance(model.p, Zero)):
            identity = torch.eye(n, dtype=like.dtype, device=like.device)
            rows.append(identity.expand(len(rows[0]) if rows else 1, n, n))
        columns = self.halved(rows[0] if len(rows) == 1 else torch.cat(rows, 1))
        self.is_wide, self.has_walls = columns.shape[1] > max(_WIDE * n, _NARROW), True
        self.scale = torch.linalg.vector_norm(columns, dim=-1).reciprocal_().nan_to_num_(posinf=1.0)
        self.columns = columns.mul_(self.scale.unsqueeze(-1))
        self.left, self.right = (side * self.scale for side in sides_of(model))
        cost = like.new_zeros(1, n) if model.c is None else model.c.neg()
        self.target = self.halved(cost.expand(len(like), n))
        if not self.is_wide:
            self.gram, self.linear = _gram(columns), times(self.target, columns.mT).neg_()

    def halved(self, v: Tensor, transposed: bool = False) -> Tensor:
        """L⁻¹v, or L⁻ᵀv, for vectors (B, n) or rows (B or 1, k, n)."""
        root = self.root.mT if transposed else self.root
        if root.shape[0] == 1:
            solved = torch.linalg.solve_triangular(root[0], v.flatten(0, -2).T, upper=transposed)
            return solved.T.reshape(v.shape)
        columns = v.mT if v.ndim == 3 else v.unsqueeze(-1)
        solved = torch.linalg.solve_triangular(root, columns, upper=transposed)
        return solved.mT if v.ndim == 3 else solved.squeeze(-1)

    def variable(self, model: Model, at: Iterate) -> Tensor:
        nu = at.y.neg() if self.row_count else at.y[:, :0]
        if self.scale.shape[-1] > self.row_count:
            lower, upper = model.p.as_box() or (-math.inf, math.inf)
            pull = model.pull(at.y, at.x)
            is_held = torch.where(pull > 0, at.x >= upper, at.x <= lower)
            nu = torch.cat([nu, pull * is_held], -1)
        return nu / self.scale

    def point(self, model: Model, w: Tensor) -> Iterate:
        x, m = self.halved(self.target - times(w, self.columns), transposed=True), self.row_count
        if (bounds := model.p.as_box()) is not None:
            nu = w[:, m:]
            x = torch.where(nu > 0, bounds[1], torch.where(nu < 0, bounds[0], x.clamp(*bounds)))
        y = (w * self.scale)[:, :m].neg_() if m else torch.zeros_like(w[:, :1])
        return Iterate(x, y, model.K.forward(x))


def _weighted_columns(model: Model, rows: Tensor | None, like: Tensor) -> Tensor:
    columns = model.K.to_dense(like).mT
    return columns if rows is None else columns * rows.unsqueeze(1)


def _normal_equations(
    model: Model, rows: Tensor | None, target: Tensor, like: Tensor
) -> tuple[Tensor, Tensor]:
    """MᵀM and Mᵀtarget, for M = diag(rows) K."""
    if sharded_part(model.K) is None:
        columns = _weighted_columns(model, rows, like)
        return _gram(columns), times(target, columns.mT)
    rows = like.new_ones(1, 1) if rows is None else rows
    return column_gram(model.K, rows.square()), model.K.adjoint(rows * target)


def _gram(columns: Tensor) -> Tensor:
    size = columns.shape[1]
    if size < _GRAM_BLOCK:
        return columns @ columns.mT
    first, second = columns.tensor_split(2, 1)
    across = first @ second.mT
    rows = torch.cat([_gram(first), across], 2), torch.cat([across.mT, _gram(second)], 2)
    return torch.cat(rows, 1)


class Face:
    """H + δ on each item's active entries, factored. `items` are its places in a batch."""

    index: Tensor | None
    items: Tensor | None = None
    is_stale: Tensor | None = None  # (B, 1): the items whose solution lies on another face
    mixed: MixedCholesky | None = None  # in place of `matrix` and `lower`

    def __init__(self, reduced: Reduced, active: Tensor, width: int, mixing: Mixing | None) -> None:
        self.reduced, self.size, self.w = reduced, active.shape[-1], active
        self.index, mask = (
            (None, active) if 4 * width + 24 > 3 * self.size else padded_nonzero(active, width)
        )
        self.mask = mask = mask.to(reduced.scale.dtype)
        self.delta = torch.finfo(mask.dtype).eps ** 0.77
        extra = (1 + self.delta) - mask
        extra = extra if reduced.ridge is None else extra + self.of(reduced.ridge)
        is_formed = reduced.gram is not None
        mixing = mixing if mixing and mixing.pays(mask.shape[-1], is_formed) else None
        if mixing and not is_formed:
            rows = reduced.some_columns(self.index) * mask.unsqueeze(2)
            self.mixed = MixedCholesky(Definite(rows, None, extra), mixing)
            return
        self.matrix = (reduced.block(self.index) * mask.unsqueeze(1)).mul_(mask.unsqueeze(2))
        if mixing:
            self.mixed = MixedCholesky(Definite(None, self.matrix, extra), mixing)
        else:
            self.matrix.diagonal(dim1=-2, dim2=-1).add_(extra)
            self.lower = torch.linalg.cholesky_ex(self.matrix.mT).L

    def of(self, v: Tensor) -> Tensor:
        """The active entries."""
        return self.mask * (v if self.index is None else gather(v, self.index))

    def spread(self, v: Tensor) -> Tensor:
        return v if self.index is None else scatter_sum(v, self.index, self.size)

    def apply(self, v: Tensor) -> Tensor:
        """The matrix times each item's row vectors, (B, r, width)."""
        return torch.bmm(v, self.matrix) if self.mixed is None else self.mixed.matrix.apply(v)

    def solve(self, rhs: Tensor) -> Tensor:
        return substitute(self.lower, rhs) if self.mixed is None else self.mixed.solve(rhs)

    def for_backward(self) -> Face:
        self.reduced = self.reduced.for_backward()
        vars(self).pop("matrix", None)
        return self

    @property
    def entries(self) -> int:
        own = self.lower.numel() if self.mixed is None else self.mixed.entries
        return own + (self.reduced.columns.numel() if isinstance(self.reduced, Dual) else 0)

    def within(self, items: Tensor | None) -> Face:
        """Place it in a larger batch, of which its own is the part `items`."""
        if items is not None:
            self.items = items if self.items is None else items[self.items]
        return self

    def mark_stale(self, among_all: Tensor) -> None:
        own = among_all if self.items is None else among_all[self.items]
        self.is_stale = own if self.is_stale is None else own | self.is_stale
