"""What a solve returns, and how it reports failure."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from .._core import Status


class WarmStart(NamedTuple):
    """The solver's last iterate, flat and detached."""

    x: Tensor
    y: Tensor
    z: Tensor


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve. Every tensor starts with the batch shape."""

    x: Any
    """The minimiser; a dict of tensors if the problem has named blocks."""
    duals: tuple[Tensor, ...]
    """One multiplier ν per constraint, then one per term, with 0 ∈ ∂p + c + Qx + Σ opᵀν."""
    objective: Tensor
    status: Tensor
    """Codes of `Status`."""
    residual: Tensor
    """The largest relative KKT residual or gap."""
    iterations: Tensor
    """Newton steps."""
    intercept: Tensor | None = None
    """Of a regression model; zero unless one was fitted."""
    _state: WarmStart | None = field(default=None, repr=False)

    @property
    def solved(self) -> Tensor:
        return self.status == Status.SOLVED

    def _as_start(self) -> Solution:
        """A copy that holds no autograd graph, and only what a warm start reads."""
        parts: dict[str, Any] = {
            name: value.detach() if isinstance(value, Tensor) and not name.startswith("_") else None
            for name, value in vars(self).items()
        }
        return replace(self, **{**parts, "x": None, "_state": self._state})
