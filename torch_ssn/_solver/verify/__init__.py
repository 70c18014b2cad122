"""What may be claimed of a point: optimality, certificates, and its distance to a kink."""

from .cancellation import ABOVE_DECIDING, cancellation, counted_share, may_be_faint
from .faces import is_adrift
from .kinks import gradient_error
from .optimality import judge, judge_bounds

__all__ = [
    "ABOVE_DECIDING",
    "cancellation",
    "counted_share",
    "gradient_error",
    "is_adrift",
    "judge",
    "judge_bounds",
    "may_be_faint",
]
