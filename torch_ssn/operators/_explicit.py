"""Whether an operator is known only by its products."""

from __future__ import annotations

from ._base import Operator


def is_matrix_free(op: Operator) -> bool:
    """Whether it, or an operator that it is made of, cannot list its entries. None is listed."""
    held = (part for v in vars(op).values() for part in (v if type(v) is tuple else (v,)))
    return not op.is_dense and (
        type(op).entries is Operator.entries
        or any(is_matrix_free(part) for part in held if isinstance(part, Operator))
    )
