"""A tiny instance of every model, built from one tensor b whose device and dtype it takes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from regression_models import MODELS
from support import regression_data

from torch_ssn import nn, operators

A, B = (part.numpy() for part in regression_data(batch=(2,)))
WIDE = np.random.default_rng(1).normal(size=(12, 30000))
SEEN = np.arange(12) % 5 != 1
CHAIN = [[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [0, 3]]
CONES = [("nonneg", 5), ("soc", 3), ("psd", 2)]
INSIDE = np.array([1, 1, 1, 1, 1, 2, 0, 0, 1, 0, 0, 1.0])  # of the cones


def targets(dtype=torch.float64, device="cpu"):
    """b for two items."""
    return torch.tensor(B.tolist(), dtype=dtype, device=device, requires_grad=True)


def like(b, array):
    return b.new_tensor(array.astype(np.float32))


def weighed_sum(values):
    """A loss that no constraint makes constant."""
    places = torch.arange(values.numel(), dtype=values.dtype, device=values.device)
    return (places.cos() * values.flatten()).sum()


@dataclass
class Instance:
    module: type
    data: Callable
    arguments: dict = field(default_factory=dict)

    def __call__(self, b, **settings):
        return self.module._function(*self.data(b), **self.arguments, **settings)

    def layer(self, **options):
        return self.module(**self.arguments, **options)


def tall(b):
    return like(b, A), b


def labelled(b):
    return like(b, A) + b[..., None] / 10, b > 0


def two_tasks(b):
    return like(b, A), torch.stack([b, b.flip(-1)], -1)


def three_classes(b):
    return labelled(b)[0], (b > 0).long() + (b > 1)


def counts(b):
    return like(b, A), b.square()


def underdetermined(b):
    return like(b, A.T), b[..., :6]


def sparse(b):
    return like(b, A).to_sparse_csr(), b


def image(b):
    return (b.unflatten(-1, (4, 3)),)


def covariance(b):
    rows = b.unflatten(-1, (4, 3))
    return (rows.mT @ rows / 4,)


def observed(*shape):
    return lambda b: (b.unflatten(-1, shape), like(b, SEEN).reshape(shape))


def quadratic(b, layout=torch.Tensor.to_dense):
    Q, rows = layout(like(b, A.T @ A)), layout(like(b, A[:3]))
    return Q, -b @ like(b, A), rows, -1, 1


def linear(b):
    """Feasible and bounded in the cones, and in the orthant."""
    side = like(b, A.T[:4] @ INSIDE) + b[..., :4] / 20
    return like(b, INSIDE) + b.abs() / 10, like(b, A.T[:4]), side, side


def points(b):
    return b.unflatten(-1, (6, 2)), CHAIN


INSTANCES = {
    name: Instance(
        model.module, labelled if name == "logistic" else tall, model.reals | model.fixed
    )
    for name, model in MODELS.items()
} | {
    "intercept": Instance(nn.HuberLasso, tall, {"lam": 0.5, "delta": 1.0, "intercept": True}),
    "sparse": Instance(nn.Lasso, sparse, {"lam": 1.0, "intercept": True, "positive": True}),
    "sieved": Instance(nn.Lasso, lambda b: (like(b, WIDE), b), {"lam": 12.0}),
    "cg": Instance(nn.Lasso, tall, {"lam": 1.0, "linear_solver": "cg"}),
    "alpdsn": Instance(nn.Lasso, tall, {"lam": 1.0, "method": "alpdsn"}),
    "multi_task": Instance(nn.MultiTaskLasso, two_tasks, {"lam": 2.0, "intercept": True}),
    "multinomial": Instance(nn.MultinomialLasso, three_classes, {"lam": 0.4, "intercept": True}),
    "poisson": Instance(nn.PoissonLasso, counts, {"lam": 2.0, "intercept": True}),
    "quantile": Instance(nn.QuantileLasso, tall, {"lam": 0.6, "quantile": 0.3}),
    "basis_pursuit": Instance(nn.BasisPursuit, underdetermined),
    "bpdn": Instance(nn.BPDN, underdetermined, {"rho": 1.0}),
    "l1_ball": Instance(nn.L1BallRegression, tall, {"radius": 3.0}),
    "qp": Instance(nn.QP, quadratic, {"l1": 0.5}),
    "sparse_qp": Instance(
        nn.QP, lambda b: quadratic(b, torch.Tensor.to_sparse), {"linear_solver": "sparse"}
    ),
    "lp": Instance(nn.LP, linear, {"bounds": (0, None)}),
    "smoothed_lp": Instance(nn.LP, linear, {"bounds": (0, None), "smoothing": 0.1}),
    "conic": Instance(nn.Conic, linear, {"cones": CONES}),
    "sparse_pca": Instance(nn.SparsePCA, covariance, {"lam": 0.3}),
    "graphical": Instance(nn.GraphicalLasso, covariance, {"lam": 0.3}),
    "matrix_completion": Instance(nn.MatrixCompletion, observed(4, 3), {"lam": 1.0}),
    "robust_pca": Instance(nn.RobustPCA, image, {"lam": 0.8}),
    "tensor_completion": Instance(
        nn.TensorCompletion, observed(2, 2, 3), {"lam": 1.0, "bound": 3.0, "correction": "auto"}
    ),
    "clustering": Instance(nn.ConvexClustering, points, {"gamma": 1.0}),
    "conv_codes": Instance(
        nn.ConvSparseCoding,
        lambda b: (b.unflatten(-1, (2, 2, 3)),),
        {"lam": 1.0, "filters": WIDE[0, :36].reshape(2, 3, 2, 3).astype(np.float32)},
    ),
    "denoising": Instance(nn.TVRestore, image, {"lam": 0.5, "bounds": (-2, 2)}),
    "deblurring": Instance(
        nn.TVRestore,
        image,
        {"lam": 0.3, "isotropic": True, "op": operators.Convolution([[0.1, 0.7, 0.2]])},
    ),
}
