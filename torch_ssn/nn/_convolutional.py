"""The layer of convolutional sparse coding."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch

from .. import functional
from .._core import real_input, to_tensor
from ._model import ModelLayer


class ConvSparseCoding(ModelLayer):
    """`functional.conv_sparse_coding`. `layer(b)` is the codes, (..., codes, H, W).

    Args:
        filters: The dictionary, (channels, codes, h, w). A `Parameter` is always learned.
        lam: The ℓ1 penalty.
        ridge: The weight of ½‖x‖², if any.
        weights: Of the entries in the ℓ1 norm; (codes, 1, 1) gives each filter its own.
        learn: True to learn a copy of the filters and all the penalties given, or some of the
            names "filters", "lam", "ridge" and "weights".
        **options: `warm_start` and the settings of `solve`.
    """

    _function = functional.conv_sparse_coding

    def __init__(
        self,
        filters: Any,
        lam: Any = 0.1,
        *,
        ridge: Any = None,
        weights: Any = None,
        learn: bool | str | Iterable[str] = False,
        **options: Any,
    ) -> None:
        learns_filters = learn is True
        if not isinstance(learn, bool):
            names = [learn] if isinstance(learn, str) else list(learn)
            learns_filters, learn = "filters" in names, [n for n in names if n != "filters"]
        filters = real_input(filters, "filters")
        if not isinstance(filters, torch.Tensor):
            filters = to_tensor(filters, torch.get_default_dtype(), torch.device("cpu"))
        if learns_filters and not isinstance(filters, torch.nn.Parameter):
            filters = torch.nn.Parameter(1.0 * filters.detach())
        penalties = {"lam": lam, "ridge": ridge, "weights": weights}
        super().__init__(penalties, learn=learn, filters=filters, **options)
