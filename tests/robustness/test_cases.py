"""Small problems, solved by hand, of the kinds on which optimisation layers go wrong."""

import math

import pytest
import torch
from instances import INSTANCES
from regression_models import MODELS
from support import METHODS, close, regression_data, small_lasso, tensor

import torch_ssn as ssn
from benchmarks.measure import PeakMemory
from torch_ssn import Status, atoms
from torch_ssn import functional as F

A, B = small_lasso()


def derivative(output, variable):
    """Of each entry of `output` in a scalar."""
    entries = output.reshape(-1)
    return torch.stack([torch.autograd.grad(e, variable, retain_graph=True)[0] for e in entries])


def projection(point, **parts):
    return ssn.Problem(**parts, terms=[ssn.Term(atoms.SquaredL2(), shift=point)])


def test_ill_conditioned_backward():
    q = torch.logspace(0, -6, 200, dtype=torch.float64)
    p = tensor(q, grad=True)
    x = F.qp(q.diag(), -p, bounds=(-10, 10)).x
    x.sum().backward()
    close(x, torch.ones(200))
    close(p.grad, 1 / q)


def test_gradient_of_a_general_loss():
    lam = tensor(0.2, grad=True)
    x = F.logistic_lasso([[1.0]], [1], lam).x
    close(x, [math.log(4)])
    close(derivative(x, lam), [-6.25], 1e-4)


def test_linear_program_gradients():
    c = tensor([1, 2, 4], grad=True)
    solution = F.lp(c, [[1, 1, 1]], 1, 1, bounds=(0, None))
    close(derivative(solution.x, c), torch.zeros(3, 3))
    close(derivative(solution.objective, c), [[1, 0, 0]])


def test_smoothing_gives_a_linear_program_a_gradient():
    c = tensor([1, 2, 4], grad=True)
    solution = F.lp(c, [[1, 1, 1]], 1, 1, bounds=(0, None), smoothing=0.1)
    close(solution.x * (c + solution.duals[0]), [0.1] * 3)
    rates = solution.x**2 / 0.1  # from differentiating that product, with Σx = 1
    close(derivative(solution.x, c), rates.outer(rates) / rates.sum() - rates.diag())


def test_zero_dimensional_parameter():
    lam = tensor(1.0, grad=True)
    x = F.lasso([[2.0]], [3.0], lam).x
    x.sum().backward()
    close(x, [1.25])
    close(lam.grad, -0.25)
    assert lam.grad.shape == ()


def test_second_derivative():
    mu = tensor(1.0, grad=True)
    x = F.elastic_net([[1.0]], [3.0], 1.0, mu).x.sum()
    (first,) = torch.autograd.grad(x, mu, create_graph=True)
    close(torch.stack([x, first, *torch.autograd.grad(first, mu)]), [1, -0.5, 0.5])


@pytest.mark.parametrize("method", METHODS)
def test_gradient_does_not_depend_on_the_path(method):
    lam = tensor(1.5, grad=True)
    cold = F.lasso(A, B, lam, method=method)
    for solution in (cold, F.lasso(A, B, lam, method=method, warm_start=cold)):
        close(derivative(solution.x, lam), [-1 / 3, -1 / 3])


def test_shared_input_sums_its_gradient():
    lam = tensor(1.5, grad=True)
    close(derivative(F.lasso(A, B.expand(4, 3), lam).x.sum(), lam), [-8 / 3])


def test_zero_group():
    lam = tensor(1.0, grad=True)
    x = F.group_lasso(torch.eye(4), [3, 4, 0, 0], lam, [0, 0, 1, 1], weights=[1, 1]).x
    close(x, [2.4, 3.2, 0, 0])
    close(derivative(x, lam), [-0.6, -0.8, 0, 0])


def test_repeated_eigenvalues():
    M = tensor([2, 2, -1]).diag().requires_grad_()
    X = ssn.solve(projection(M, shape=(3, 3), p=atoms.PSD())).x
    for j, rate in ((1, 1), (2, 2 / 3)):
        (gradient,) = derivative(X[0, j], M)
        close(gradient[0, j] + gradient[j, 0], rate)


def test_mixed_scales_in_a_batch():
    scales = tensor([[1e-6], [1], [1e6]])
    x = ssn.solve(projection(scales * tensor([1, -1]), shape=2, bounds=(0, None))).x
    close(x / scales, [[1, 0]] * 3, 1e-6)


def test_one_bad_item():
    lower, upper = tensor([[1]] * 3, grad=True), tensor([[2], [0], [3]], grad=True)
    with pytest.warns(ssn.SolverWarning, match="INFEASIBLE for 1 of 3"):
        solution = F.qp([[1.0]], [0.0], [[1.0]], lower, upper)
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]
    solution.x.sum().backward()
    close(solution.x[::2], [[1], [1]])
    close(lower.grad, [[1], [0], [1]])
    close(upper.grad, [[0], [0], [0]])


