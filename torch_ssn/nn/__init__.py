"""Optimisation layers.

A named layer takes any argument of its function when it is built, even the data, and holds it. A
call supplies the rest, and its keywords override what is held.
"""

from .._storage import publish as _publish
from ._convolutional import ConvSparseCoding
from ._held import Held as _Held
from ._layer import CompositeLayer
from ._losses import MultinomialLasso, MultiTaskLasso, PoissonLasso, QuantileLasso
from ._matrix import (
    ConvexClustering,
    GraphicalLasso,
    MatrixCompletion,
    RobustPCA,
    SparsePCA,
    TensorCompletion,
    TVRestore,
)
from ._nested import Slot as _Slot
from ._nested import SparseSlot as _SparseSlot
from ._positive import Positive
from ._programs import LP, QP, Conic
from ._regression import (
    BPDN,
    BasisPursuit,
    ElasticNet,
    FusedLasso,
    GroupLasso,
    HuberLasso,
    L1BallRegression,
    Lasso,
    LogisticLasso,
    Slope,
    SparseGroupLasso,
    SqrtLasso,
    TopKLasso,
)

__all__ = [
    "BPDN",
    "BasisPursuit",
    "CompositeLayer",
    "ConvSparseCoding",
    "ConvexClustering",
    "ElasticNet",
    "FusedLasso",
    "GraphicalLasso",
    "GroupLasso",
    "HuberLasso",
    "L1BallRegression",
    "Lasso",
    "LogisticLasso",
    "MatrixCompletion",
    "MultiTaskLasso",
    "MultinomialLasso",
    "PoissonLasso",
    "Positive",
    "QP",
    "QuantileLasso",
    "LP",
    "Conic",
    "RobustPCA",
    "Slope",
    "SparseGroupLasso",
    "SparsePCA",
    "SqrtLasso",
    "TVRestore",
    "TensorCompletion",
    "TopKLasso",
]

_publish(__name__, Held=_Held, Slot=_Slot, SparseSlot=_SparseSlot)
