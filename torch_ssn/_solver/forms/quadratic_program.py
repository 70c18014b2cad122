"""Quadratic programs, and the reduced form of a definite one, in which w is the multiplier."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import join, times
from ...atoms import Atom
from ...atoms._internal import BlockSum, Shifted, Zero
from ...operators import Operator
from ..model import Iterate, Model
from .base import Form, present
from .reduced import Reduced, gram_of, is_wide


class QuadraticProgram(Form):
    """min ⟨c, x⟩ + ½⟨x, Qx⟩ with sides on Kx and bounds on x. Q may be singular."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.Q: Operator = present(model.Q)
        self.row_count = model.K.size[0] if model.K.cost else 0

    @staticmethod
    def matches(model: Model) -> bool:
        if model.Q is None or not (isinstance(model.p, Zero) or _is_box(model.p)):
            return False
        return model.K.cost == 0 or _is_box(model.g)

    def sides(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper sides of the rows, followed by any bounds."""
        rows = self.model.g.as_box()
        bounds = self.model.p.as_box()
        if rows and bounds:
            sizes = self.model.K.size
            return join([rows[0], bounds[0]], sizes), join([rows[1], bounds[1]], sizes)
        if box := rows or bounds:
            return box
        infinity = like.new_full((1, 1), math.inf)
        return -infinity, infinity


class DefiniteQP(QuadraticProgram):
    """One whose Q = LLᵀ is small and definite. L is `root`."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.root: Tensor = present(model.Q_root)

    @staticmethod
    def matches(model: Model) -> bool:
        return model.Q_root is not None and QuadraticProgram.matches(model)


def _is_box(atom: Atom) -> bool:
    """Whether it has an `as_box`, without shifting or joining the sides."""
    if isinstance(atom, BlockSum):
        return all(map(_is_box, atom.parts))
    return _is_box(atom.atom) if isinstance(atom, Shifted) else atom.as_box() is not None


class Dual(Reduced):
    """With Q = LLᵀ and the rows A, the columns are those of L⁻¹Aᵀ, and Lᵀx = target − L⁻¹Aᵀν."""

    def __init__(self, program: DefiniteQP, like: Tensor) -> None:
        model = program.model
        n = model.K.size[1]
        self.root = program.root
        self.row_count = program.row_count
        rows = [model.K.to_dense(like)] if self.row_count else []
        if not (rows and isinstance(model.p, Zero)):
            identity = torch.eye(n, dtype=like.dtype, device=like.device)
            rows.append(identity.expand(len(rows[0]) if rows else 1, n, n))
        columns = self.halved(rows[0] if len(rows) == 1 else torch.cat(rows, 1))
        self.is_wide = is_wide(n, columns.shape[1])
        self.has_sign_constraints = True
        self.scale = torch.linalg.vector_norm(columns, dim=-1).reciprocal_().nan_to_num_(posinf=1.0)
        self.columns = columns.mul_(self.scale.unsqueeze(-1))
        self.left, self.right = (side * self.scale for side in program.sides(like))
        cost = like.new_zeros(1, n) if model.c is None else model.c.neg()
        self.target = self.halved(cost.expand(len(like), n))
        if not self.is_wide:
            self.gram = gram_of(columns)
            self.linear = times(self.target, columns.mT).neg_()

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
            subgradient = model.pull(at.y, at.x)
            is_held = torch.where(subgradient > 0, at.x >= upper, at.x <= lower)
            nu = torch.cat([nu, subgradient * is_held], -1)
        return nu / self.scale

    def point(self, model: Model, w: Tensor) -> Iterate:
        m = self.row_count
        x = self.halved(self.target - times(w, self.columns), transposed=True)
        if (bounds := model.p.as_box()) is not None:
            nu = w[:, m:]
            x = torch.where(nu > 0, bounds[1], torch.where(nu < 0, bounds[0], x.clamp(*bounds)))
        y = (w * self.scale)[:, :m].neg_() if m else torch.zeros_like(w[:, :1])
        return Iterate(x, y, model.K.forward(x))
