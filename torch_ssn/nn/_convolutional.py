"""The layer of convolutional sparse coding."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch

from .. import functional
from .._core import real_input, to_tensor
from ..functional._internal import Unpack
from ._help import documented
from ._keywords import (
    ConvOptions,
)
from ._model import ModelLayer


@documented
class ConvSparseCoding(ModelLayer):
    """`functional.conv_sparse_coding`: min ½‖conv2d(x, filters) − b‖² + lam Σ wᵢ|xᵢ| + ½ ridge
    ‖x‖².

    `layer(b)` takes images, (..., channels, H, W), and returns the codes, (..., codes, H, W). Its
    penalties are `lam`, `ridge` and `weights`.

    Args:
        filters: The dictionary, (channels, codes, h, w). A `Parameter` is always learned.
        learn: True to learn a copy of the filters and all the penalties given, or some of the names
            "filters", "lam", "ridge" and "weights".

    Example:
        >>> layer = ssn.nn.ConvSparseCoding(torch.randn(3, 4, 3, 3), 2.0, ridge=0.1, learn=True)
        >>> layer(torch.randn(2, 3, 8, 8)).shape
        torch.Size([2, 4, 8, 8])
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
        **options: Unpack[ConvOptions],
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
