"""Making Q symmetric, and refusing one that is indefinite."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core import (
    AutogradNode,
    Frame,
    Shape,
    dot,
    eigvalsh,
    is_transformed,
    norm,
    random_like,
    scatter_sum,
)
from ..operators import Dense, Identity, Operator, Sparse
from ..operators._internal import BoundSparse, Entries

_DENSE_CHECK_LIMIT = 300  # the order up to which any operator is checked as a dense matrix
_LANCZOS_STEPS = 40


def convex_quadratic(given: Operator, shape: Shape, frame: Frame) -> tuple[Operator, Tensor | None]:
    """The symmetric part of Q, bound, and its Cholesky factor if dense and safely definite."""
    n, image = math.prod(shape), given.output_shape(shape)
    if math.prod(image) != n:
        raise ValueError(f"Q must be square, but it maps shape {shape} to shape {image}")
    Q = given.bind(shape, frame)
    if frame.batch_size == 0 or (isinstance(Q, Identity) and n > _DENSE_CHECK_LIMIT):
        return Q, None
    Q = Q if isinstance(Q, Identity) else _symmetric_part(Q, frame)
    (skeleton, tensors), is_small = Q.taken_apart(), Q.is_dense or n <= _DENSE_CHECK_LIMIT
    like = torch.zeros(max(map(len, tensors), default=1), 1, dtype=frame.dtype, device=frame.device)

    def verify(like: Tensor, *tensors: Tensor) -> list[Tensor]:
        Q = skeleton.with_tensors(tensors)
        if is_small and (root := _definite_root(Q.to_dense(like))) is not None:
            return [like, root]
        # Data that was rounded to six or seven digits leaves a singular Q slightly indefinite.
        indefinite = (_fails_cholesky if is_small else _has_negative_ritz)(Q, 2e-6 * n**0.5, like)
        if indefinite.any():
            where = f" (item {int(indefinite.nonzero()[0])} of the batch)" * (len(like) > 1)
            raise ValueError(f"Q must be positive semidefinite, but it is indefinite{where}")
        return [like]

    _, *root = (AutogradNode(verify) if is_transformed() else verify)(
        like, *(t.detach() for t in tensors)
    )
    return Q, root[0] if root else None


def _definite_root(matrix: Tensor) -> Tensor | None:
    root, failed = torch.linalg.cholesky_ex(matrix.mT)
    pivots = root.diagonal(dim1=-2, dim2=-1).square() / matrix.diagonal(dim1=-2, dim2=-1)
    return root if (pivots.amin(-1) - failed).min() > torch.finfo(root.dtype).eps ** 0.6 else None


def _symmetric_part(Q: Operator, frame: Frame) -> Operator:
    if isinstance(Q, Dense):
        return Q.replace(matrix=(Q.matrix + Q.matrix.mT).mul_(0.5))
    if not isinstance(Q, Sparse):
        return _Symmetric(Q)
    return BoundSparse.of(_mirrored(Q.entries(frame.tensor([[0.0]]))), *Q.size)


def _mirrored(own: Entries) -> Entries:
    rows, columns = torch.cat([own.rows, own.columns]), torch.cat([own.columns, own.rows])
    return Entries(rows, columns, own.values.repeat(1, 2) / 2)


def _fails_cholesky(Q: Operator, slack: float, like: Tensor) -> Tensor:
    matrix = Q.to_dense(like).clone()
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    floor = diagonal.amax(-1, keepdim=True).clamp_min(torch.finfo(like.dtype).tiny ** 0.5) * slack
    diagonal += slack * (diagonal + floor)
    return torch.linalg.cholesky_ex(matrix.mT).info > 0


def _has_negative_ritz(Q: Operator, slack: float, like: Tensor) -> Tensor:
    """Lanczos on Q with a unit diagonal. A negative Ritz value proves that Q is indefinite."""
    diagonal = Q.diagonal(like)
    if (own := Q.entries(like)) is not None:
        sums = scatter_sum(own.values.abs(), own.rows[None], Q.size[1])
        if (sums <= (2 + slack) * diagonal).all():  # diagonally dominant
            return torch.zeros_like(like[:, 0], dtype=torch.bool)
    scale = torch.where(diagonal > 0, diagonal, diagonal.amax(-1, keepdim=True))
    scale = torch.where(scale > 0, scale, 1.0).rsqrt()
    vector = random_like(like, Q.size[1])
    vector, previous, beta = vector / norm(vector), torch.zeros_like(vector), like
    alphas, betas = [], []
    for _ in range(_LANCZOS_STEPS):
        image = scale * Q.forward(scale * vector) - beta * previous
        alphas.append(dot(vector, image))
        image = image - alphas[-1] * vector
        betas.append(beta := norm(image))
        previous, vector = vector, image / torch.where(beta > slack, beta, math.inf)
    tridiagonal = torch.cat(alphas, -1).diag_embed() + torch.cat(betas[:-1], -1).diag_embed(-1)
    ritz = eigvalsh(tridiagonal)
    return (ritz[:, 0] < -slack * ritz[:, -1].abs()) | (diagonal < 0).any(-1)


class _Symmetric(Operator):
    """(Q + Qᵀ)/2."""

    def __init__(self, Q: Operator) -> None:
        self.Q, self.shape, self.out_shape = Q, Q.shape, Q.shape

    def output_shape(self, shape: Shape) -> Shape:
        return shape

    def forward(self, x: Tensor) -> Tensor:
        return (self.Q.forward(x) + self.Q.adjoint(x)) / 2

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    @property
    def cost(self) -> float:
        return 2 * self.Q.cost

    def squared(self, like: Tensor) -> Operator:
        return _Symmetric(self.Q.squared(like))

    def entries(self, like: Tensor) -> Entries | None:
        own = self.Q.entries(like)
        return own and _mirrored(own)
