"""Anderson's acceleration of a fixed-point iteration, item by item."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import Batched, dot

_MEMORY = 4
_RIDGE = 1e-4
_SETBACK = 2.0  # growth of the squared residual, at which an extrapolation is withdrawn


class Anderson(Batched):
    def __init__(self, like: Tensor, size: int) -> None:
        self.images = like.new_zeros(len(like), _MEMORY, size)
        self.residuals = torch.zeros_like(self.images)
        self.gram = like.new_zeros(len(like), _MEMORY, _MEMORY)
        self.known = torch.zeros_like(self.gram[:, 0], dtype=torch.bool)
        self.slot = 0

    def forget(self, items: Tensor) -> None:
        """For the `items`, (B, 1), whose map has changed."""
        self.known &= ~items

    def mix(self, image: Tensor, residual: Tensor) -> Tensor:
        """The combination of the last images whose residuals, so combined, are the least."""
        last, slot = self.slot, (self.slot + 1) % _MEMORY
        self.slot, self.images[:, slot], self.residuals[:, slot] = slot, image, residual
        products = (residual.unsqueeze(1) @ self.residuals.mT).squeeze(1)
        self.gram[:, slot], self.gram[:, :, slot] = products, products
        squares = self.gram.diagonal(dim1=-2, dim2=-1)
        failed = self.known[:, last, None] & (
            squares[:, slot, None] > _SETBACK * squares[:, last, None]
        )
        self.known[:, slot] = True

        # Scaled to a unit diagonal, with the identity in the places that are not known.
        scale = torch.where(self.known & (squares > 0), squares.rsqrt(), 0.0)
        matrix = (self.gram * scale.unsqueeze(-1) * scale.unsqueeze(-2)).nan_to_num(0.0, 0.0, 0.0)
        matrix.diagonal(dim1=-2, dim2=-1).fill_(1 + _RIDGE)
        scale = scale / scale.amax(-1, keepdim=True)
        solved = torch.linalg.solve_ex(matrix, scale.unsqueeze(-1)).result.squeeze(-1)
        shares = scale * solved / dot(scale, solved)
        units = torch.eye(_MEMORY, dtype=image.dtype, device=image.device)
        shares = torch.where(shares.isfinite().all(-1, keepdim=True), shares, units[slot])
        shares = torch.where(failed, units[last], shares)
        self.forget(failed)
        return (shares.unsqueeze(1) @ self.images).squeeze(1)
