"""A QP's objective as one dense Q, the form in which the solver sees that it is definite."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ._maps import Inputs, Matrix, Rows, Vector
from ._penalties import Sum
from ._table import Table
from ._void import NEGLIGIBLE

_FEW_ENTRIES = 1 << 18  # in the rows that make up Q; beyond it, sparse ones are better left sparse


class DenseQuadratic:
    """½xᵀQx + Σ wᵢ(Ex − e)ᵢ², and a multiple of ‖Ax − b‖² for the equalities Ax = b.

    The last part changes neither the solution nor its multipliers. It gives curvature to variables
    that equalities define, as the DPP rules often make people write them.
    """

    def __init__(
        self,
        Q: Table | None,
        squares: Sum | None,
        equal: Table | None,
        width: int,
        sizes: Sequence[int],
    ) -> None:
        self.Q = Q and Matrix(Q, width, sizes, is_dense=True)
        self.squares = squares and (
            Rows(squares.arguments, width, sizes, is_dense=True),
            Vector(squares.weights, sizes),
        )
        self.equal = equal and Rows(equal, width, sizes, is_dense=True)

    @staticmethod
    def of(
        Q: Table | None, sums: Sequence[Sum], equal: Table, width: int, sizes: Sequence[int]
    ) -> DenseQuadratic | None:
        """None if the pattern rules out a definite Q, or if that is large and sparse."""
        parts = [own.matrix for own in (Q, *(own.arguments for own in sums)) if own is not None]
        if not parts:
            return None
        pattern = Table.stacked(parts)
        is_singular = pattern.structural_rank(width) < width
        if is_singular:
            pattern = Table.stacked([pattern, equal.matrix])
        is_sparse = pattern.height * width > max(_FEW_ENTRIES, 4 * len(pattern.rows))
        if is_sparse or is_singular and pattern.structural_rank(width) < width:
            return None
        return DenseQuadratic(
            Q, sums[0] if sums else None, equal if is_singular else None, width, sizes
        )

    def __call__(self, inputs: Inputs, c: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Q, and `c` with the squares' linear part."""
        Q, squares = self._parts(inputs)
        for E, e, weights in squares:
            pull = ((2 * weights * e).unsqueeze(-2) @ E).squeeze(-2)
            c = -pull if c is None else c - pull
        return Q, c

    def constant(self, inputs: Inputs) -> Tensor | float:
        return sum((weights * e.square()).sum(-1) for _, e, weights in self._parts(inputs)[1])

    def _parts(self, inputs: Inputs) -> tuple[Tensor, list[tuple[Tensor, Tensor, Tensor]]]:
        """The whole Q, and (E, e, w) of each sum of squares in it."""
        Q, squares = self.Q.dense(inputs) if self.Q else None, []

        def add(E: Tensor, e: Tensor, weights: Tensor) -> Tensor:
            squares.append((E, e, weights))
            gram = E.mT @ ((2 * weights).unsqueeze(-1) * E)
            return gram if Q is None else Q + gram

        if self.squares:
            rows, weights = self.squares
            Q = add(rows.matrix.dense(inputs), rows.shift(inputs), weights(inputs))
        assert Q is not None
        if self.equal:
            A = self.equal.matrix.dense(inputs)
            Q = add(A, self.equal.shift(inputs), _matching_weights(Q.detach(), A.detach()))
        return Q, squares


def _matching_weights(Q: Tensor, A: Tensor) -> Tensor:
    """Weights under which a row adds no more to Q's diagonal than it has, or has on average.

    A row that may be void gets none.
    """
    diagonal = Q.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    room = torch.where(diagonal > 0, diagonal, diagonal.mean(-1, keepdim=True))
    squares = A.square()
    weights = (0.5 / (squares / room).amax(-1)).nan_to_num(0.0, 0.0, 0.0)
    return weights * (squares.amax(-1) > NEGLIGIBLE**2)
