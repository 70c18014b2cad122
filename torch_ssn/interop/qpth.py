"""qpth's call."""

from __future__ import annotations

import enum
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from .. import Constraint, Problem, nn
from ._tolerance import reachable

__all__ = ["QPFunction", "QPSolvers"]


class QPSolvers(enum.Enum):
    """The values of qpth's `solver` argument. Both give the same solver here."""

    PDIPM_BATCHED = 1
    CVXPY = 2


def QPFunction(
    eps: float = 1e-12,
    verbose: int = 0,
    notImprovedLim: int = 3,
    maxIter: int = 20,
    solver: Any = QPSolvers.PDIPM_BATCHED,
    check_Q_spd: bool = True,
    **settings: Any,
) -> Callable[..., Tensor]:
    """A differentiable function from (Q, p, G, h, A, b) to argmin ½xᵀQx + pᵀx, Gx ≤ h, Ax = b.

    The one difference from qpth: an input that the batch shares gets the sum of the items'
    gradients, as the chain rule says, where qpth gives it their mean.

    Args:
        eps: The tolerance, `tol`. It is at least 1e-9, and for data narrower than float64 a value
            below 1e-4 stands for the default.
        verbose: Above 0, print the trace. Below 0, do not warn of items that are not solved.
        notImprovedLim: Ignored, like `maxIter` and `solver`: they steer qpth's own iteration.
        maxIter: Ignored. The setting `max_iter` bounds the steps here.
        solver: Ignored.
        check_Q_spd: Ignored. Q may be singular, and an indefinite one is always a `ValueError`.
        **settings: Those of `solve`, which override `eps` and `verbose`.

    Returns:
        A function of Q (n, n), p (n,), G (m, n), h (m,), A (k, n) and b (k,), each with or without
        a leading batch axis. Empty tensors stand for absent constraints. It returns x (batch, n),
        with a batch of 1 if no input has one.
    """
    reports = {"verbose": verbose > 0, "on_failure": "ignore" if verbose < 0 else "warn"}
    return partial(_minimiser, eps, reports | settings)


def _minimiser(
    eps: float, settings: dict, Q: Tensor, p: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor
) -> Tensor:
    if not isinstance(p, Tensor):
        raise TypeError(f"p must be a tensor, not {type(p).__name__}")
    if p.ndim == 0:
        raise ValueError("p must have shape (n,) or (batch, n), not ()")
    layer = _Layer(**{"tol": reachable(eps, p.dtype), **settings})
    x = layer.solve(Q, p, G, h, A, b).x
    return x if x.ndim > 1 else x.unsqueeze(0)


class _Layer(nn.CompositeLayer):
    """A layer checks the values of its tensors all at once, or leaves that to a kernel."""

    def problem(self, Q: Tensor, p: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Problem:
        n, rows = p.shape[-1], []
        if _has_rows(G, h, n, "G", "h"):
            rows.append(Constraint(G, upper=h))
        if _has_rows(A, b, n, "A", "b"):
            rows.append(Constraint(A, lower=b, upper=b))
        return Problem(n, Q=Q, c=p, constraints=rows)


def _has_rows(matrix: Tensor | None, side: Tensor | None, n: int, *names: str) -> bool:
    shapes = [(0,) if given is None else tuple(given.shape) for given in (matrix, side)]
    if all(0 in shape for shape in shapes):
        return False
    if len(shapes[0]) < 2 or shapes[0][-2:] != (*shapes[1][-1:], n):
        raise ValueError(
            f"{' and '.join(names)} must have shapes (..., m, {n}) and (..., m), or both be empty, "
            f"but they have {shapes[0]} and {shapes[1]}"
        )
    return True
