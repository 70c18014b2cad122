"""The one form that the solver sees: min p(x) + g(Kx) + ⟨c, x⟩ + ½⟨x, Qx⟩ over flat vectors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._core import Batched, Shape, dot, split, take
from .._linalg import Mixing
from ..atoms import Atom, SquaredL2
from ..atoms._internal import parts_of
from ..operators import Operator
from ..operators._internal import Grid, RowRange


@dataclass(eq=False)
class Model(Batched):
    p: Atom
    g: Atom
    K: Operator
    c: Tensor | None
    Q: Operator | None
    linear_solver: str = "auto"
    smoothing: float = 0.0  # the weight of the barriers in p and g
    Q_root: Tensor | None = None  # the Cholesky factor of a small, definite Q; a constant
    mixing: Mixing | None = None  # if float32 may do the bulk of a float64 solve

    @staticmethod
    def of_quadratic(p: Atom, Q: Operator, c: Tensor) -> Model:
        """min p(x) + ⟨c, x⟩ + ½⟨x, Qx⟩, with the row of zeros that every model has."""
        g = SquaredL2().replace(shape=(1,), lam=c.new_ones(1, 1))
        return Model(p, g, Grid.of({}, (1,), (c.shape[-1],)), c, Q)

    def select(self, items: Tensor) -> Model:
        """What has been derived from the data and kept goes along."""
        part = super().select(items)
        for key, value in vars(self).get("_cache", {}).items():
            if isinstance(value, Batched):
                part.cached(key, partial(value.select, items))
        return part

    def objective(
        self, x: Tensor, z: Tensor, image: Tensor | None = None, bend: Tensor | None = None
    ) -> Tensor:
        """The value at x, (B, 1). Smooth terms take Kx, and the others z.

        `image` and `bend` are Kx and Qx, if they are known.
        """
        parts, sizes = parts_of(self.g)
        total = self.p.value(x)
        for k, (part, own) in enumerate(zip(parts, split(z, sizes))):
            if part.curvature() is not None:
                image = self.K.forward(x) if image is None else image
                own = split(image, sizes)[k]
            if not part.indicator:
                total = total + part.value(own)
        total = total.unsqueeze(-1)
        if self.Q is None:
            return total if self.c is None else total + dot(self.c, x)
        bend = self.Q.forward(x) if bend is None else bend
        return total + dot(x, bend / 2 if self.c is None else self.c.add(bend, alpha=0.5))

    def pull(self, y: Tensor, v: Tensor | None) -> Tensor:
        """Kᵀy − Qv − c, which is a subgradient of p at the solution."""
        pull = self.K.adjoint(y)
        if self.Q is not None and v is not None:
            pull = pull - self.Q.forward(v)
        return pull if self.c is None else pull - self.c

    def fit_at(self, x: Tensor) -> Iterate:
        """The point that x determines where g is smooth."""
        z = self.K.forward(x)
        return Iterate(x, -self.g.gradient(z), z)

    def zeros(self, like: Tensor) -> Iterate:
        m, n = self.K.size
        rows = like.new_zeros(len(like), m)
        return Iterate(like.new_zeros(len(like), n), rows, rows)

    def restricted(self, index: Tensor) -> Model | None:
        """On the columns `index`, the other entries being 0. It needs Q to be absent."""
        p, K = self.p.restrict(index), self.K.restrict(index)
        if p is None or K is None:
            return None
        return self.replace(p=p, K=K, c=None if self.c is None else take(self.c, index))


@dataclass(eq=False)
class Iterate(Batched):
    """A primal-dual estimate: z stands for Kx, and −y is a subgradient of g at z."""

    x: Tensor
    y: Tensor
    z: Tensor

    def where(self, condition: Tensor, other: Iterate) -> Iterate:
        """Written out, because every step calls it."""
        pairs = (self.x, other.x), (self.y, other.y), (self.z, other.z)
        return Iterate(*(torch.where(condition, mine, theirs) for mine, theirs in pairs))


@dataclass(eq=False)
class Task(Batched):
    """A batch of problems, and where to begin."""

    like: Tensor  # (B, 1) zeros
    model: Model
    start: Iterate | None = None

    def origin(self) -> Iterate:
        return self.start or self.model.zeros(self.like)


def row_operators(model: Model) -> list[Operator]:
    """K's rows, one for each part of g."""
    sizes = parts_of(model.g)[1]
    if len(sizes) == 1:
        return [model.K]
    if isinstance(model.K, Grid) and model.K.heights == sizes:
        return [model.K.row(index) for index in range(len(sizes))]
    return [RowRange(model.K, sum(sizes[:index]), size) for index, size in enumerate(sizes)]


def image_shape(model: Model, like: Tensor) -> Shape:
    """(H, W) if some row of K resembles a convolution, and () otherwise."""
    if model.Q is not None:
        return ()
    found = (op.shape[-2:] for op in row_operators(model) if op.symbol(like) is not None)
    return next(found, ())
