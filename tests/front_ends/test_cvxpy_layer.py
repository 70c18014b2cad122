"""`CvxpyLayer`, against CVXPY with Clarabel and against finite differences."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_ssn as ssn
from torch_ssn.interop.cvxpy import CvxpyLayer

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:Reading from")
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
F = np.random.default_rng(1).normal(size=(4, 3))


def tensor(array):
    return torch.tensor(np.asarray(array, float), requires_grad=True)


def check(problem, values, variables, gp=False, atol=2e-5):
    """The variables, the optimal value, and the gradient along one direction."""
    layer = CvxpyLayer(problem, list(values), variables, gp=gp, solver_args={"eps": 1e-9})
    tensors = [tensor(own) for own in values.values()]
    solution = layer.solve(*tensors)
    for parameter, value in values.items():
        parameter.value = value
    value = problem.solve(cp.CLARABEL, gp=gp, **TIGHT)
    assert solution.objective.item() == pytest.approx(value, abs=1e-6)
    for got, variable in zip(solution.x, variables):
        wanted = variable.value
        wanted = (
            wanted.toarray() if hasattr(wanted, "toarray") else np.reshape(wanted, variable.shape)
        )
        assert got.shape == variable.shape
        np.testing.assert_allclose(got.detach(), wanted, atol=atol)
    generator, step = torch.Generator().manual_seed(0), 1e-4
    moves = [own.detach() * torch.randn(own.shape, generator=generator) for own in tensors]
    sides = [torch.stack([own + step * d, own - step * d]) for own, d in zip(tensors, moves)]
    with torch.no_grad():
        ends = layer(*sides)
    weights = [torch.randn(own.shape, generator=generator).double() for own in solution.x]
    gradients = torch.autograd.grad(solution.x, tensors, weights, materialize_grads=True)
    slope = sum((w * (ahead - behind)).sum() for w, (ahead, behind) in zip(weights, ends)) / (
        2 * step
    )
    predicted = sum((g * d).sum() for g, d in zip(gradients, moves))
    assert predicted.item() == pytest.approx(slope.item(), rel=1e-3, abs=1e-4)
    return solution


# Of a matrix X, its target T and a weight w.
PENALTIES = {
    "l1 on x": lambda X, T, w: w * cp.norm1(2 * X[1:]) + cp.abs(X[1, 0]),
    "l1 of rows": lambda X, T, w: (
        cp.norm1(X - T / 2, axis=1) @ np.arange(3) + w * cp.sum(cp.abs(F @ X)) / 9
    ),
    "squares": lambda X, T, w: w * cp.quad_over_lin(F @ X, 3) + cp.square(X)[1, 0],
    "norms": lambda X, T, w: (
        w * cp.norm(X, 2, axis=0) @ [1, 2] + cp.sum(cp.norm(X - 1, 2, axis=1)) / 2
    ),
    "norms on x": lambda X, T, w: w * cp.sum(cp.norm(X, 2, axis=1)) + w * cp.norm(X, "fro"),
    "logistic": lambda X, T, w: w * cp.sum(cp.logistic(F @ X)),
    "entropy": lambda X, T, w: -w * cp.sum(cp.entr(X)),
    "exp and logs": lambda X, T, w: (
        cp.sum(cp.exp(X) - w * cp.log(2 - X)) - cp.sum(cp.log(X + 1)) / 2
    ),
    "uneven exp": lambda X, T, w: (
        w * cp.sum(cp.multiply(abs(F[1:, 1:]), cp.exp(X))) + cp.exp(X)[0, 1]
    ),
    "nested": lambda X, T, w: (
        cp.square(cp.norm1(X)) / 9 + w * cp.norm(cp.abs(X), "fro") + cp.max(X)
    ),
    "convex in w": lambda X, T, w: cp.square(cp.abs(w - 1) + cp.pos(X[0, 0])) + cp.abs(w),
    "spectral": lambda X, T, w: w * cp.normNuc(X),
    "powers": lambda X, T, w: (
        cp.sum(cp.power(X + 2, 1.7, approx=False)) / 9 + w * cp.sum(cp.huber(X))
    ),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_penalties(name):
    X, T, w = cp.Variable((3, 2)), cp.Parameter((3, 2)), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(w + 1 - cp.sum_squares(X - T) - PENALTIES[name](X, T, w)))
    check(problem, {T: 2 * F[:3, :2], w: 0.7}, [X])


@pytest.mark.filterwarnings("ignore:Explicitly invoking")
@pytest.mark.parametrize("has_duals", [False, True])
def test_linear_constraints(has_duals):
    x, target, cap, A = cp.Variable(6), cp.Parameter(6), cp.Parameter(), cp.Parameter((2, 6))
    rows = [-2 * x <= 1, x >= -3, x[:2] <= cap, A @ x == 1, cp.abs(x[2:4]) <= cap / 2]
    rows += [cp.norm_inf(x[4:] - x[0]) <= 1, cp.multiply(cap, x[5]) <= 2]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rows)
    values = {target: [3.0, -3, 2, 0.1, 4, -1], cap: 0.9, A: F.reshape(2, 6)}
    check(problem, values, [x] + [row.dual_variables[0] for row in rows] * has_duals)


def test_duals_of_cones():
    X, S, T = cp.Variable((3, 2)), cp.Variable((2, 2)), cp.Parameter((3, 2))
    u, v = cp.Variable(3), cp.Variable(3)
    rows = [
        cp.ExpCone(*u),
        cp.SOC(np.array([0.5, 0.6, 0.7]), X, axis=1),
        S >> 0,
        cp.PowCone3D(*v, 0.3),
        X[1:] <= 0.4,
        cp.PowConeND(u + 1, v[0] + 2, np.array([0.2, 0.3, 0.5])),
    ]
    fits = X - T, S + T[:2], u - T[:, 0], v + T[:, 1]
    problem = cp.Problem(cp.Minimize(sum(map(cp.sum_squares, fits))), rows)
    duals = [dual for row in rows for dual in row.dual_variables]
    CvxpyLayer(problem, [T], duals)
    assert all(dual.value is None for dual in duals)
    check(problem, {T: np.array([[1.0, -0.3], [2, -0.5], [-0.4, 2]])}, [S, *duals, X], atol=1e-4)


@pytest.mark.parametrize(
    "attribute",
    [
        {"symmetric": True},
        {"PSD": True},
        {"diag": True},
        {"sparsity": ([0, 2, 1], [1, 0, 1])},
        {"nonpos": True},
        {"bounds": [-0.2, 0.3]},
    ],
    ids=lambda attribute: next(iter(attribute)),
)
def test_attributes_of_variables(attribute):
    X, T = cp.Variable((3, 3), **attribute), cp.Parameter((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - T) + cp.sum(cp.abs(X)) / 9))
    check(problem, {T: F[:3]}, [X])


def test_attributes_of_parameters():
    x, P, low = cp.Variable(3), cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    D, S = cp.Parameter((3, 3), diag=True), cp.Parameter((3, 3), sparsity=([0, 2], [1, 0]))
    y = cp.Variable(3, bounds=[low, None])
    objective = cp.quad_form(x, P) + np.arange(3) @ (D + S) @ x + cp.sum_squares(y)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(objective)), [S, P, low, D], [x, y])
    pattern = np.zeros((3, 3))
    pattern[[0, 2], [1, 0]] = 1
    got = layer(*map(tensor, (F[1:], np.triu(F.T @ F), F[0], F[:3])))
    cost = np.arange(3) @ (F[:3] * np.eye(3) + F[1:] * pattern)
    np.testing.assert_allclose(got[0].detach(), np.linalg.solve(2 * F.T @ F, -cost))
    np.testing.assert_allclose(got[1].detach(), F[0].clip(0), atol=1e-9)


def test_a_geometric_program():
    x, a, power = cp.Variable(3, pos=True), cp.Parameter(3, pos=True), cp.Parameter(pos=True)
    budget = cp.sum(cp.multiply(a, x)) <= power
    problem = cp.Problem(cp.Maximize(x[0] ** power * x[1] * x[2]), [budget, x[2] >= 0.6])
    check(problem, {a: [1.0, 0.5, 2.0], power: 2.5}, [x, budget.dual_variables[0]], gp=True)


def test_variables_that_equalities_define_leave_a_definite_qp():
    x, y, root, c = cp.Variable(3), cp.Variable(4), cp.Parameter((4, 3)), cp.Parameter(3)
    link = y == root @ x + 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y) + c @ x), [link, x >= 0])
    solution = check(problem, {root: F, c: [-4.0, 2, -1]}, [x, link.dual_variables[0]])
    assert solution.trace[-1].name in ("active-set", "dense-kernel")


def test_a_large_sparse_problem():
    x, signal, lam = cp.Variable(400), cp.Parameter(400), cp.Parameter(nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - signal) + lam * cp.sum_squares(cp.diff(x))), [cp.sum(x) == 0]
    )
    check(problem, {signal: np.sin(np.arange(400.0)), lam: 2.0}, [x])


def test_no_parameters_and_no_constraints():
    x = cp.Variable()
    (got,) = CvxpyLayer(cp.Problem(cp.Minimize((x - 0.1) ** 2)), [], [x])()
    assert got.shape == () and got.item() == pytest.approx(0.1, abs=1e-12)


@pytest.fixture
def layer():
    """Its data mix the entries of b, and it is infeasible for a negative total."""
    x, A, b, total = cp.Variable(3), cp.Parameter((4, 3)), cp.Parameter(3, name="b"), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - F @ b)), [x >= 0, cp.sum(x) == total])
    return CvxpyLayer(problem, [A, b, total], [x])


@pytest.fixture
def given():
    return tensor(F + np.eye(4, 3)), tensor(abs(F[:2])), tensor(1.0)


def test_batches(layer, given):
    A, b, total = given
    (x,) = layer(*given)
    torch.testing.assert_close(x, torch.stack([layer(A, own, total)[0] for own in b]))
    torch.testing.assert_close(layer(A, b.expand(4, 2, 3), total)[0], x.expand(4, 2, 3))
    assert layer(A, b[:1], total)[0].shape == (1, 3) and layer(A, b[:0], total)[0].shape == (0, 3)
    (narrow,) = layer.float()(*(own.float() for own in given))
    torch.testing.assert_close(narrow, x.float())


def test_a_batch_that_reaches_only_the_constant():
    x, a = cp.Variable(), cp.Parameter()
    solution = CvxpyLayer(cp.Problem(cp.Minimize((x - 1) ** 2 + a)), [a], [x]).solve(tensor([2, 3]))
    assert (
        solution.x[0].tolist() == pytest.approx([1, 1]) and solution.solved.tolist() == [True] * 2
    )
    assert solution.objective.tolist() == pytest.approx([2, 3])


def test_derivatives_and_transforms(layer, given):
    with torch.inference_mode():
        layer(*given)
    assert torch.autograd.gradcheck(layer, given, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, given, fast_mode=True)
    torch.testing.assert_close(torch.vmap(layer, (None, 0, None))(*given), layer(*given))


def test_failures(layer, given):
    A, b, _ = given
    with pytest.warns(ssn.SolverWarning), pytest.raises(ssn.SolverError, match="item 1 is INFEAS"):
        layer(A, b, tensor([1, -1]))
    solution = layer.solve(A, b, tensor([1, -1]), solver_args={"on_failure": "ignore"})
    assert solution.status.tolist() == [ssn.Status.SOLVED, ssn.Status.INFEASIBLE]
    torch.testing.assert_close(solution.x[0][0], layer(*given)[0][0])


def test_solver_args(layer, given):
    foreign = {"eps": 1e-15, "max_iters": 10_000, "solve_method": "SCS", "acceleration_lookback": 0}
    assert layer.solve(*given, solver_args=foreign).residual.max() <= 1e-9
    with pytest.warns(ssn.SolverWarning, match="MAX_ITER"):
        layer(*given, solver_args={"max_iters": 0})
    with pytest.raises(TypeError, match="unknown argument 'epsilon'"):
        layer(*given, solver_args={"epsilon": 1e-3})


@pytest.mark.backend("torch")
def test_warm_starts_and_copies(layer, given):
    cold, warm = (layer.solve(*given, warm_start=True) for _ in range(2))
    assert sum(record.steps for record in warm.trace) < sum(record.steps for record in cold.trace)
    for twin in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        torch.testing.assert_close(twin(*given, warm_start=True), cold.x)


def test_a_checkpoint_with_the_buffers_of_cvxpylayers_loads(layer):
    model = torch.nn.ModuleDict({"fit": layer})
    assert not model.state_dict()
    model.load_state_dict({"fit.q": torch.zeros(1), "fit.A": torch.zeros(1)})
    with pytest.raises(RuntimeError, match="fit.other"):
        model.load_state_dict({"fit.other": torch.zeros(1)})


def test_bad_tensors(layer, given):
    A, b, total = given
    for tensors, error, message in [
        ((A, b), ValueError, "3 parameters, but got 2"),
        ((A, b.T, total), ValueError, r"parameter 1 \(b\) must have shape \(3,\)"),
        ((A, b, tensor([1, 1, 1])), ValueError, "one batch shape"),
        ((A, b.tolist(), total), TypeError, "parameter 1"),
        ((A, b.to("meta"), total), ValueError, "is on meta"),
        ((A, b * torch.nan, total), ValueError, r"parameter 1 \(b\) has NaN"),
    ]:
        with pytest.raises(error, match=message):
            layer(*tensors)


def test_a_parameter_of_the_wrong_sign_is_named():
    x, w = cp.Variable(), cp.Parameter(nonneg=True, name="w")
    with pytest.raises(ValueError, match=r"parameter 0 \(w\)"):
        CvxpyLayer(cp.Problem(cp.Minimize(x**2 + w * cp.abs(x))), [w], [x])(tensor(-1))


def test_bad_problems():
    x, a = cp.Variable(), cp.Parameter()
    good = cp.Problem(cp.Minimize(cp.abs(x - a)))
    for arguments, message in [
        ((cp.Problem(cp.Minimize(cp.abs(x - a * a * x))), [a], [x]), "DPP"),
        ((good, [], [x]), "parameters must list"),
        ((good, [a, a], [x]), "parameters must list"),
        ((good, a, [x]), "list or tuple"),
        ((good, [a], [cp.Variable()]), "variables holds"),
        ((cp.Problem(good.objective, [x == cp.Variable(integer=True)]), [a], [x]), "integer"),
    ]:
        with pytest.raises(ValueError, match=message):
            CvxpyLayer(*arguments)
