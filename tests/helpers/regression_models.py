"""Each regression model beside its formula in CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from support import minimum

from torch_ssn import functional as F
from torch_ssn import nn


def squared(fit, b, share, **_):
    return share @ cp.square(fit - b) / 2


def root(fit, b, share, **_):
    return cp.norm(cp.multiply(np.sqrt(share), fit - b))


def logistic(fit, b, share, **_):
    return share @ cp.logistic(-cp.multiply(b, fit))


def huber(fit, b, share, delta, **_):
    return share @ cp.huber(fit - b, delta) / 2


def l1(x, lam, weights=1.0, **_):
    return lam * cp.norm1(cp.multiply(weights, x))


def group(x, lam, groups, weights=None):
    members = [np.flatnonzero(np.equal(groups, label)) for label in np.unique(groups)]
    weights = [len(index) ** 0.5 for index in members] if weights is None else weights
    return lam * sum(weight * cp.norm(x[index]) for weight, index in zip(weights, members))


def sorted_l1(x, lam, weights):
    return lam * cp.dotsort(cp.abs(x), np.asarray(weights))


@dataclass
class Model:
    function: Callable
    module: type
    loss: Callable
    penalty: Callable
    reals: dict
    fixed: dict = field(default_factory=dict)

    def targets(self, b):
        return b.sign() if self.loss is logistic else b

    def __call__(self, A, b, **given):
        return self.function(A, self.targets(b), **{**self.reals, **self.fixed, **given})

    def layer(self, **given):
        return self.module(**{**self.reals, **self.fixed, **given})

    def reference(self, A, b, intercept=False, positive=False, sample_weight=None, rows=None):
        """x, the intercept and the objective. `rows` maps x to a list of constraints."""
        x, offset = cp.Variable(A.shape[1], nonneg=positive), cp.Variable()
        share = np.ones(len(b)) if sample_weight is None else np.asarray(sample_weight)
        loss = self.loss(A.numpy() @ x + offset, self.targets(b).numpy(), share, **self.reals)
        constraints = ([] if intercept else [offset == 0]) + (rows(x) if rows else [])
        value = minimum(loss + self.penalty(x, **self.reals, **self.fixed), constraints)
        return x.value, offset.value, value


WEIGHTS = [1.0, 0.5, 1.5, 2.0, 1.2, 3.0]
ORDERED = [2.0, 1.7, 1.3, 1.0, 0.8, 0.5]
GROUPS = {"groups": [7, 7, -2, 3, -2, 3]}
MODELS = {
    "lasso": Model(F.lasso, nn.Lasso, squared, l1, {"lam": 1.0, "weights": WEIGHTS}),
    "elastic_net": Model(
        F.elastic_net,
        nn.ElasticNet,
        squared,
        lambda x, lam1, lam2, weights: l1(x, lam1, weights) + lam2 * cp.sum_squares(x) / 2,
        {"lam1": 1.0, "lam2": 0.7, "weights": WEIGHTS},
    ),
    "group": Model(
        F.group_lasso, nn.GroupLasso, squared, group, {"lam": 2.0, "weights": [1, 2, 0.5]}, GROUPS
    ),
    "sparse_group": Model(
        F.sparse_group_lasso,
        nn.SparseGroupLasso,
        squared,
        lambda x, lam_group, lam_l1, groups: group(x, lam_group, groups) + l1(x, lam_l1),
        {"lam_group": 1.0, "lam_l1": 0.6},
        GROUPS,
    ),
    "fused": Model(
        F.fused_lasso,
        nn.FusedLasso,
        squared,
        lambda x, lam1, lam2: l1(x, lam1) + l1(cp.diff(x), lam2),
        {"lam1": 0.6, "lam2": 1.5},
    ),
    "slope": Model(F.slope, nn.Slope, squared, sorted_l1, {"lam": 2.0, "weights": ORDERED}),
    "topk": Model(
        F.topk_lasso,
        nn.TopKLasso,
        squared,
        lambda x, lam, k: lam * cp.sum_largest(cp.abs(x), k),
        {"lam": 4.0},
        {"k": 2},
    ),
    "logistic": Model(
        F.logistic_lasso, nn.LogisticLasso, logistic, l1, {"lam": 0.4, "weights": WEIGHTS}
    ),
    "huber": Model(
        F.huber_lasso, nn.HuberLasso, huber, l1, {"lam": 0.5, "delta": 0.4, "weights": WEIGHTS}
    ),
    "sqrt": Model(F.sqrt_lasso, nn.SqrtLasso, root, l1, {"lam": 0.5, "weights": WEIGHTS}),
    "sqrt_group": Model(
        F.sqrt_lasso,
        nn.SqrtLasso,
        root,
        lambda x, lam, lam_group, groups: group(x, lam_group, groups) + l1(x, lam),
        {"lam": 0.3, "lam_group": 0.4},
        GROUPS,
    ),
}
