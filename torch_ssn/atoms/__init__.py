"""Convex functions with exact proxes: the p of a `Problem` and the atom of a `Term`."""

from .._binding import ENTRYWISE, SCALAR, VECTOR
from .._inputs import real_input
from ._base import Atom
from ._box import Box, Nonnegative
from ._exponential import Exp, Logistic, LogSumExp
from ._fused import Fused
from ._group import Group, SparseGroup
from ._huber import Huber
from ._l1 import L1
from ._l2 import L2, Frobenius, L2Ball
from ._second_order import SOC
from ._semidefinite import PSD, Fantope
from ._sorted import SortedL1
from ._squared import SquaredL2

__all__ = [
    "Atom",
    "Box",
    "ENTRYWISE",
    "Exp",
    "Fantope",
    "Frobenius",
    "Fused",
    "Group",
    "Huber",
    "L1",
    "L2",
    "L2Ball",
    "LogSumExp",
    "Logistic",
    "Nonnegative",
    "PSD",
    "SCALAR",
    "SOC",
    "SortedL1",
    "SparseGroup",
    "SquaredL2",
    "VECTOR",
    "real_input",
]
