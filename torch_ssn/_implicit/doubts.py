"""The warnings of backward. Each names a remedy that a caller of any model has."""

from __future__ import annotations

from .._core import warn

NEAR_KINK = (
    "they lie near a kink, and were not solved far enough to tell on which side. Try a smaller "
    "tol, with a higher max_iter or time_limit."
)
NOT_UNIQUE = (
    "x or the duals are not unique there, or nearly so, and the derivative depends on the choice. "
    "Use what is unique, such as the objective or a fit, or remove the ties from the data, such as "
    "repeated columns, repeated rows or equal costs."
)
DEGENERATE = (
    "more constraints and kinks meet at x than fix it, so it has no derivative in their positions. "
    "Move the data slightly off that point, or detach the matrices and sides of the constraints."
)


def warn_of_gradient(count: int, total: int, cause: str = NOT_UNIQUE) -> None:
    """If `count` of `total` items is not 0."""
    if count:
        warn(f"the gradient of {count} of {total} items may be inaccurate: {cause}")
