"""Named models. Each builds a `Problem`, solves it and returns a `Solution`."""

from ._constrained import BPDNSolution, basis_pursuit, bpdn, l1_ball_regression
from ._lambda_max import lambda_max
from ._paths import Path, lam_path, rho_path
from ._programs import qp
from ._regression import (
    elastic_net,
    fused_lasso,
    group_lasso,
    huber_lasso,
    lasso,
    logistic_lasso,
    slope,
    sparse_group_lasso,
    sqrt_lasso,
    topk_lasso,
)
from ._sparse_pca import SparsePCASolution, sparse_pca

__all__ = [
    "BPDNSolution",
    "Path",
    "SparsePCASolution",
    "basis_pursuit",
    "bpdn",
    "elastic_net",
    "fused_lasso",
    "group_lasso",
    "huber_lasso",
    "l1_ball_regression",
    "lam_path",
    "lambda_max",
    "lasso",
    "logistic_lasso",
    "qp",
    "rho_path",
    "slope",
    "sparse_group_lasso",
    "sparse_pca",
    "sqrt_lasso",
    "topk_lasso",
]
