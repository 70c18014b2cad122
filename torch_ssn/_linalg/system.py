"""The system's parts, and what a solver of it offers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from .._core import Batched
from ..jacobians import Jacobian
from ..operators import Operator
from .mixed import Mixing

STREAMING = 10  # what a multiplication that waits for memory costs, beside one in a large product


@dataclass(eq=False)
class System(Batched):
    """(D⁻¹ + Q) dx − Kᵀdy = a and K dx + H dy = r, where dx stays in the range of D.

    H is positive definite. Errors are measured with the weights `x_unit` on a and
    1/`z_unit` on r; only iterative solvers need them.
    """

    D: Jacobian
    H: Jacobian
    K: Operator
    Q: Operator | None
    x_unit: Tensor
    z_unit: Tensor
    sigma: Tensor  # (B, 1): D is about sigma · x_unit, or more
    preference: str = "auto"  # the `linear_solver` setting
    mixing: Mixing | None = None
    is_hard: bool = False  # iterations are known to cost more than a factorisation

    def is_explicit(self) -> bool:
        """Whether K and Q can list their entries."""

        def explicit(op: Operator) -> bool:
            return op.cached("explicit", lambda: op.entries(self.sigma) is not None)

        return explicit(self.K) and (self.Q is None or explicit(self.Q))


class Refined(NamedTuple):
    """A solution after iterative refinement, and its first correction."""

    dx: Tensor
    dy: Tensor
    x_correction: Tensor
    y_correction: Tensor


class LinearSolver(Protocol):
    @property
    def name(self) -> str:
        """As in the `linear_solver` setting."""

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """(dx, dy). An iterative solver may leave a residual of norm `error`, (B, 1)."""


class DirectSolver(LinearSolver, Protocol):
    def refined(self, a: Tensor, r: Tensor) -> Refined: ...
