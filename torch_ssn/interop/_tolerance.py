"""Another solver's tolerance, as `tol`."""

from __future__ import annotations

import torch


def reachable(eps: float, dtype: torch.dtype) -> float | None:
    """`eps`, unless data of this dtype cannot support it. None leaves `tol` at its default.

    Users give other solvers tolerances such as 1e-12 to mean "as well as you can".
    """
    if not eps >= 0:
        raise ValueError(f"eps must not be negative, but it is {eps!r}")
    if dtype == torch.float64:
        return max(eps, 1e-9)
    return eps if eps >= 1e-4 else None
