"""Optimisation layers."""

from ._layer import CompositeLayer
from ._losses import MultiTaskLasso
from ._matrix import (
    ConvexClustering,
    GraphicalLasso,
    MatrixCompletion,
    RobustPCA,
    SparsePCA,
    TensorCompletion,
    TVRestore,
)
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
    "Positive",
    "QP",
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
