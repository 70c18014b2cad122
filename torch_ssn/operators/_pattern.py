"""Where the entries of a sparse matrix are, apart from their values."""

from __future__ import annotations

import warnings
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._core import is_transformed


class Pattern:
    """Row i holds the sorted columns `columns[starts[i]:starts[i + 1]]`."""

    def __init__(self, starts: Tensor, columns: Tensor, width: int) -> None:
        self.height, self.width = len(starts) - 1, width
        dtype = _index_dtype(max(self.height, width, len(columns)))
        self.starts, self.columns = starts.to(dtype), columns.to(dtype)

    @staticmethod
    def of(rows: Tensor, columns: Tensor, height: int, width: int) -> Pattern:
        """From `columns` in row order; `rows` is only counted."""
        return Pattern(_starts(torch.bincount(rows, minlength=height)), columns, width)

    # What is cached during a solve serves autograd later, so it must be no inference tensor.
    @cached_property
    @torch.inference_mode(False)
    def rows(self) -> Tensor:
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.columns))

    @cached_property
    @torch.inference_mode(False)
    def transposed(self) -> tuple[Pattern, Tensor]:
        """The pattern of the transpose, and the place here of each of its entries."""
        if self.columns.device.type == "cpu" and not is_transformed():
            # SciPy's counting sort is three times faster than `argsort`, and shares the memory.
            columns, starts = self.columns.numpy(), self.starts.numpy()
            places = np.arange(len(columns), dtype=columns.dtype)
            csc = csr_array((places, columns, starts), (self.height, self.width)).tocsc()
            first, rows, order = map(torch.from_numpy, (csc.indptr, csc.indices, csc.data))
            return Pattern(first, rows, self.height), order
        order = self.columns.argsort(stable=True)
        rows = self.rows.index_select(0, order)
        return Pattern.of(self.columns, rows, self.width, self.height), order

    def take(self, index: Tensor) -> tuple[Pattern, Tensor]:
        """The pattern of the rows `index`, and the place here of each of its entries."""
        first = self.starts[index].long()
        counts = self.starts[index + 1] - first
        starts = _starts(counts)
        places = torch.repeat_interleave(first - starts[:-1], counts)
        places += torch.arange(len(places), device=places.device)
        return Pattern(starts, self.columns.index_select(0, places), self.width), places

    def matrix(self, values: Tensor) -> Tensor:
        """The CSR matrix with one diagonal block for each row of `values`."""
        pattern, batch = self, len(values)
        if batch > 1:
            offsets = self.width * torch.arange(batch, device=values.device).unsqueeze(-1)
            starts = _starts(self.starts.diff().repeat(batch))
            pattern = Pattern(starts, (self.columns + offsets).flatten(), batch * self.width)
        return torch.sparse_csr_tensor(
            pattern.starts.contiguous(),
            pattern.columns.contiguous(),
            values.detach().flatten().contiguous(),
            (pattern.height, pattern.width),
            device=values.device,
            check_invariants=False,
        )


def _starts(counts: Tensor) -> Tensor:
    return torch.nn.functional.pad(counts.cumsum(0), (1, 0))


def _index_dtype(largest: int) -> torch.dtype:
    # The CPU kernels take 32-bit indices, and would convert wider ones in every product.
    return torch.int32 if largest < 2**31 else torch.int64


# torch says once per process that CSR is in beta. Filtering in each solve is not thread-safe.
with warnings.catch_warnings(), torch.device("cpu"):
    warnings.filterwarnings("ignore", "Sparse", UserWarning)
    Pattern(torch.tensor([0, 1]), torch.tensor([0]), 1).matrix(torch.ones(1, 1))
