"""The exponential and the power cone, as atoms and in conic programs, and the Q of those."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from conic_programs import check_along_a_line, inside, outside, program, proves, reference, solve
from support import TIGHT, close, minimum, route, tensor

import torch_ssn as ssn
from torch_ssn import atoms, operators
from torch_ssn import functional as F
from torch_ssn.testing import bind

SMALL = [("pow", 0.3), ("exp", 3), ("nonneg", 1)]
MIXED = [("exp", 3), ("soc", 3), ("pow", 0.3), ("free", 1), ("psd", 2), ("pow", 0.9), ("exp", 3)]


def planted(alpha, rng, count):
    """Points of the curved boundary, with normals at them, whose entries differ by up to e⁶⁰."""
    r, t = rng.uniform(-30, 30, (2, count)) * rng.random(count) ** 2
    if alpha is None:
        pair = [r, 1 + 0 * r, np.exp(r)], [1 + 0 * r, 1 - r, -np.exp(-r)]
    else:
        x, y, z = np.exp(r), np.exp(t), np.exp(alpha * r + (1 - alpha) * t) * np.sign(r)
        pair = [x, y, z], [-alpha / x, (alpha - 1) / y, 1 / z]
    return [np.stack(v, -1) / np.linalg.norm(v, axis=0)[:, None] for v in pair]


@pytest.mark.parametrize("alpha", [None, 0.001, 0.5, 0.8])
@pytest.mark.parametrize(("dtype", "decades"), [(torch.float64, 200), (torch.float32, 20)])
def test_projections_over_extreme_scales(alpha, dtype, decades):
    rng = np.random.default_rng(0)
    point, normal = (v * 10 ** rng.uniform(-8, 0, (500, 1)) for v in planted(alpha, rng, 500))
    scale = 10 ** rng.uniform(-decades, decades, (500, 1))
    cone = bind(atoms.ExpCone() if alpha is None else atoms.PowerCone(alpha), (3,), dtype)
    u = tensor((point + normal) * scale).to(dtype).requires_grad_()
    x, jacobian = cone.linearize(u, u.new_ones(1, 1))
    size, eps = np.linalg.norm(point + normal, axis=-1, keepdims=True), torch.finfo(dtype).eps
    close((x.detach().numpy() / scale - point) / size, 0, 100 * eps)
    v = tensor(rng.normal(size=(500, 3))).to(dtype)
    # Within rounding of a kink, the two may take different sides.
    is_clear = np.minimum(*(np.linalg.norm(part, axis=-1) for part in (point, normal))) > 1e3 * eps
    close(torch.autograd.grad(x, u, v)[0][is_clear], jacobian.apply(v)[is_clear], eps**0.3)


def test_the_power_cone_of_one_half_is_smooth_across_z_equal_to_zero():
    cone, u = bind(atoms.PowerCone(0.5), (3,)), tensor([[1.0, -3.0, 0.0]], grad=True)
    assert torch.autograd.gradgradcheck(lambda u: cone.prox(u, u.new_ones(1, 1)), [u])


@pytest.mark.parametrize("method", ["auto", "alpdsn"])
def test_mixed_cones_agree_with_cvxpy(method):
    data = program(MIXED, 9) | {"bounds": (-3.0, 3.0)}
    solution, (x, objective) = solve(data, method=method), reference(data)
    close(solution.objective, objective)
    close(solution.x, x, 1e-3)
    assert outside(solution.x.numpy(), MIXED) < 1e-10


@pytest.mark.parametrize("kind", ["exp", "pow"])
def test_hundreds_of_cones_in_unlike_units(kind):
    rng = np.random.default_rng(1)
    cones = [(kind, 3 if kind == "exp" else alpha) for alpha in rng.uniform(0.05, 0.95, 200)]
    A = scipy.sparse.random(250, 600, 0.01, random_state=0, data_rvs=rng.standard_normal)
    b, c = A @ inside(cones, rng), inside(cones, rng, dual=True) + A.T @ rng.normal(size=250)
    x = cp.Variable(600)
    triple = x[0::3], x[1::3], x[2::3]
    cone = cp.ExpCone(*triple) if kind == "exp" else cp.PowCone3D(*triple, [a for _, a in cones])
    rows, columns = 10 ** rng.uniform(-4, 4, 250), np.repeat(10 ** rng.uniform(-2, 2, 200), 3)
    scaled = scipy.sparse.diags(rows) @ A @ scipy.sparse.diags(columns)
    solution = F.conic(c * columns, scaled, b * rows, b * rows, cones, linear_solver="sparse")
    close(solution.objective, minimum(c @ x, [A @ x == b, cone]))
    assert route(solution)[0] == "path" and solution.iterations < 50


def test_cones_in_a_term_fit_a_p_norm():
    rng = np.random.default_rng(2)
    A, b, x = rng.normal(size=(12, 3)), rng.normal(size=12), cp.Variable(3)
    minimum(cp.pnorm(A @ x - b, 3))
    # Row i is (tᵢ, 1, aᵢx − bᵢ).
    op = {"t": np.kron(np.eye(12), [[1], [0], [0]]), "x": np.kron(A, [[0], [0], [1]])}
    term = ssn.Term(atoms.PowerCone(1 / 3), op, np.stack([0 * b, 0 * b - 1, b], -1).ravel())
    close(
        ssn.solve(ssn.Problem({"t": 12, "x": 3}, c={"t": 1.0}, terms=[term])).x["x"], x.value, 1e-4
    )


def test_closed_forms_in_a_batch():
    """The least z is eˣ, and the largest is xᵅ."""
    x, alpha = tensor([-6.0, 0.5, 5.0]), tensor([0.1, 0.5, 0.8], grad=True)
    sides = torch.stack([x, x**0, x.exp(), x**0], -1)
    layer = ssn.nn.Conic([("exp", 3), ("pow", alpha)], tol=1e-9)
    found = layer(np.array([0, 0, 1.0, 0, 0, -1]), np.eye(6)[[0, 1, 3, 4]], sides, sides)
    close(found[:, 2].log(), x)
    close(found[:, 5].log(), alpha * x)
    close(torch.autograd.grad(found[:, 5].log().sum(), alpha)[0], x, 1e-4)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, "function"])
def test_a_quadratic_cost(form):
    data, root = program(MIXED, 6, seed=3), np.random.default_rng(0).normal(size=(20, 4))
    Q = root @ root.T
    given = operators.MatrixFree(lambda x: x @ tensor(Q)) if form == "function" else form(Q)
    close(solve(data | {"Q": given}).objective, reference(data | {"Q": Q})[1])


def test_smoothing_solves_the_barrier_problem():
    data = program(SMALL, 3, seed=4)
    close(solve(data, smoothing=0.1, tol=1e-9).x, reference(data, mu=0.1)[0], 1e-4)


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_two_derivatives(smoothing):
    data = program(SMALL, 3, seed=5)

    def function(c, A, b, root, alpha):
        cones = [("pow", alpha), *SMALL[1:]]
        return F.conic(c, A, b, b, cones, Q=root @ root.mT, smoothing=smoothing, **TIGHT)

    b = data["A"] @ inside(SMALL, np.random.default_rng(0))
    inputs = {"c": data["c"], "A": data["A"], "b": b, "root": np.eye(7) / 2, "alpha": 0.3}
    check_along_a_line(function, inputs)


@pytest.mark.parametrize("status", [ssn.Status.INFEASIBLE, ssn.Status.UNBOUNDED])
def test_certificates(status):
    rng = np.random.default_rng(6)
    A, x, z = rng.normal(size=(4, 20)), inside(MIXED, rng), inside(MIXED, rng, dual=True)
    if status == ssn.Status.INFEASIBLE:
        A[0], c = z, z
        b = A @ x * [-1, 1, 1, 1]
    else:
        A, c = A - np.outer(A @ x, x) / (x @ x), -x
        b = A @ inside(MIXED, rng)
    solution = F.conic(c, A, b, b, MIXED, on_failure="ignore")
    assert solution.status == status
    assert proves(status, solution.x.numpy(), solution.duals[0].numpy(), c, A, b, b, MIXED)


def test_an_argument_that_is_no_list_of_triples():
    with pytest.raises(ValueError, match=r"ExpCone needs an argument of shape \(3k,\)"):
        ssn.solve(ssn.Problem((3, 2), p=atoms.ExpCone()))
