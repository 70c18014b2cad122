"""Convex functions with exact proxes: the p of a `Problem` and the atom of a `Term`.

`shape` is that of one item's argument, which has n entries. A solution is differentiable in the
real parameters. In a subclass of `Atom`, `parameters` maps the name of each to its kind:

- `SCALAR`: one number per item, (...).
- `VECTOR`: one vector per item, (..., k).
- `ENTRYWISE`: one value per entry; it broadcasts to (..., *shape).
"""

from .._core import ENTRYWISE, SCALAR, VECTOR, real_input
from .._storage import publish as _publish
from ._base import Atom, Kink
from ._box import Box, Nonnegative
from ._entropy import NegEntropy
from ._exp_cone import ExpCone
from ._exponential import Exp, Logistic
from ._fused import Fused
from ._group import Group, SparseGroup
from ._huber import Huber
from ._kinked import Hinge, Pinball
from ._l1 import L1
from ._l2 import L2, Frobenius, L2Ball
from ._linf import L1Ball, Linf, LinfBall
from ._log_sum_exp import LogSumExp
from ._logarithm import NegLog, NegLogDet
from ._mixed import L12, L1Inf
from ._monotone import Monotone
from ._partition import Partition as _Partition
from ._power_cone import PowerCone
from ._second_order import SOC
from ._semidefinite import PSD, Fantope
from ._simplex import Max, Simplex
from ._singular import Nuclear, Spectral, TensorNuclear
from ._sorted import SortedL1
from ._squared import SquaredL2
from ._top_k import TopKAbsSum, TopKSum

__all__ = [
    "Atom",
    "Box",
    "ENTRYWISE",
    "Exp",
    "ExpCone",
    "Fantope",
    "Frobenius",
    "Fused",
    "Group",
    "Hinge",
    "Huber",
    "Kink",
    "L1",
    "L12",
    "L1Ball",
    "L1Inf",
    "L2",
    "L2Ball",
    "Linf",
    "LinfBall",
    "LogSumExp",
    "Logistic",
    "Max",
    "Monotone",
    "NegEntropy",
    "NegLog",
    "NegLogDet",
    "Nonnegative",
    "Nuclear",
    "PSD",
    "Pinball",
    "PowerCone",
    "SCALAR",
    "SOC",
    "Simplex",
    "SortedL1",
    "SparseGroup",
    "Spectral",
    "SquaredL2",
    "TensorNuclear",
    "TopKAbsSum",
    "TopKSum",
    "VECTOR",
    "real_input",
]

_publish(__name__, Partition=_Partition)
