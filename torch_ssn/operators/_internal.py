"""What the rest of the library uses of this package, beyond its public names."""

from ._base import Entries
from ._columnwise import Columnwise
from ._convert import as_operator
from ._dense import BoundDense
from ._grid import Grid
from ._probe import probing_beside
from ._reordered import Reordered
from ._row_scaled import RowScaled
from ._sparse import BoundSparse, CentredSparse

__all__ = [
    "BoundDense",
    "BoundSparse",
    "CentredSparse",
    "Columnwise",
    "Entries",
    "Grid",
    "Reordered",
    "RowScaled",
    "as_operator",
    "probing_beside",
]
