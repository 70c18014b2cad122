"""Eigenvalue, singular value and QR decompositions, each where its device does it best."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .devices import traits

# Above the first order, cuSOLVER is called once per matrix, for a millisecond or more each time.
# Up to the second, LAPACK needs less than that, transfers included.
_LARGEST_BATCHED, _LARGEST_FOR_HOST = 32, 128
# cuSOLVER's batched eigh refuses a batch whose workspace it cannot count in 32 bits. That is
# reported from about 31,000 matrices on, and large matrices reach it sooner.
_MOST_MATRICES, _MOST_ENTRIES = 1 << 14, 1 << 26
_EIGH_LOOPS = torch.__version__ < "2.12"  # a TorchVersion, which compares by number


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, ascending, and the eigenvectors."""
    return _decompose(torch.linalg.eigh, matrices, loops=_EIGH_LOOPS, widen=True)


def eigvalsh(matrices: Tensor) -> Tensor:
    return _decompose(torch.linalg.eigvalsh, matrices, loops=_EIGH_LOOPS, widen=True)


def svd(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin U, σ and Vᴴ."""
    return _decompose(lambda m: torch.linalg.svd(m, full_matrices=False), matrices, loops=True)


def svdvals(matrices: Tensor) -> Tensor:
    return _decompose(torch.linalg.svdvals, matrices, loops=True)


def orthonormal_basis(columns: Tensor) -> Tensor:
    """The Q of a thin QR decomposition."""
    return _decompose(lambda m: torch.linalg.qr(m).Q, columns)


def _decompose(
    routine: Callable[[Tensor], Any], matrices: Tensor, loops: bool = False, widen: bool = False
) -> Any:
    """`routine(matrices)`, with results of their device and precision.

    On a GPU, a routine that `loops` takes larger matrices one by one, and one to `widen` may return
    wrong vectors for a complex64 batch, without an error.
    """
    own = traits(matrices.device)
    if own.is_host:
        return routine(matrices)
    is_slow = loops and _LARGEST_BATCHED < max(matrices.shape[-2:]) <= _LARGEST_FOR_HOST
    if is_slow or not own.has_decompositions:
        results = routine(matrices.cpu())
    elif widen and matrices.dtype == torch.complex64:
        results = _in_chunks(routine, matrices.to(torch.complex128))
    else:
        return _in_chunks(routine, matrices)

    def back(result: Tensor) -> Tensor:
        return result.to(matrices if result.is_complex() else matrices.real)

    return back(results) if isinstance(results, Tensor) else tuple(map(back, results))


def _in_chunks(routine: Callable[[Tensor], Any], matrices: Tensor) -> Any:
    batch, entries = matrices.shape[:-2], matrices.shape[-2:].numel()
    size = min(_MOST_MATRICES, max(_MOST_ENTRIES // max(entries, 1), 1))
    if batch.numel() <= size:
        return routine(matrices)
    chunks = [routine(chunk) for chunk in matrices.flatten(0, -3).split(size)]

    def joined(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts)).unflatten(0, batch)

    return joined(chunks) if isinstance(chunks[0], Tensor) else tuple(map(joined, zip(*chunks)))
