"""Convex functions with exact proxes: the p of a `Problem` and the atom of a `Term`."""

from .._binding import ENTRYWISE, SCALAR, VECTOR
from .._inputs import real_input
from ._base import Atom
from ._box import Box, Nonnegative
from ._l1 import L1
from ._semidefinite import PSD, Fantope
from ._squared import SquaredL2

__all__ = [
    "ENTRYWISE",
    "L1",
    "PSD",
    "SCALAR",
    "VECTOR",
    "Atom",
    "Box",
    "Fantope",
    "Nonnegative",
    "SquaredL2",
    "real_input",
]
