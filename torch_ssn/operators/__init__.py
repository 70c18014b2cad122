"""Linear maps: the op of a `Term` or a `Constraint`, and the Q of a `Problem`."""

from .._storage import publish as _publish
from ._base import Operator
from ._convolution import Convolution
from ._dense import Dense
from ._diagonal import Diagonal
from ._differences import Difference, Gradient2D
from ._identity import Identity
from ._matrix_free import MatrixFree, _Function
from ._radon import Radon
from ._sampling import Sampling
from ._sparse import Sparse
from ._stack import Stack

__all__ = [
    "Convolution",
    "Dense",
    "Diagonal",
    "Difference",
    "Gradient2D",
    "Identity",
    "MatrixFree",
    "Operator",
    "Radon",
    "Sampling",
    "Sparse",
    "Stack",
]

_publish(__name__, _Function=_Function)
