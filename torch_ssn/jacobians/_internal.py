"""What the rest of the library uses of this package, beyond its public names."""

from ._base import Factor
from ._blocks import leaves
from ._congruence import Congruence
from ._diagonal import ScaledColumns
from ._softmax import SoftmaxFraction
from ._symmetric import divided_differences

__all__ = [
    "Congruence",
    "Factor",
    "ScaledColumns",
    "SoftmaxFraction",
    "divided_differences",
    "leaves",
]
