"""Small problems on which a CVXPY front end is easily wrong."""

import pickle
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
from pretend import deterministic
from torch.utils._python_dispatch import TorchDispatchMode

import torch_ssn as ssn
from torch_ssn.interop.cvxpy import SSN, CvxpyLayer

P = np.array([4.0, -3.0, 2.0])
POINT = np.array([1.0, 2.0, 3.0])
PROJECTED = [1, 2.16, 2.88]
# I − B·pinv(B), for a B with the columns (1, 0, 0) and (0, 3, 4)
N = np.array([[-2.2e-16, -4.2e-17, 0], [0, 0.64, -0.48], [0, -0.48, 0.36]])


def tensor(array):
    return torch.tensor(np.asarray(array, float), requires_grad=True)


def by_layer(problem, x):
    parameters = problem.parameters()
    (found,) = CvxpyLayer(problem, parameters, [x])(*(tensor(own.value) for own in parameters))
    return found.detach().numpy()


def by_solver(problem, x):
    problem.solve(solver=SSN())
    assert problem.status == cp.OPTIMAL
    return x.value


either_front_end = pytest.mark.parametrize("solved", [by_layer, by_solver])


def nearest(x, point, constraints=(), penalty=0):
    target = cp.Parameter(x.shape, value=point)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target) + penalty), list(constraints))


@either_front_end
@pytest.mark.parametrize(
    "penalty, wanted",
    [
        (lambda x: cp.sum(cp.cumsum(cp.abs(x))), [2.5, -2, 1.5]),
        (lambda x: cp.cumsum(cp.square(x))[1] + 2 * cp.norm1(x), [1.5, -1, 1]),
        (lambda x: cp.transforms.indicator([x >= 0]) + 2 * cp.norm1(x), [3, 0, 1]),
        (lambda x: cp.quad_form(cp.Parameter(value=2.0) * x, np.eye(3)), P / 5),
    ],
    ids=["cumsum", "cumsum beside a penalty", "indicator", "a parameter in quad_form's x"],
)
@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
def test_no_term_is_lost(solved, penalty, wanted):
    x = cp.Variable(3)
    np.testing.assert_allclose(solved(nearest(x, P, penalty=penalty(x)), x), wanted, atol=1e-5)


@pytest.mark.parametrize("has_parameter_as_P", [False, True])
def test_a_parameter_inside_a_quadratic_constraint(has_parameter_as_P):
    x, a = cp.Variable(3), cp.Parameter(value=2.0)
    Q = cp.Parameter((3, 3), PSD=True, value=np.eye(3)) if has_parameter_as_P else np.eye(3)
    ball = cp.quad_form(a * x, np.eye(3)) <= 4
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q) - 2 * P @ x), [ball])
    np.testing.assert_allclose(by_layer(problem, x), P / np.linalg.norm(P), atol=1e-5)


@pytest.mark.parametrize("outer", [cp.exp, lambda q: cp.cumsum(cp.hstack([q, q]))[1]])
def test_a_parameter_that_cvxpy_would_fix_is_refused(outer):
    x, Q = cp.Variable(3), cp.Parameter((3, 3), PSD=True, value=np.eye(3))
    with pytest.raises(ValueError, match="quad_form"):
        CvxpyLayer(cp.Problem(cp.Minimize(outer(cp.quad_form(x, Q)))), [Q], [x])


def test_a_parameter_as_a_cones_exponent_is_refused():
    x, a = cp.Variable(3), cp.Parameter(pos=True, value=0.3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a)), [cp.PowCone3D(*x, a)])
    with pytest.raises(ValueError, match="alpha"):
        CvxpyLayer(problem, [a], [x])


def test_only_the_penalties_that_fail_the_check_go_to_the_cone_form():
    x = cp.Variable(3)
    uneven = np.arange(1, 4) @ cp.exp(x)
    penalty = cp.sum(cp.cumsum(cp.abs(x))) + uneven + cp.sum(cp.logistic(x) - cp.entr(x))
    problem = nearest(x, P, penalty=penalty)
    kinds = {own.kind for own in CvxpyLayer(problem, problem.parameters(), [x])._program.summands}
    assert kinds == {"square", "logistic", "neg_entropy"}


@either_front_end
@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [N @ x == 0],
        lambda x: [1e3 * N @ x == 0],
        lambda x: [row @ x == 0 for row in N],
        lambda x: [N @ x <= 0, N @ x >= 0],
        lambda x: [np.array([N[0] * [1, 0, 0], N[1]]) @ x >= 0],
        lambda x: [cp.Parameter((3, 3), value=N) @ x == 0],
        lambda x: [N @ (x - cp.Parameter(3, value=[5, 3, 4])) == 0],
        lambda x: [N[1] @ x == 0, 1e-16 * np.eye(2, 3) @ x == 0],
        lambda x: [N[1] @ x == 0, np.zeros(3) @ x == 1e-17],
    ],
    ids=["one", "scaled", "loop", "sides", "bound", "parameter", "offset", "whole", "no entries"],
)
def test_a_row_of_rounding_errors_is_no_constraint(solved, constraints):
    x = cp.Variable(3)
    np.testing.assert_allclose(solved(nearest(x, POINT, constraints(x)), x), PROJECTED, atol=1e-5)


@either_front_end
@pytest.mark.parametrize("scales", [(1, 1e-12), (1e9, 1e-9), (1e-19, 1e-19)])
def test_rows_in_small_units_are_constraints(solved, scales):
    x, A = cp.Variable(3), np.diag(scales) @ [[1, 1, 0], [0, 1, 1]]
    found = solved(nearest(x, POINT, [A @ x == A @ [1, 0, 1]]), x)
    np.testing.assert_allclose(found, [1, 0, 1], atol=1e-5)


