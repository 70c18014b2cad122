"""Where `init_lam` starts learned weights."""

import math

import numpy as np
import pytest
import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from support import regression_data, tensor

from torch_ssn import nn


def test_weights_beat_one_cross_validated_lam_on_raw_diabetes():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X, y, folds = X[:440], y[:440], KFold(5)
    search = LassoCV(eps=1e-6, cv=folds, tol=1e-8, max_iter=100_000).fit(X, y)
    fit, check = (np.array(rows) for rows in zip(*folds.split(X)))
    layer = nn.Lasso(weights=torch.ones(10), learn=True, intercept=True, warm_start=True)
    A, b = tensor(X[fit]), tensor(y[fit])
    layer.init_lam(A, b)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.1)
    for _ in range(30):
        solution = layer.solve(A, b)
        predicted = (tensor(X[check]) @ solution.x[..., None])[..., 0] + solution.intercept[:, None]
        error = (predicted - tensor(y[check])).square().mean()
        optimiser.zero_grad()
        error.backward()
        optimiser.step()
    assert error < search.mse_path_.mean(1).min()


def in_mixed_units():
    A, b = regression_data(m=40)
    return A * tensor([1e3, 1, 1e-3, 1, 1e-2, 10]), b


def moving(layer, A, b):
    """Which weights have a gradient."""
    layer(A, b).sum().backward()
    return (layer.penalties["weights"].log_factor.grad != 0).tolist()


MODELS = {
    "lasso": (nn.Lasso, {}, 6, lambda b: b),
    "sqrt": (nn.SqrtLasso, {}, 6, lambda b: b),
    "logistic": (nn.LogisticLasso, {}, 6, lambda b: b.sin() > 0),
    "group": (nn.GroupLasso, {"groups": [0, 1, 2, 1, 3, 0]}, 4, lambda b: b),
    "multi_task": (nn.MultiTaskLasso, {}, 6, lambda b: torch.stack([b, b.cos()], -1)),
}


@pytest.mark.parametrize("module, options, count, targets", MODELS.values(), ids=MODELS)
def test_every_weight_starts_with_a_gradient(module, options, count, targets):
    A, b = in_mixed_units()
    layer = module(1.0, weights=[1] * count, learn="weights", intercept=True, **options)
    top = layer.init_lam(A, targets(b))
    assert all(moving(layer, A, targets(b))) and torch.isclose(layer.lam, top / 10)


def test_weights_that_are_fixed_or_cannot_be_freed_keep_their_size():
    A, b = in_mixed_units()
    A[:, 3] = 0
    fixed = nn.Lasso(weights=[1] * 6, learn="lam")
    learned = nn.Lasso(weights=[1, 0, 1, 1, math.inf, 1], learn="weights")
    for layer in (fixed, learned):
        layer.init_lam(A, b)
    assert fixed.weights.tolist() == [1] * 6
    assert moving(learned, A, b) == [True, False, True, False, False, True]
    assert learned.weights[1] == 0 and learned.weights[3] >= 0.1 and learned.weights[4] == math.inf


def test_a_wide_start_does_not_fit_the_noise():
    A, b = regression_data(m=30, n=100)
    layer = nn.Lasso(weights=torch.ones(100), learn=True)
    layer.init_lam(A, b, fraction=0.5)
    assert 3 <= layer(A, b).count_nonzero() <= 15
