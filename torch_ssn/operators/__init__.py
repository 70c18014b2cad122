"""Linear maps: the op of a `Term` or a `Constraint`, and the Q of a `Problem`."""

from ._base import Operator
from ._dense import Dense
from ._identity import Identity

__all__ = ["Dense", "Identity", "Operator"]
