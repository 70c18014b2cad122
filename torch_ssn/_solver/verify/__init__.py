"""What may be claimed of a point: optimality, certificates, and its distance to a kink."""

from .kinks import gradient_error
from .optimality import judge, judge_bounds

__all__ = ["gradient_error", "judge", "judge_bounds"]
