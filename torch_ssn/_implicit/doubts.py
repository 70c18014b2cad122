"""The warnings of backward. Each names a remedy that the caller of any model has."""

from __future__ import annotations

from .._core import warn


def warn_of_ambiguity(count: int, batch: int) -> None:
    _warn(
        count,
        batch,
        "x or the duals are not unique there, or nearly so, and the loss depends on the choice. "
        "Use only what is unique, such as the objective or the fitted values, or remove the ties "
        "from the data: dependent columns or rows, or equal costs.",
    )


def warn_of_nearby_kink(count: int, batch: int) -> None:
    _warn(
        count,
        batch,
        "they lie near a kink, and were not solved far enough to tell on which side. Try a smaller "
        "tol, with a higher max_iter or time_limit.",
    )


def warn_of_degeneracy(count: int, batch: int) -> None:
    _warn(
        count,
        batch,
        "more constraints and kinks meet at x than are needed to fix it. Move the data slightly "
        "off that point, or detach the inputs that place them, such as matrices and sides.",
    )


def _warn(count: int, batch: int, cause: str) -> None:
    if count:
        warn(f"the gradient of {count} of {batch} items may be inaccurate: {cause}")
