"""What each type of device has and lacks, by PyTorch's documentation and source."""

from __future__ import annotations

from typing import NamedTuple

import torch


class Traits(NamedTuple):
    is_host: bool = False
    has_float64: bool = True
    has_csr: bool = False  # products with a sparse matrix
    has_decompositions: bool = False  # eigh, svd and qr
    has_cummax: bool = False  # in every supported release
    speed: float = 10.0  # of large products and sweeps over memory, roughly, beside the host's


_TRAITS = {
    "cpu": Traits(is_host=True, has_csr=True, has_decompositions=True, has_cummax=True, speed=1.0),
    "cuda": Traits(has_csr=True, has_decompositions=True, has_cummax=True),
    "mps": Traits(has_float64=False),
}
_UNKNOWN = Traits()


def traits(device: torch.device) -> Traits:
    return _TRAITS.get(device.type, _UNKNOWN)