def test_infeasible():
    solution = F.qp(torch.eye(2), [0, 0], [[1, 1]], upper=1, bounds=(1, None), on_failure="ignore")
    assert solution.status == Status.INFEASIBLE and solution.iterations < 50
    assert solution.objective == math.inf


def test_unbounded():
    solution = F.lp([-1.0], bounds=(0, None), on_failure="ignore")
    assert solution.status == Status.UNBOUNDED and solution.iterations < 50
    assert solution.objective == -math.inf


def test_zero_matrix_in_a_batch():
    close(F.lasso(torch.stack([A, 0 * A]), B, 1.5).x, [[2.5, 0.5], [0, 0]])


@pytest.mark.parametrize("entry, x", [(1.0, [2, 0]), (0.0, [3, 3])])
def test_singular_Q(entry, x):
    close(F.qp(torch.full((2, 2), entry), [-2, -1], bounds=(0, 3)).x, x)


def test_indefinite_Q():
    with pytest.raises(ValueError, match="Q must be positive semidefinite"):
        F.qp([[1.0, 2.0], [2.0, 1.0]], [-2, -1], bounds=(0, 3))


def test_complex_input():
    assert F.lasso([[1.0]], [3 + 4j], 1.0).x.item() == pytest.approx(2.4 + 3.2j)
    with pytest.raises(TypeError, match="b is complex"):
        F.sqrt_lasso([[1.0]], [3 + 4j], 1.0)


def test_zero_linear_term():
    r = tensor(4.0, grad=True)
    solution = F.qp(tensor([1, 3]).diag(), [0, 0], [[1, 1]], r, r)
    close(solution.x, [3, 1])
    close(derivative(solution.x, r), [0.75, 0.25])
    close(solution.duals[0], [-3])
    close(derivative(solution.duals[0], r), [-0.75])


@pytest.mark.parametrize(
    "lam, weights, x",
    [(0.6, [0, 1], [3.2, 0.6]), (0.6, [0, 0], [3, 1]), (1, [1, math.inf], [3, 0])],
)
def test_zero_and_infinite_weights(lam, weights, x):
    lam, weights = tensor(lam, grad=True), tensor(weights, grad=True)
    solution = F.lasso(A, B, lam, weights=weights)
    (solution.x.sum() + solution.objective).backward()
    close(solution.x, x)
    assert lam.grad.isfinite() and weights.grad.isfinite().all()


ZERO_TARGET_MODELS = {name: model for name, model in MODELS.items() if name != "logistic"} | {
    "basis_pursuit": F.basis_pursuit,
    "bpdn": lambda A, b: F.bpdn(A, b, 0.5),
    "bpdn_inf": lambda A, b: F.bpdn(A, b, 0.5, norm=math.inf),
    "l1_ball": lambda A, b: F.l1_ball_regression(A, b, 1.0),
}


@pytest.mark.parametrize("model", ZERO_TARGET_MODELS.values(), ids=ZERO_TARGET_MODELS)
def test_zero_targets(model):
    solution = model(regression_data()[0], torch.zeros(12))
    assert solution.solved and not solution.x.any()


@pytest.mark.parametrize(
    "name",
    ["matrix_completion", "robust_pca", "tensor_completion", "clustering", "deblurring", "qp"],
)
def test_zero_data_in_the_matrix_models(name):
    solution = INSTANCES[name](torch.zeros(12))
    assert solution.solved and not solution.x.any()


def test_lambda_max_respects_signs():
    close(F.lambda_max(torch.eye(2), [1, -5], positive=True), 1)


@pytest.mark.parametrize("groups", [None, [0, 0]])
def test_lambda_max_of_zero_targets_has_finite_gradients(groups):
    b = tensor([[3, 4, 1], [0, 0, 0]], grad=True)
    top = F.lambda_max(A, b, groups=groups)
    top.sum().backward()
    close(top, [7 if groups is None else 37**0.5, 0])
    assert b.grad.isfinite().all()


def test_small_units():
    close(F.lasso(1e-4 * A, 1e-4 * B, 1.5e-8).x, [2.5, 0.5])


@pytest.mark.parametrize("layout", ["to_dense", "to_sparse_csr", "to_sparse_csc", "to_sparse_coo"])
def test_sparse_with_intercept(layout):
    column = getattr(tensor([[0], [0], [2], [2]]), layout)()
    solution = F.lasso(column, [1, 1, 5, 5], 2, intercept=True)
    close(solution.x, [1.5])
    close(solution.intercept, 1.5)


def test_large_identity_needs_a_small_multiple_of_its_memory():
    n = 3000
    identity = torch.eye(n, dtype=torch.float64, requires_grad=True)
    with PeakMemory("cpu") as peak:
        x = F.lasso(identity, torch.full((n,), 2.0), 1.0).x
        x.sum().backward()
    close(x, torch.ones(n))
    close(identity.grad.diagonal(), torch.zeros(n))  # x = (2a − 1)/a² is flat at a = 1
    assert not peak.bytes > 6 * identity.nbytes  # NaN where it cannot be measured
