"""For every model, random batches whose items range from easy to hard and have unique solutions."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from support import tensor

from torch_ssn import functional as F
from torch_ssn import operators


@dataclass
class Batch:
    """`function(**own, **shared)`. The values of `own` have the batch as their first axis."""

    function: object
    own: dict
    shared: dict = field(default_factory=dict)


class Draw:
    """The random choices of one batch. Its `scale` of 1, 2 or 3 multiplies the sizes."""

    def __init__(self, rng, count, scale):
        self.rng, self.count, self.scale = rng, count, scale
        self.notes = []

    def pick(self, *choices):
        choice = choices[self.rng.integers(len(choices))]
        self.notes.append(str(choice))
        return choice

    def normal(self, *shape):
        return self.rng.normal(size=shape)

    def spread(self, low, high):
        """One value for each item, from all over this range."""
        jitter = self.rng.uniform(0.9, 1.1, self.count)
        return self.rng.permutation(np.geomspace(low, high, self.count)) * jitter

    def matrix(self, m, n, kinds=("shared", "own", "sparse")):
        """Its entries, (count, m, n), and the parts of a `Batch` that pass it as A."""
        kind = self.pick(*kinds)
        A = self.normal(self.count if kind == "own" else 1, m, n) / math.sqrt(m)
        if kind == "sparse":
            A *= (self.rng.random((m, n)) < 0.25) | (np.arange(m)[:, None] == np.arange(n) % m)
        if kind == "own":
            return A, {"A": A}, {}
        dense = tensor(A[0])
        stored = {
            "shared": dense,
            "sparse": dense.to_sparse_csr(),
            "function": operators.MatrixFree(lambda x: x @ dense.T, lambda y: y @ dense),
        }
        return A.repeat(self.count, 0), {}, {"A": stored[kind]}

    def design(self, shapes=("tall", "wide"), **options):
        m, n = {"tall": (24, 8), "wide": (10, 24)}[self.pick(*shapes)]
        A, own, shared = self.matrix(m * self.scale, n * self.scale, **options)
        x = self.normal(self.count, A.shape[-1], 1)
        x[:, 5:] = 0
        b = (A @ x)[..., 0] + 0.1 * self.normal(*A.shape[:2])
        return A, b, own, shared

    def covariance(self, n):
        """Of one factor on a third of the rows."""
        loadings = self.normal(self.count, 1, n) * (np.arange(n) < n / 3)
        rows = self.normal(self.count, 3 * n, n) + 2 * self.normal(self.count, 3 * n, 1) * loadings
        return rows.transpose(0, 2, 1) @ rows / (3 * n)

    def low_rank(self, m, n):
        signal = self.normal(self.count, m, 2) @ self.normal(self.count, 2, n)
        return signal + 0.1 * self.normal(self.count, m, n)


def regression(function, draw, penalties=("lam",), target="b", of=None, fixed=None, **design):
    A, b, own, shared = draw.design(**design)
    largest = abs(b[:, None] @ A).max((1, 2))
    own |= {name: largest * draw.spread(0.02, 0.8) for name in penalties}
    own[target] = b if of is None else of(b)
    shared |= fixed(A.shape[-1]) if fixed else {}
    return Batch(function, own, shared)


def lasso(draw):
    batch = regression(F.lasso, draw, kinds=("shared", "own", "sparse"))
    batch.shared |= draw.pick({}, {"intercept": True}, {"positive": True})
    return batch


def matrix_free_lasso(draw):
    A, b, own, shared = draw.design(kinds=("function",))
    own |= {"b": b, "lam": abs(b[:, None] @ A).max((1, 2)) * draw.spread(0.02, 0.8)}
    return Batch(F.lasso, own, shared | {"shape": A.shape[-1:]})


def groups(n):
    return {"groups": np.arange(n) // 4}


def three_classes(b):
    return b.argsort(-1).argsort(-1) % 2 + (b > 0)


def within_ball(function, name, draw):
    _, b, own, shared = draw.design(shapes=("wide",))
    own |= {"b": b, name: draw.spread(0.05, 0.9) * np.linalg.norm(b, axis=-1)}
    return Batch(function, own, shared)


def l1_ball(draw):
    _, b, own, shared = draw.design(shapes=("tall",))
    own |= {"b": b, "radius": draw.spread(0.2, 2)}
    return Batch(F.l1_ball_regression, own, shared | {"norm": draw.pick(1, 2)})


def basis_pursuit(draw):
    _, b, own, shared = draw.design(shapes=("wide",))
    return Batch(F.basis_pursuit, own | {"b": b}, shared)


def program(kind, draw):
    """Feasible and bounded. The further c is from a constant, the sooner the vertex is found."""
    n, m = 10 * draw.scale, 4 * draw.scale
    cones = {
        "socp": [("nonneg", n - 7), ("soc", 3), ("soc", 4)],
        "sdp": [("nonneg", n - 9), ("psd", 3)],
        "exp": [("nonneg", n - 6), ("exp", 3), ("exp", 3)],
    }
    tails = {"socp": [1, 0, 0, 1, 0, 0, 0], "sdp": np.eye(3).ravel(), "exp": [-1, 0.7, 1] * 2}
    inside = np.r_[np.ones(n), tails.get(kind, [])][-n:]
    A, own, shared = draw.matrix(m, n)
    middle = A @ inside + 0.02 * draw.normal(draw.count, m)
    slack = draw.spread(0.01, 1)[:, None]
    own |= {"lower": middle - slack, "upper": middle + slack}
    own["c"] = inside + draw.spread(0.02, 0.2)[:, None] * draw.rng.uniform(-1, 1, (draw.count, n))
    if kind in cones:
        return Batch(F.conic, own, shared | {"cones": cones[kind]})
    shared["bounds"] = (0, None)
    if kind == "lp":
        return Batch(F.lp, own, shared | draw.pick({}, {"smoothing": 0.01}))
    Q = tensor(2 * np.eye(n) - 0.9 * (np.eye(n, k=1) + np.eye(n, k=-1)))
    own["c"] = draw.normal(draw.count, n) - draw.spread(0.1, 3)[:, None]
    shared["Q"] = Q.to_sparse_csr() if draw.pick("dense Q", "sparse Q") == "sparse Q" else Q
    return Batch(F.qp, own, shared | draw.pick({}, {"l1": 0.2}))


def graphical(draw):
    own = {"S": draw.covariance(6 * draw.scale), "lam": draw.spread(0.05, 0.9)}
    return Batch(F.graphical_lasso, own)


def sparse_pca(draw):
    own = {"S": draw.covariance(8 * draw.scale), "lam": draw.spread(0.1, 0.9)}
    return Batch(F.sparse_pca, own, {"rank": draw.pick(1, 2)})


def matrix_completion(draw):
    M = draw.low_rank(6 * draw.scale, 7 * draw.scale)
    mask = draw.rng.random(M.shape[1:]) < 0.8
    return Batch(F.matrix_completion, {"M": M, "lam": draw.spread(0.5, 6)}, {"mask": mask})


def tensor_completion(draw):
    n = 4 * draw.scale
    T = draw.low_rank(n, 3 * n).reshape(-1, n, n, 3)
    shared = {"mask": draw.rng.random(T.shape[1:]) < 0.8} | draw.pick({}, {"bound": 3.0})
    return Batch(F.tensor_completion, {"T": T, "lam": draw.spread(0.5, 6)}, shared)


def robust_pca(draw):
    D = draw.low_rank(6 * draw.scale, 7 * draw.scale)
    D += 5 * draw.normal(*D.shape) * (draw.rng.random(D.shape) < 0.05)
    return Batch(F.robust_pca, {"D": D, "lam": draw.spread(0.8, 2) / math.sqrt(D.shape[-1])})


def clustering(draw):
    n = 8 * draw.scale
    edges = [[i, (i + step) % n] for i in range(n) for step in (1, 2, 3)]
    own = {"points": draw.normal(draw.count, n, 2), "gamma": draw.spread(0.01, 0.3)}
    return Batch(F.convex_clustering, own, {"edges": edges, "q": draw.pick(1, 2)})


def total_variation(draw):
    n = 4 * draw.scale
    own = {"b": draw.normal(draw.count, n, n).cumsum(-1), "lam": draw.spread(0.01, 0.3)}
    blur = operators.Convolution(tensor([[0.1, 0.7, 0.2]]))
    shared = {"op": blur} if draw.pick("noisy", "blurred") == "blurred" else {}
    return Batch(
        F.tv_restore, own, shared | draw.pick({}, {"isotropic": True}, {"bounds": (-3, 3)})
    )


def convolutional(draw):
    n = 4 * draw.scale
    own = {"b": draw.normal(draw.count, 1, n, n), "lam": draw.spread(0.3, 2)}
    return Batch(F.conv_sparse_coding, own, {"filters": tensor(draw.normal(1, 2, 3, 3) / 3)})


MODELS = {
    "lasso": lasso,
    "matrix_free_lasso": matrix_free_lasso,
    "elastic_net": partial(regression, F.elastic_net, penalties=("lam1", "lam2")),
    "fused_lasso": partial(regression, F.fused_lasso, penalties=("lam1", "lam2")),
    "group_lasso": partial(regression, F.group_lasso, fixed=groups),
    "sparse_group_lasso": partial(
        regression, F.sparse_group_lasso, penalties=("lam_group", "lam_l1"), fixed=groups
    ),
    "slope": partial(regression, F.slope, fixed=lambda n: {"weights": np.linspace(1, 0.3, n)}),
    "topk_lasso": partial(regression, F.topk_lasso, fixed=lambda n: {"k": 3}, shapes=("tall",)),
    "sqrt_lasso": partial(regression, F.sqrt_lasso, shapes=("tall",)),
    "huber_lasso": partial(regression, F.huber_lasso, fixed=lambda n: {"delta": 0.2}),
    "quantile_lasso": partial(regression, F.quantile_lasso),
    "logistic_lasso": partial(regression, F.logistic_lasso, target="y", of=lambda b: b > 0),
    "poisson_lasso": partial(regression, F.poisson_lasso, target="y", of=np.exp),
    "multinomial_lasso": partial(
        regression,
        F.multinomial_lasso,
        target="y",
        of=three_classes,
        fixed=lambda n: {"classes": 3},
    ),
    "multi_task_lasso": partial(
        regression, F.multi_task_lasso, target="B", of=lambda b: np.stack([b, b**2], -1)
    ),
    "basis_pursuit": basis_pursuit,
    "bpdn": partial(within_ball, F.bpdn, "rho"),
    "l1_ball_regression": l1_ball,
    **{kind: partial(program, kind) for kind in ("lp", "qp", "socp", "sdp", "exp")},
    "graphical_lasso": graphical,
    "sparse_pca": sparse_pca,
    "matrix_completion": matrix_completion,
    "tensor_completion": tensor_completion,
    "robust_pca": robust_pca,
    "convex_clustering": clustering,
    "tv_restore": total_variation,
    "conv_sparse_coding": convolutional,
}


def as_leaves(own):
    """Tensors, of which the real ones need a gradient."""
    leaves = {name: torch.tensor(value) for name, value in own.items()}
    return {name: leaf.requires_grad_(leaf.is_floating_point()) for name, leaf in leaves.items()}
