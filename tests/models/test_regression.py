"""The penalised regression models, against CVXPY and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import torch
from regression_models import MODELS
from support import TIGHT, check_gradients, close, outputs, regression_data, tensor

import torch_ssn as ssn
from torch_ssn import functional as F

every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
SHARES = tensor([1, 2, 0, 0.5, 1, 3, 1, 0, 1, 0.2, 1, 1.5])
ROWS = tensor([[1, 1, 1, 1, 1, 1], [1, -1, 0, 0, 2, 0]])


def agrees(solution, reference, item=()):
    x, intercept, objective = reference
    close(solution.x[item], x, 2e-4)
    close(solution.intercept[item], intercept, 2e-4)
    close(solution.objective[item], objective)


@every_model
def test_function_and_module_agree_with_cvxpy(model):
    A, b = regression_data()
    reference = model.reference(A, b)
    agrees(model(A, b), reference)
    agrees(model(A.to_sparse_csr(), b), reference)
    agrees(model.layer().solve(A, model.targets(b)), reference)
    for method in ("alpdsn", "alm"):
        agrees(model(A, b, method=method), reference)


@every_model
def test_all_options_at_once(model):
    A, b = regression_data(seed=1)
    options = {"intercept": True, "positive": True, "sample_weight": SHARES}
    reference = model.reference(
        A, b + 1, **options, rows=lambda x: [ROWS[0].numpy() @ x == 2, ROWS[1].numpy() @ x <= 0.1]
    )
    options["constraints"] = [ssn.Constraint(ROWS, [2, -np.inf], [2, 0.1])]
    agrees(model(A, b + 1, **options), reference)
    sparse = scipy.sparse.csc_array(A.numpy())
    agrees(model.layer(**options).solve(sparse, model.targets(b + 1)), reference)


@every_model
def test_batches_broadcast(model):
    A, b = regression_data(batch=(3,))
    matrices = torch.stack([A, A.flip(0) + A])[:, None]
    name, value = next(iter(model.reals.items()))
    solution = model(matrices, b, **{name: tensor([[value / 2], [value]])}, intercept=True)
    assert solution.x.shape == (2, 3, 6)
    assert solution.intercept.shape == solution.status.shape == (2, 3)
    agrees(solution, model.reference(matrices[1, 0], b[2], intercept=True), (1, 2))


@every_model
def test_gradients(model):
    A, b = regression_data()
    check_gradients(lambda **given: model(**given, **TIGHT), {"A": A, "b": b, **model.reals})


@every_model
def test_gradients_of_a_batch_with_all_options(model):
    A, b = regression_data(batch=(2,), seed=2)

    def solve(rows, total, **given):
        constraints = [ssn.Constraint(rows, total, total)]
        return model(**given, constraints=constraints, intercept=True, positive=True, **TIGHT)

    inputs = {"A": torch.stack([A, 1.5 * A + 0.1]), "b": b, "sample_weight": SHARES + 0.1}
    check_gradients(solve, {**inputs, **model.reals, "rows": ROWS[:1], "total": 2.5})


@every_model
def test_sparse_gradient_is_the_dense_one_on_the_pattern(model):
    A, b = regression_data(batch=(2,))
    gradients = []
    for matrix in (A.clone(), A.to_sparse_csr()):
        solution = model(matrix.requires_grad_(), b, intercept=True, **TIGHT)
        outputs(solution).square().sum().backward()
        gradients.append(matrix.grad)
    assert gradients[1].layout == torch.sparse_csr
    close(gradients[1], gradients[0] * (A != 0))


@every_model
def test_learned_penalties_get_the_functions_gradient(model):
    A, b = regression_data()
    layer = model.layer(learn=True, **TIGHT).double()
    layer(A, model.targets(b)).square().sum().backward()
    reals = {name: tensor(value, grad=True) for name, value in model.reals.items()}
    model(A, b, **reals, **TIGHT).x.square().sum().backward()
    assert len(layer.penalties)
    for name, penalty in layer.penalties.items():
        close(penalty.log_factor.grad, reals[name].grad * reals[name])


@pytest.mark.parametrize("name", ["lasso", "sqrt", "huber", "logistic"])
def test_derivative_at_a_zero_sample_weight_is_the_one_sided_one(name):
    A, b = regression_data()
    shares, step = tensor(SHARES, grad=True), 1e-6 * (SHARES == 0)

    def loss(shares):
        return MODELS[name](A, b, sample_weight=shares, intercept=True, tol=1e-11).x.sum()

    loss(shares).backward()
    close(shares.grad[SHARES == 0].sum(), (loss(SHARES + step) - loss(SHARES)) / 1e-6, 1e-3)


@pytest.mark.parametrize("name", ["lasso", "fused", "slope", "group", "logistic", "huber", "sqrt"])
def test_second_derivatives(name):
    A, b = regression_data()
    model = MODELS[name]
    check_gradients(
        lambda **given: model(**given, **TIGHT),
        {"A": A, "b": b, **model.reals},
        check=torch.autograd.gradgradcheck,
    )


@pytest.mark.parametrize("kind", ["equalities and inequalities", "equalities", "sum to zero"])
def test_constrained_sqrt_lasso(kind):
    A, b = regression_data(8, 24, seed=3)
    sums = np.kron(np.eye(4), np.ones(6))
    equal, above = sums[:1] + sums[2:3], sums[1:2] + sums[3:]
    equal = np.ones((1, 24)) if kind == "sum to zero" else equal
    above = above[: kind == "equalities and inequalities"]
    model = replace(MODELS["sqrt_group"], fixed={"groups": np.arange(24) // 3})
    reference = model.reference(A, b, rows=lambda x: [equal @ x == 0, *(r @ x >= 0 for r in above)])
    constraints = [ssn.Constraint(equal, 0, 0), ssn.Constraint(above, lower=0)]
    agrees(model(A, b, constraints=constraints), reference)


def test_sqrt_lasso_with_zero_residual():
    A, b = regression_data(5, 12)
    model = replace(MODELS["sqrt"], reals={"lam": 0.05})
    solution = model(A, b)
    close(A @ solution.x, b)
    agrees(solution, model.reference(A, b))
    check_gradients(lambda **given: model(**given, **TIGHT), {"A": A, "b": b, "lam": 0.05})


@pytest.mark.parametrize("name", ["lasso", "sqrt", "huber", "logistic"])
def test_intercept_absorbs_large_means(name):
    model, (A, b) = MODELS[name], regression_data()
    x, far = model(A, b, intercept=True).x, b if name == "logistic" else b + 1e7
    close(model(A + 1e5, far, intercept=True).x, x, 1e-4)
    close(model(A.to_sparse(), far, intercept=True).x, x, 1e-4)


def test_logistic_labels_may_be_zero_and_one():
    A, b = regression_data()
    close(F.logistic_lasso(A, b > 0, 0.4).x, F.logistic_lasso(A, b.sign(), 0.4).x)
