"""Named models. Each builds a `Problem`, solves it and returns a `Solution`.

In the shapes, `...` stands for batch axes, which broadcast between the arguments. An array may be a
tensor, a number, a list or a NumPy array, and the results are differentiable in the tensors.
"""

from .._storage import publish as _publish
from ._clustering import ClusteringSolution, convex_clustering, knn_edges
from ._constrained import BPDNSolution, basis_pursuit, bpdn, l1_ball_regression
from ._convolutional import conv_sparse_coding
from ._graphical import graphical_lasso
from ._imaging import tv_restore
from ._lambda_max import lambda_max
from ._likelihoods import multinomial_lasso, poisson_lasso
from ._low_rank import matrix_completion, robust_pca, tensor_completion, tensor_correction
from ._multi_task import multi_task_lasso
from ._paths import Path, lam_path, rho_path
from ._programs import conic, lp, qp
from ._quantile import quantile_lasso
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
    "ClusteringSolution",
    "Path",
    "SparsePCASolution",
    "basis_pursuit",
    "bpdn",
    "conv_sparse_coding",
    "convex_clustering",
    "conic",
    "elastic_net",
    "fused_lasso",
    "graphical_lasso",
    "group_lasso",
    "huber_lasso",
    "knn_edges",
    "l1_ball_regression",
    "lam_path",
    "lambda_max",
    "lasso",
    "logistic_lasso",
    "matrix_completion",
    "multi_task_lasso",
    "multinomial_lasso",
    "lp",
    "poisson_lasso",
    "qp",
    "quantile_lasso",
    "rho_path",
    "robust_pca",
    "slope",
    "sparse_group_lasso",
    "sparse_pca",
    "sqrt_lasso",
    "tensor_completion",
    "tensor_correction",
    "topk_lasso",
    "tv_restore",
]

_publish(__name__)
