"""The structured forms in which an atom returns the Jacobian of its prox."""

from .._storage import publish as _publish
from ._base import Jacobian
from ._blocks import BlockDiagonal
from ._diagonal import Diagonal
from ._eigenbasis import Eigenbasis
from ._segments import Segments
from ._singular import SingularSpectral, Unfolding
from ._slices import Slices
from ._symmetric import SymmetricSpectral

__all__ = [
    "BlockDiagonal",
    "Diagonal",
    "Eigenbasis",
    "Jacobian",
    "Segments",
    "SingularSpectral",
    "Slices",
    "SymmetricSpectral",
    "Unfolding",
]

_publish(__name__)
