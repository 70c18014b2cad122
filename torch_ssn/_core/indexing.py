"""Gathers, products and reductions along the last axis, with arguments that broadcast."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .devices import traits


def gather(values: Tensor, index: Tensor) -> Tensor:
    """values[..., b, index[b, j]] for `index` of shape (B, k) or (1, k)."""
    if values.shape[:-1] == index.shape[:-1]:
        return values.gather(-1, index)
    lead = (*values.shape[:-2], max(values.shape[-2], index.shape[0]))
    return values.expand(*lead, -1).gather(-1, index.expand(*lead, -1))


def scatter_sum(values: Tensor, index: Tensor, size: int) -> Tensor:
    """The adjoint of `gather`: entry i sums the values whose index is i."""
    if size == 1:
        return values.sum(-1, keepdim=True)
    if values.shape == index.shape:
        return values.new_zeros(*index.shape[:-1], size).scatter_add(-1, index, values)
    lead = (*values.shape[:-2], max(values.shape[-2], index.shape[0]))
    total = values.new_zeros(*lead, size)
    return total.scatter_add(-1, index.expand(*lead, -1), values.expand(*lead, -1))


def running_max(values: Tensor) -> Tensor:
    """Entry i is the largest of the entries up to i. Without `cummax`, it takes log₂ n passes."""
    if traits(values.device).has_cummax:
        return values.cummax(-1).values
    width = 1  # each entry is the largest in a window of this many
    while width < values.shape[-1]:
        wider = torch.maximum(values[..., width:], values[..., :-width])
        values = torch.cat([values[..., :width], wider], -1)
        width *= 2
    return values


def padded_nonzero(mask: Tensor, width: int | None = None) -> tuple[Tensor, Tensor]:
    """Where each row of `mask` holds, padded to the longest row, and which slots are real."""
    position = mask.cumsum(-1)
    counts = position[:, -1:]
    width = max(int(counts.max()) if width is None else width, 1)
    slots = torch.arange(1, width + 1, device=mask.device)
    index = torch.searchsorted(position, slots.expand(len(mask), -1).contiguous())
    return index.clamp_max_(mask.shape[-1] - 1), slots <= counts


def partition(mask: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The items where `mask`, (B, 1), holds, and the others. Knowing `count` saves a host sync."""
    order = mask.squeeze(-1).argsort(descending=True, stable=True)
    return order[:count], order[count:]


def split(values: Tensor, sizes: tuple[int, ...]) -> tuple[Tensor, ...]:
    """Cut the last axis into blocks. A single column stands for all of them."""
    if values.shape[-1] == 1:
        return (values,) * len(sizes)
    return values.split_with_sizes(sizes, -1)


def join(blocks: list[Tensor], sizes: tuple[int, ...]) -> Tensor:
    """The inverse of `split`, for blocks that only broadcast to their size and to each other."""
    lead = max((block.shape[:-1] for block in blocks), key=lambda shape: shape.numel())
    return torch.cat([block.expand(*lead, size) for block, size in zip(blocks, sizes)], -1)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Inner products along the last axis, which is kept."""
    return (a * b).sum(-1, keepdim=True)


def norm(v: Tensor) -> Tensor:
    return torch.linalg.vector_norm(v, dim=-1, keepdim=True)


def largest(v: Tensor) -> Tensor:
    return v.abs().amax(-1, keepdim=True)


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """`values`, (B, 1), shaped to broadcast with `like`, (B, ...)."""
    return values if like.ndim == 2 else values.reshape(-1, *[1] * (like.ndim - 1))


def times(v: Tensor, matrix: Tensor) -> Tensor:
    """Row vectors (..., B, k) times matrices (B or 1, k, l)."""
    if matrix.shape[0] == 1:
        return v @ matrix.squeeze(0)
    if v.ndim == 2:
        return (v.unsqueeze(-2) @ matrix).squeeze(-2)
    return torch.einsum("...bk,bkl->...bl", v, matrix)


def random_like(like: Tensor, size: int) -> Tensor:
    """The same normal vector for every item and every call; the global generator is not touched."""
    generator = torch.Generator().manual_seed(0)
    vector = torch.randn(1, size, generator=generator, dtype=like.dtype, device="cpu")
    return vector.to(like.device).expand(len(like), -1)


def take(parameter: Tensor, index: Tensor) -> Tensor:
    """Some entries of a bound entrywise parameter."""
    return parameter if parameter.shape[-1] == 1 else parameter.index_select(-1, index)


def clip(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Like `clamp`, but an entry at a bound sends all its gradient to that bound."""
    if not torch.is_grad_enabled():
        return x.clamp(lower, upper)
    # Where the bounds meet, the side that x comes from is the one that binds.
    return torch.where(x <= lower, lower, torch.where(x >= upper, upper, x))


def nonzero(denominator: Tensor) -> Tensor:
    """`denominator` with 1 in place of 0."""
    return denominator.masked_fill(denominator == 0, 1.0)


def safe_sqrt(squares: Tensor) -> Tensor:
    """The square root, with all its derivatives 0 at 0."""
    if not squares.requires_grad:
        return squares.sqrt()
    zero = squares == 0
    return squares.masked_fill(zero, 1.0).sqrt().masked_fill(zero, 0.0)


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """Of each row, counting from 1.

    Off the host it sorts: CUDA's `kthvalue`, `median` and `nanmedian` along an axis refuse to run
    under `torch.use_deterministic_algorithms`, and MPS long had none.
    """
    if traits(values.device).is_host:
        return values.kthvalue(k, keepdim=True).values
    return values.sort(-1).values[..., k - 1 : k]


def median(values: Tensor) -> Tensor:
    """The lower one of each row."""
    return kth_smallest(values, (values.shape[-1] + 1) // 2)


def typical(sizes: Tensor) -> Tensor:
    """The lower median of each row's positive, finite entries; NaN if there are none."""
    sizes = torch.where((sizes > 0) & (sizes < math.inf), sizes, math.nan)
    if traits(sizes.device).is_host:
        return sizes.nanmedian(-1, keepdim=True).values
    middle = ((~sizes.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    return sizes.sort(-1).values.gather(-1, middle)


def first_positive(first: Tensor, *others: Tensor) -> Tensor:
    """Entry by entry; 1 where none is."""
    return torch.where(first > 0, first, first_positive(*others) if others else 1.0)


def geometric_mean(values: Tensor) -> Tensor:
    return values.log().mean().exp()


def largest_eigenvalue(symmetric: Callable[[Tensor], Tensor], like: Tensor, steps: int) -> Tensor:
    """Of a semidefinite map, by power iteration; 1 if the map is zero."""
    vector = random_like(like, like.shape[-1])
    for _ in range(steps):
        vector = symmetric(vector / norm(vector))
    return first_positive(1.02 * norm(vector))


def centre(matrix: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Without the means of its columns, and those. The rows have weights `share`, of sum 1."""
    # Measuring from a row that counts makes a constant column exactly zero.
    is_heaviest = share == share.amax(-1, keepdim=True)
    first = (is_heaviest & (is_heaviest.cumsum(-1) == 1)).to(share.dtype).unsqueeze(-2) @ matrix
    offsets = matrix - first
    mean = share.unsqueeze(-2) @ offsets
    return offsets - mean, (first + mean).squeeze(-2)
