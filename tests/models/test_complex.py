"""Complex data and operators in the regressions, against CVXPY and finite differences."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_ssn as ssn
from torch_ssn import atoms, operators
from torch_ssn import functional as F

M, N = 7, 10
GROUPS = [5, 5, 5, 2, 2, 9, 9, 9, 9, 0]
MEMBERS = [[9], [3, 4], [0, 1, 2], [5, 6, 7, 8]]


def normal(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


A, B = normal(M, N), normal(3, M, seed=1)
WEIGHTS, ROW_WEIGHTS = normal(N, seed=2).abs() + 0.3, normal(M, seed=3).abs()


def near(found, wanted, tolerance=1e-6):
    assert_close(found, torch.as_tensor(wanted), atol=tolerance, rtol=tolerance)


def check_slope(function, *inputs):
    """Along a direction d, a real loss changes by Re⟨gradient, d⟩."""

    def loss(*values):
        results = torch.cat([result.flatten() for result in function(*values)])
        return (normal(len(results), seed=9) * results).real.sum()

    moves = [normal(t.shape, seed=10 + k, dtype=t.dtype) for k, t in enumerate(inputs)]
    leaves = [t.clone().requires_grad_() for t in inputs]
    gradients = torch.autograd.grad(loss(*leaves), leaves)
    up, down = (loss(*(t + h * d for t, d in zip(inputs, moves))) for h in (1e-6, -1e-6))
    near(sum((g.conj() * d).real.sum() for g, d in zip(gradients, moves)), (up - down) / 2e-6, 1e-4)


def group_norm(x):
    return sum(len(own) ** 0.5 * cp.norm(x[own]) for own in MEMBERS)


MODELS = {
    "lasso": (
        lambda A, b, t, **o: F.lasso(A, b, t, weights=WEIGHTS, **o),
        lambda x, r, t: (cp.sum_squares(r) / 2 + t * WEIGHTS.numpy() @ cp.abs(x), []),
    ),
    "group_lasso": (
        lambda A, b, t, **o: F.group_lasso(A, b, t, GROUPS, **o),
        lambda x, r, t: (cp.sum_squares(r) / 2 + t * group_norm(x), []),
    ),
    "basis_pursuit": (
        lambda A, b, t, **o: F.basis_pursuit(A, b, weights=WEIGHTS**t, **o),
        lambda x, r, t: (WEIGHTS.numpy() ** t @ cp.abs(x), [r == 0]),
    ),
    "bpdn": (F.bpdn, lambda x, r, t: (cp.norm1(x), [cp.norm(r) <= t])),
    "bpdn of groups": (
        lambda A, b, t, **o: F.bpdn(A, b, t, penalty=atoms.Group(1.0, GROUPS), **o),
        lambda x, r, t: (group_norm(x), [cp.norm(r) <= t]),
    ),
    "bpdn of moduli": (
        lambda A, b, t, **o: F.bpdn(A, b, t, norm=math.inf, **o),
        lambda x, r, t: (cp.norm1(x), [cp.abs(r) <= t]),
    ),
}
every_model = pytest.mark.parametrize("name", MODELS)


@every_model
def test_a_batch_agrees_with_cvxpy(name):
    model, statement = MODELS[name]
    solution = model(A, B, 0.6, tol=1e-9)
    assert solution.solved.all() and solution.duals[0].shape == B.shape
    near(solution.arguments[0], solution.x @ A.T)
    for b, found, value in zip(B, solution.x, solution.objective):
        x = cp.Variable(N, complex=True)
        objective, constraints = statement(x, A.numpy() @ x - b.numpy(), 0.6)
        near(value, cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL"))
        near(found, x.value, 1e-3)


@every_model
def test_gradients_agree_with_finite_differences(name):
    def outputs(A, b, t):
        solution = MODELS[name][0](A, b, t, tol=1e-11)
        return solution.x, solution.duals[0], solution.objective

    check_slope(outputs, A, B[0], torch.tensor(0.6).double())


def test_gradients_have_pytorchs_convention_in_every_mode():
    def x(b):
        return F.lasso(A, b, 0.6, intercept=True, tol=1e-11).x

    b = B[0].clone().requires_grad_()
    assert torch.autograd.gradcheck(x, b, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(x, b, fast_mode=True, check_undefined_grad=False)
    near(torch.func.vmap(x)(B), x(B))
    x(b).imag.sum().backward()
    near(torch.func.grad(lambda b: x(b).imag.sum())(B[0]), b.grad)


FORMS = {
    "numpy": lambda A: A.numpy(),
    "lists": lambda A: A.tolist(),
    "rows": list,
    "conjugated view": lambda A: A.conj().resolve_conj().conj(),
    "coo": lambda A: A.to_sparse(),
    "csr": lambda A: A.to_sparse_csr(),
    "scipy": lambda A: scipy.sparse.csc_matrix(A.numpy()),
    "function": lambda A: operators.MatrixFree(lambda x: x @ A.T, lambda y: y @ A.conj()),
}


@pytest.mark.parametrize("form", FORMS)
def test_intercept_and_sample_weights_in_every_form_of_A(form):
    options = {"intercept": True, "sample_weight": ROW_WEIGHTS}
    solution = F.lasso(FORMS[form](A + 2j), B + 5 - 3j, 0.4, tol=1e-9, **options)
    residual = solution.x @ (A + 2j).T + solution.intercept[:, None] - (B + 5 - 3j)
    near(solution.duals[0], ROW_WEIGHTS * residual)
    near(solution.duals[0].sum(-1), torch.zeros(3, dtype=B.dtype))
    step = solution.x - solution.duals[0] @ A.conj()
    near(solution.x, step.sgn() * (step.abs() - 0.4).relu())


def test_gradients_of_the_intercept():
    def fit(A, b, weight):
        solution = F.lasso(A, b, 0.4, intercept=True, sample_weight=weight, tol=1e-11)
        return solution.x, solution.intercept

    check_slope(fit, A, B[:2], ROW_WEIGHTS)


def test_gradient_of_a_sparse_matrix():
    dense, sparse = A.clone().requires_grad_(), A.to_sparse().requires_grad_()
    for matrix in (dense, sparse):
        F.lasso(matrix, B, 0.5, tol=1e-9).x.real.sum().backward()
    near(sparse.grad.to_dense(), dense.grad)


@pytest.mark.parametrize(
    "real", [A.real, operators.Dense(A.real), operators.Sparse(A.real.to_sparse())]
)
def test_either_of_A_and_b_may_be_real(real):
    near(F.lasso(real, B, 0.5).x, F.lasso(A.real + 0j, B, 0.5).x, 1e-5)
    near(F.lasso(A, B.real, 0.5).x, F.lasso(A, B.real + 0j, 0.5).x)


def test_batches_of_matrices_and_penalties():
    matrices, lams = normal(2, 1, M, N, seed=4), torch.tensor([0.3, 0.6, 0.9]).double()
    solution = F.lasso(matrices, B, lams, weights=WEIGHTS, tol=1e-9)
    assert solution.x.shape == (2, 3, N) and solution.intercept.shape == (2, 3)
    near(solution.x[1, 2], F.lasso(matrices[1, 0], B[2], 0.9, weights=WEIGHTS, tol=1e-9).x)
    assert F.lasso(A, B[:0], 0.5, intercept=True).x.shape == (0, N)


@pytest.mark.parametrize("intercept", [False, True])
def test_single_precision_stays_single(intercept):
    solution = F.lasso(A.cfloat(), B.cfloat(), 0.5, intercept=intercept)
    assert {solution.x.dtype, solution.intercept.dtype, solution.duals[0].dtype} == {torch.cfloat}
    assert solution.objective.dtype == torch.float32
    assert F.lambda_max(A.cfloat(), B.cfloat(), intercept=intercept).dtype == torch.float32


def test_lambda_max_and_paths():
    near(F.lambda_max(A, B, weights=WEIGHTS), ((B @ A.conj()).abs() / WEIGHTS).amax(-1))
    options = {"intercept": True, "sample_weight": ROW_WEIGHTS}
    top = F.lambda_max(A, B, groups=GROUPS, **options)
    assert not F.group_lasso(A, B, 1.001 * top, GROUPS, **options).x.any()
    assert F.group_lasso(A, B, 0.999 * top, GROUPS, **options).x.any(-1).all()
    path = F.lam_path(A, B[0], count=3, ratio=0.1, progress=False, tol=1e-9)
    near(path.x[-1], F.lasso(A, B[0], path.values[-1], tol=1e-9).x)


def test_the_lam_of_bpdn_gives_the_same_lasso():
    solution = F.bpdn(A, B, 0.6, tol=1e-9)
    near(F.lasso(A, B, solution.lam, tol=1e-9).x, solution.x)


def test_a_warm_start_at_the_solution_takes_no_step():
    first = F.lasso(A, B, 0.5, tol=1e-12)
    assert not F.lasso(A, B, 0.5, warm_start=first).iterations.any()


@pytest.mark.parametrize(
    "layer",
    [
        ssn.nn.Lasso(0.6, learn=True, warm_start=True),
        ssn.nn.GroupLasso(0.6, GROUPS, learn=True),
        ssn.nn.BasisPursuit(weights=WEIGHTS, learn=True),
        ssn.nn.BPDN(0.6, learn=True, warm_start=True),
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_modules_learn(layer):
    optimizer, losses = torch.optim.SGD(layer.parameters(), 0.01), []
    for _ in range(2):
        optimizer.zero_grad()
        losses.append(layer(A, B).abs().square().sum())
        losses[-1].backward()
        optimizer.step()
    assert losses[1] < losses[0]


MASK = normal(6, 8, seed=5).real > -0.3
IMAGES = normal(2, 6, 8, seed=6) * (normal(2, 6, 8, seed=7).real > 1.2)
FOURIER = torch.fft.fft2(torch.eye(48).double().view(48, 6, 8), norm="ortho")[:, MASK].T


def sampled(x):
    return torch.fft.fft2(x, norm="ortho")[:, MASK]


def masked(x):
    return MASK * torch.fft.fft2(x, norm="ortho")


def unmasked(y):
    return torch.fft.ifft2(MASK * y, norm="ortho")


@pytest.mark.parametrize(
    ("op", "measure", "shape"),
    [
        (operators.MatrixFree(sampled), sampled, (6, 8)),
        (operators.MatrixFree(masked), masked, None),
        (operators.MatrixFree(masked, unmasked), masked, None),
    ],
)
def test_fourier_operators_agree_with_their_matrix(op, measure, shape):
    b, flat, weights = measure(IMAGES), sampled(IMAGES), WEIGHTS[:8]
    solution = F.lasso(op, b, 0.05, weights=weights, shape=shape, tol=1e-9)
    near(solution.x.flatten(1), F.lasso(FOURIER, flat, 0.05, weights=weights.repeat(6), tol=1e-9).x)
    near(solution.duals[0], measure(solution.x) - b)
    near(F.basis_pursuit(op, b, shape=shape, tol=1e-8).x, IMAGES)
    near(F.bpdn(op, b, 0.1, shape=shape).x.flatten(1), F.bpdn(FOURIER, flat, 0.1).x, 1e-4)
    near(ssn.nn.Lasso(shape=shape).init_lam(op, b[0]), (flat[0] @ FOURIER.conj()).abs().max())


def test_gradients_reach_what_a_complex_function_closes_over():
    def x(coil, b):
        op = operators.MatrixFree(lambda x: masked(coil * x))
        return F.lasso(op, b, 0.05, tol=1e-11).x

    check_slope(x, 1 + 0.2 * normal(6, 8, seed=8), masked(IMAGES))


def test_real_measurements_of_a_complex_function():
    b = B[0].real
    op = operators.MatrixFree(lambda x: torch.fft.fft(x, norm="ortho"))
    step = torch.fft.ifft(b, norm="ortho")
    near(F.lasso(op, b, 0.3).x, step.sgn() * (step.abs() - 0.3).relu())


@pytest.mark.parametrize("b", [IMAGES.real + 1, IMAGES + 1j], ids=["real", "complex"])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_convolution_agrees_with_its_matrix(b, intercept):
    op = operators.Convolution(normal(3, 3).real, "zero")
    matrix = op(torch.eye(48).double().view(48, 6, 8)).flatten(1).T
    groups, options = np.arange(48) // 4, {"intercept": intercept, "tol": 1e-9}
    found = F.group_lasso(op, b, 0.1, groups.reshape(6, 8), **options)
    wanted = F.group_lasso(matrix, b.flatten(1), 0.1, groups, **options)
    near(found.x, wanted.x.view(b.shape))
    near(found.intercept, wanted.intercept)


WRONG_ADJOINT = operators.MatrixFree(lambda x: x @ A.T, lambda y: y @ A)
BAD_CALLS = [
    (TypeError, "A is complex", lambda: F.elastic_net(A, B.real, 1, 1)),
    (TypeError, "b is complex", lambda: F.l1_ball_regression(A.real, B, 1)),
    (TypeError, "A is complex", lambda: F.lambda_max(A, B, loss="huber")),
    (TypeError, "lam is complex", lambda: F.lasso(A, B, 1j)),
    (TypeError, "weights is complex", lambda: F.lasso(A, B, 1, weights=A[0])),
    (TypeError, "penalty must be atoms.L1", lambda: F.bpdn(A, B, 1, penalty=atoms.Linf())),
    (ValueError, "positive needs x to be real", lambda: F.lasso(A, B, 1, positive=True)),
    (
        ValueError,
        "constraints need x to be a real vector",
        lambda: F.lasso(A, B, 1, constraints=[ssn.Constraint(None, 0)]),
    ),
    (ValueError, r"b must have shape \(\.\.\., 7\)", lambda: F.lasso(A, B.T, 1)),
    (ValueError, "b contains NaN", lambda: F.lasso(A, B * complex(1, math.nan), 1)),
    (ValueError, r"shape \(10,\), not \(2,\)", lambda: F.group_lasso(A, B, 1, [0, 1])),
    (ValueError, "A has 10 columns", lambda: F.lasso(A, B, 1, shape=(3, 3))),
    (ValueError, "pass it as shape=", lambda: F.lasso(operators.MatrixFree(sampled), B, 1)),
    (ValueError, "not the adjoint", lambda: F.lasso(WRONG_ADJOINT, B, 1)),
]


@pytest.mark.parametrize(("error", "message", "call"), BAD_CALLS, ids=[c[1] for c in BAD_CALLS])
def test_bad_input_is_named(error, message, call):
    with pytest.raises(error, match=message):
        call()