@pytest.mark.parametrize("width", [3, 3000], ids=["dense", "sparse"])
def test_each_item_has_its_own_void_rows(width):
    x, A, target = cp.Variable(width), cp.Parameter((3, 3)), cp.Parameter(3)
    objective = cp.sum_squares(x[:3] - target) + cp.sum_squares(x[3:])
    rows = [A @ x[:3] == 0, x[:10] + cp.sum(x[:2]) <= 99]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(objective), rows), [A, target], [x])
    matrices, point = tensor([N, N + np.diag([1, 0, 0])]), tensor(POINT)
    (found,) = layer(matrices, point)
    np.testing.assert_allclose(found.detach()[:, :3], [PROJECTED, [0, 2.16, 2.88]], atol=1e-5)
    np.testing.assert_allclose(torch.autograd.grad(found[0, 0], point)[0], [1, 0, 0], atol=1e-5)
    torch.testing.assert_close(torch.vmap(layer, (0, None))(matrices, point)[0], found)


def test_variables_that_a_void_row_seems_to_define():
    x, y = cp.Variable(3), cp.Variable()
    problem = nearest(x, POINT, [cp.hstack([N @ x, y - x[0]]) == 0])
    np.testing.assert_allclose(by_layer(problem, x), PROJECTED, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_imaginary_part_of_a_real_equality(seed):
    rng = np.random.default_rng(seed)
    U = np.linalg.qr(rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3)))[0]
    A, C = U @ np.diag([1.0, 2, 3]) @ U.conj().T, rng.normal(size=(3, 3))
    X = cp.Variable((3, 3), hermitian=True)
    rows = [X >> 0, cp.trace(X) == 1, cp.trace(A @ X) == 2]
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(C @ X))), rows)
    assert problem.solve(solver=SSN()) == pytest.approx(problem.solve(cp.CLARABEL), abs=1e-5)


@either_front_end
@pytest.mark.parametrize(
    "f, wanted", [(cp.square, 1), (cp.exp, 2 * np.e), (lambda x: cp.abs(x) + 1, 2)]
)
def test_perspective(solved, f, wanted):
    x, s, t = cp.Variable(), cp.Variable(nonneg=True), cp.Variable()
    rows = [x >= cp.Parameter(value=2.0), s <= 4]
    perspective = cp.perspective(f(x), s, f_recession=cp.abs(x))
    problem = cp.Problem(cp.Minimize(t), [*rows, perspective <= t])
    assert solved(problem, t) == pytest.approx(wanted, abs=1e-5)
    problem = cp.Problem(cp.Minimize(perspective), rows)
    assert solved(problem, x) == pytest.approx(2, abs=1e-5)


def test_no_variable_is_used():
    x = cp.Variable(3)
    none = x[np.zeros(3, bool)]
    for rows, status in [
        ([none >= 1], cp.OPTIMAL),
        ([cp.sum(none) <= 1, cp.sum(none) == 0], cp.OPTIMAL),
        ([cp.sum(none) >= 1], cp.INFEASIBLE),
    ]:
        problem = cp.Problem(cp.Minimize(2), rows)
        assert problem.solve(solver=SSN()) == (2 if status == cp.OPTIMAL else np.inf)
        assert problem.status == status
    empty, a = cp.Variable(0), cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Minimize(a), [empty >= 1]), [a], [empty])
    solution = layer.solve(tensor([2, 3]))
    assert solution.x[0].shape == (2, 0) and solution.objective.tolist() == [2, 3]


@pytest.mark.filterwarnings("error")
@either_front_end
@pytest.mark.parametrize("attributes", [{}, {"nonneg": True}, {"bounds": [0, 1]}])
def test_a_kelly_bet_is_silent(solved, attributes):
    w, chances = cp.Variable(3, **attributes), np.array([0.5, 0.3, 0.2])
    growth = chances @ cp.log(np.diag([2.0, 3, 6]) @ w)
    problem = cp.Problem(cp.Maximize(growth), [w >= 0, cp.sum(w) == 1])
    np.testing.assert_allclose(solved(problem, w), chances, atol=1e-5)


@pytest.mark.filterwarnings("ignore::torch_ssn.SolverWarning")
@pytest.mark.parametrize("solver_args", [{}, {"on_failure": "raise"}])
def test_a_handler_for_cvxpylayers_catches_the_error(solver_args, monkeypatch):
    x, cap = cp.Variable(), cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Minimize(x), [x >= 0, x <= cap]), [cap], [x])
    with monkeypatch.context() as without, pytest.raises(ssn.SolverError, match="INFEASIBLE"):
        without.setitem(sys.modules, "diffcp", None)
        layer(tensor(-1), solver_args=solver_args)
    diffcp = pytest.importorskip("diffcp")
    with pytest.raises(diffcp.SolverError, match="INFEASIBLE") as caught:
        layer(tensor(-1), solver_args=solver_args)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, ssn.SolverError) and isinstance(copy, diffcp.SolverError)


class Layouts(TorchDispatchMode):
    seen = frozenset()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.seen |= {part.layout for part in args if torch.is_tensor(part)}
        return operation(*args, **(kwargs or {}))


def test_deterministic_mode_uses_no_sparse_tensor():
    x, b, M = cp.Variable(3), cp.Parameter(2), np.arange(6.0).reshape(3, 2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - M @ b))), [b], [x])
    given = tensor([[1, 2], [3, 4]])
    with deterministic(), Layouts() as layouts:
        (found,) = layer(given)
        found.sum().backward()
    assert layouts.seen == {torch.strided}
    np.testing.assert_allclose(found.detach(), given.detach().numpy() @ M.T, atol=1e-6)
    np.testing.assert_allclose(given.grad, [M.sum(0)] * 2, atol=1e-6)
