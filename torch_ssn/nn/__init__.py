"""Optimisation layers."""

from ._layer import CompositeLayer
from ._matrix import SparsePCA
from ._positive import Positive
from ._programs import QP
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
    "ElasticNet",
    "FusedLasso",
    "GroupLasso",
    "HuberLasso",
    "L1BallRegression",
    "Lasso",
    "LogisticLasso",
    "Positive",
    "QP",
    "Slope",
    "SparseGroupLasso",
    "SparsePCA",
    "SqrtLasso",
    "TopKLasso",
]
