"""lambda_max, and paths over lam and rho."""

import math
from functools import partial

import pytest
import torch
from regression_models import GROUPS, ORDERED, WEIGHTS
from support import check_gradients, close, regression_data, small_lasso, tensor

from torch_ssn import atoms
from torch_ssn import functional as F

FREE = [0, 1, 2, math.inf, 1, 1]
PAIRS = {  # the keywords of lambda_max, and the model
    "lasso": ({}, F.lasso),
    "free and pinned": ({"weights": FREE}, partial(F.lasso, weights=FREE)),
    "group": (GROUPS, partial(F.group_lasso, **GROUPS)),
    "slope": ({"penalty": atoms.SortedL1(1, ORDERED)}, partial(F.slope, weights=ORDERED)),
    "topk": ({"penalty": atoms.TopKAbsSum(2)}, partial(F.topk_lasso, k=2)),
    "sqrt": ({"loss": "sqrt"}, F.sqrt_lasso),
    "logistic": ({"loss": "logistic"}, F.logistic_lasso),
    "huber": ({"loss": "huber", "delta": 0.8}, partial(F.huber_lasso, delta=0.8)),
}
OPTIONS = {"intercept": True, "positive": True, "sample_weight": torch.arange(12) % 4}


@pytest.mark.parametrize("options", [{}, OPTIONS], ids=["plain", "options"])
@pytest.mark.parametrize("name", PAIRS)
def test_lambda_max_is_where_the_model_empties(name, options):
    (keywords, model), (A, b) = PAIRS[name], regression_data(batch=(2,))
    b = b.sign() if name == "logistic" else b
    top = F.lambda_max(A, b, **keywords, **options)
    x = model(A, b, tensor([[1.001], [0.999]]) * top, **options).x
    penalised = x[..., 1:] if name == "free and pinned" else x
    assert not penalised[0].any() and penalised[1].any(-1).all()
    close(F.lambda_max(A.to_sparse_csr(), b, **keywords, **options), top)


def test_lambda_max_gradients():
    A, b = regression_data(batch=(2,))
    inputs = {"A": A, "b": b, "weights": WEIGHTS}
    check_gradients(partial(F.lambda_max, intercept=True), inputs, read=torch.flatten)


def test_lam_path_follows_the_closed_form():
    path = F.lam_path(*small_lasso(), count=8, ratio=0.01, progress=False)
    lam = path.values[:, None]
    close(lam[[0, -1], 0], [7, 0.07])
    alone = torch.cat([(7 - lam) / 2, 0 * lam], -1)
    close(path.x, torch.where(lam > 3, alone, tensor([3, 1]) - lam / 3))
    assert len(path) == 8 and path.solved.all() and path[-1].objective == path.objective[-1]


def test_lam_path_of_another_model_and_a_batch(capsys):
    A, b = regression_data(batch=(2,))
    path = F.lam_path(A, b, [3, 1, 0.3], model=F.group_lasso, intercept=True, **GROUPS)
    close(path.x, F.group_lasso(A, b, [[3], [1], [0.3]], intercept=True, **GROUPS).x, 1e-4)
    assert "3/3" in capsys.readouterr().err


def test_rho_path_meets_each_rho_and_the_lam_path():
    A, b = regression_data(6, 12)
    rhos = b.norm() * tensor([1.2, 0.9, 0.5, 0.1, 0.01])
    path = F.rho_path(A, b, rhos, progress=False)
    close((path.x @ A.T - b).norm(dim=-1), rhos.clamp_max(b.norm()))
    close(path.x, F.lam_path(A, b, [step.lam for step in path], progress=False).x, 1e-4)
