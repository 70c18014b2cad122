"""What the rest of the library uses of this package, beyond its public names."""

from ._base import Entries
from ._columnwise import Columnwise
from ._convert import as_operator
from ._dense import BoundDense, Narrow
from ._explicit import is_matrix_free
from ._filter_bank import FilterBank
from ._flattened import Flattened
from ._grid import Grid
from ._pairs import CentredPairs, as_pairs, centred, is_complex, mean_pair, on_pairs
from ._probe import probing_beside
from ._reordered import Reordered
from ._row_range import RowRange
from ._row_scaled import RowScaled
from ._sharding import (
    COLUMNS,
    ROWS,
    Shard,
    Sharded,
    Team,
    is_distributed,
    pack,
    sharded_part,
    unpack,
)
from ._sparse import BoundSparse, CentredSparse
from ._transposed import Transposed

__all__ = [
    "BoundDense",
    "BoundSparse",
    "COLUMNS",
    "CentredPairs",
    "CentredSparse",
    "Columnwise",
    "Entries",
    "FilterBank",
    "Flattened",
    "Grid",
    "Narrow",
    "ROWS",
    "Reordered",
    "RowRange",
    "RowScaled",
    "Shard",
    "Sharded",
    "Team",
    "Transposed",
    "as_operator",
    "is_matrix_free",
    "probing_beside",
    "is_distributed",
    "pack",
    "sharded_part",
    "unpack",
    "as_pairs",
    "centred",
    "is_complex",
    "mean_pair",
    "on_pairs",
]
