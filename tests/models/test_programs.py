"""Linear, quadratic and conic programs against CVXPY and finite differences."""

import numpy as np
import pytest
import scipy.sparse
import torch
from conic_programs import MIXED, blocks, inside, outside, program, reference, solve
from support import METHODS, TIGHT, check_gradients, close, outputs, tensor

import torch_ssn as ssn
from torch_ssn import functional as F

LINEAR = [("nonneg", 7), ("free", 1)]


def make(kind, seed=0):
    if kind == "qp":
        return program(LINEAR, 5, seed, rank=4)
    if kind == "lp":
        return {name: v for name, v in program(LINEAR, 5, seed, rank=0).items() if name != "Q"}
    cones = {"soc": [("soc", 4), ("soc", 3), ("soc", 2)], "psd": [("psd", 4)], "mixed": MIXED}
    return program(cones[kind], 9 if kind == "mixed" else 5, seed)


KINDS = ("lp", "qp", "soc", "psd", "mixed")
each_kind = pytest.mark.parametrize("kind", KINDS)
each_layout = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])


def agrees(solution, data, mu=0):
    x, objective = reference(data, mu)
    assert solution.solved
    close(solution.objective, objective, 1e-4 if mu else 1e-5)
    close(solution.x, x, 1e-3)


@each_kind
@each_layout
@pytest.mark.parametrize("mu", [0, 0.1, 1e-3])
def test_against_cvxpy(kind, layout, mu):
    data = make(kind)
    agrees(solve(data | {"A": layout(data["A"])}, smoothing=mu), data, mu)


@each_kind
@pytest.mark.parametrize("method", METHODS[1:])
def test_other_methods(kind, method):
    agrees(solve(make(kind), method=method), make(kind))


@each_kind
def test_duals_have_the_documented_sign(kind):
    data = make(kind)
    solution = solve(data, **TIGHT)
    x, nu = solution.x.numpy(), solution.duals[0].numpy()
    slack = data["c"] + data["A"].T @ nu + (data["Q"] @ x if "Q" in data else 0)
    assert outside(slack, data.get("cones", LINEAR), dual=True) < 1e-7
    close(slack @ x, 0, 1e-7)
    active = abs(nu) > 1e-7
    assert active[1:].any()
    close((data["A"] @ x)[active], np.where(nu > 0, data["upper"], data["lower"])[active], 1e-7)


@each_kind
@pytest.mark.parametrize("mu", [0, 0.05])
def test_batch_equals_its_items(kind, mu):
    items = [make(kind, seed) for seed in range(4)]
    varied = [name for name in items[0] if name not in ("cones", "bounds")]
    stacked = {name: tensor(np.stack([item[name] for item in items])) for name in varied}
    batch = solve(items[0] | {k: v.unflatten(0, (2, 2)) for k, v in stacked.items()}, smoothing=mu)
    for x, item in zip(batch.x.flatten(0, 1), items):
        close(x, solve(item, smoothing=mu).x, 1e-4)


@each_kind
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("mu", [0, 0.1])
def test_gradients(kind, sparse, mu):
    data = make(kind)
    where = tensor(data["A"]).nonzero().T

    def solution(c, entries, shift, L=None):
        A = torch.sparse_coo_tensor(where, entries, data["A"].shape, check_invariants=True)
        sides = {side: tensor(data[side]) + shift for side in ("lower", "upper")}
        given = {"c": c, "A": A if sparse else A.to_dense(), **sides}
        given |= {} if L is None else {"Q": tensor(data["Q"]) + L @ L.T}
        return solve(data | given, smoothing=mu, **TIGHT)

    inputs = {
        "c": np.stack([data["c"], 1.1 * data["c"]]),
        "entries": data["A"][data["A"] != 0],
        "shift": np.zeros(len(data["A"])),
    }
    check_gradients(solution, inputs | ({"L": np.ones((8, 1))} if kind == "qp" else {}))


@pytest.mark.parametrize("ceiling", [np.inf, 1e5])
def test_smoothing_where_the_quick_steps_fail(ceiling):
    data = program([("nonneg", 100)], 40, seed=3) | {"bounds": (None, ceiling)}
    solution = solve(data, smoothing=0.01, max_iter=60)
    x, nu = solution.x.numpy(), solution.duals[0].numpy()
    assert x.min() > 0
    close(x * (data["c"] + data["A"].T @ nu + 0.01 / (ceiling - x)), 0.01, 1e-4)


def bounded_cones(mirrored=True):
    data = make("mixed")
    centre = inside(MIXED, np.random.default_rng(0))
    upper = np.where(np.arange(len(centre)) % 3, np.inf, centre + 0.2)
    lower = centre - 0.6
    lower[17:20] = -np.inf  # the nonnegative entries, whose two floors would share a barrier
    if not mirrored:
        below = [2, 11, 14, 15, 26]  # the diagonals
        lower[below], upper[below] = -np.inf, np.inf
    return data | {"bounds": (lower, upper)}


@pytest.mark.parametrize("mu", [0, 0.1])
def test_bounds_on_cone_entries(mu):
    data = bounded_cones(mirrored=mu == 0)
    agrees(solve(data, smoothing=mu), data, mu)


@pytest.mark.parametrize("mu", [0, 0.1])
def test_gradient_of_bounds_on_cone_entries(mu):
    data = bounded_cones()

    def solution(drop, rise):
        bounds = tensor(data["bounds"][0]) - drop, tensor(data["bounds"][1]) + rise
        return solve(data | {"bounds": bounds}, smoothing=mu, **TIGHT)

    check_gradients(solution, {"drop": np.arange(28) / 200, "rise": 0.0})


@each_kind
@pytest.mark.parametrize("mu", [0, 0.1])
def test_module_with_a_warm_start(kind, mu):
    data = make(kind)
    options = {name: data[name] for name in ("bounds", "cones") if name in data}
    layer = {"lp": ssn.nn.LP, "qp": ssn.nn.QP}.get(kind, ssn.nn.Conic)
    layer = layer(**options, warm_start=True, smoothing=mu)
    cold = layer.solve(**{name: data[name] for name in data if name not in options})
    near = data | {"c": data["c"] + 1e-3 * np.cos(np.arange(len(data["c"])))}
    for moved in (near, make(kind, 1)):
        names = [name for name in ("Q", "c", "A", "lower", "upper") if name in data]
        warm = layer.solve(*(moved[name] for name in names))
        agrees(warm, moved, mu)
        assert moved is not near or warm.iterations <= min(3, cold.iterations)


@pytest.mark.parametrize("mu", [0, 0.1])
def test_vmap(mu):
    data = bounded_cones()
    costs = tensor(data["c"] + np.random.default_rng(0).normal(size=(3, 28)) / 20, grad=True)

    def loss(c):
        return solve(data | {"c": c}, smoothing=mu, **TIGHT).x.square().sum(-1)

    gradients, values = torch.func.vmap(torch.func.grad_and_value(loss))(costs.detach())
    close(values, loss(costs))
    close(gradients, torch.autograd.grad(loss(costs).sum(), costs)[0])


@each_layout
def test_many_semidefinite_blocks(layout):
    data = program([("psd", size) for size in (3, 1, 5, 2, 3, 8, 2, 5, 4) * 2], 20)
    agrees(solve(data | {"A": layout(data["A"])}), data)


def test_doubly_nonnegative():
    """Schrijver's bound on the stability number of the 5-cycle is √5."""
    rows = [np.eye(5).ravel()] + [np.eye(25)[5 * i + (i + 1) % 5] for i in range(5)]
    b = np.eye(6)[0]
    solution = F.conic(-np.ones(25), np.stack(rows), b, b, [("psd", 5)], bounds=(0, None))
    close(solution.objective, -(5**0.5))


def test_frequency_assignment():
    """Unit diagonal; the entries of edges are at least −1/(k − 1), and some exactly that."""
    rng, n, k = np.random.default_rng(0), 14, 4
    W = np.triu(rng.random((n, n)) * (rng.random((n, n)) < 0.6), 1)
    W, apart = W + W.T, (W + W.T > 0.9).ravel()
    C = (k - 1) / (2 * k) * (W - np.diag(W.sum(1))) + np.diag(W.sum(1)) / 2
    bounds = np.where(W.ravel() > 0, -1 / (k - 1), -np.inf), np.where(apart, -1 / (k - 1), np.inf)
    A = np.eye(n * n)[:: n + 1]
    data = {"c": C.ravel(), "A": A, "lower": 1, "upper": 1, "cones": [("psd", n)], "bounds": bounds}
    solution = solve(data | {"A": scipy.sparse.csr_matrix(A)})
    close(solution.objective, reference(data)[1])
    assert outside(solution.x.numpy(), data["cones"]) < 1e-9


@each_layout
@pytest.mark.parametrize("rank", [0, 2, 8])
def test_l1(layout, rank):
    data = program([("free", 5), ("nonneg", 3)], 4, rank=rank) | {"l1": 0.7}
    solution = solve(data | {"A": layout(data["A"]), "Q": layout(data["Q"])})
    agrees(solution, data)
    assert (solution.x == 0).any()
    check_gradients(lambda **given: solve(data | given, **TIGHT), {"l1": 0.7, "c": data["c"]})


@each_kind
@each_layout
def test_repeated_dependent_and_zero_rows(kind, layout):
    data = make(kind)
    mix = np.eye(len(data["A"]))
    more = np.stack([mix[0], mix[0] - 2 * mix[4], 0 * mix[0], 0 * mix[0]])
    b, loose = more[:, [0, 4]] @ data["lower"][[0, 4]], np.array([0, 0, 0, 1])
    padded = data | {
        "A": layout(np.r_[data["A"], more @ data["A"], data["A"]]),
        "lower": np.r_[data["lower"], b - loose, data["lower"]],
        "upper": np.r_[data["upper"], b + loose, data["upper"]],
    }
    costs = [tensor(data["c"], grad=True) for _ in range(2)]
    solutions = [solve(own | {"c": c}, tol=1e-8) for own, c in zip((data, padded), costs)]
    agrees(solutions[1], data)
    for solution in solutions:
        (solution.x.square().sum() + solution.objective).backward()
    close(costs[1].grad, costs[0].grad, 1e-4)


@each_kind
@pytest.mark.parametrize("settings", [{}, {"smoothing": 0.1}, {"method": "alm"}])
def test_huge_bounds_are_infinite(kind, settings):
    data = make(kind)
    huge = {side: data[side].clip(-1e20, 1e20) for side in ("lower", "upper")}
    huge["bounds"] = np.maximum(data.get("bounds", [-np.inf])[0], -1e20), 1e30
    close(outputs(solve(data | huge, **settings)), outputs(solve(data, **settings)), 1e-4)


@pytest.mark.parametrize("kind", ["lp", "qp", "soc"])
@each_layout
def test_linear_solvers_agree(kind, layout, monkeypatch):
    data = make(kind)

    def answer(linear_solver):
        c = tensor(np.stack([data["c"], 2 * data["c"]]), grad=True)
        solution = solve(
            data | {"c": c, "A": layout(data["A"])}, linear_solver=linear_solver, tol=1e-9
        )
        (gradient,) = torch.autograd.grad(outputs(solution).square().sum(), c)
        return torch.cat([outputs(solution), gradient.flatten()])

    expected = answer("dense")
    for linear_solver in ("auto", "sparse", "cg"):
        close(answer(linear_solver), expected)
    monkeypatch.setattr("torch_ssn._linalg.host.qdldl", None)
    close(answer("sparse"), expected)


@pytest.mark.parametrize("scipy_only", [False, True])
def test_dense_column_and_large_cone_cause_no_fill(scipy_only, monkeypatch):
    """min t with ‖z‖ ≤ t and z + s = b: s is the mean of b."""
    from torch_ssn._linalg import host

    n, sizes, update = 3000, [], host.HostFactor.update
    if scipy_only:
        monkeypatch.setattr(host, "qdldl", None)

    def recording(factor, values):
        update(factor, values)
        sizes.append(factor.backend.lower().nnz)

    monkeypatch.setattr(host.HostFactor, "update", recording)
    b = np.random.default_rng(0).normal(size=n) + 2
    A = scipy.sparse.hstack([np.ones((n, 1)), np.zeros((n, 1)), scipy.sparse.identity(n)])
    solution = F.conic(np.eye(1, n + 2, 1)[0], A, b, b, [("free", 1), ("soc", n + 1)])
    close(solution.x[:2], [b.mean(), b.std() * n**0.5])
    assert 0 < max(sizes) < 15 * n


@each_kind
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_rescaling(kind, scale):
    """The objective, x and the rows in other units, as one batch."""
    data = make(kind)
    cost, unit, row = np.array([[scale, 1, 1], [1, scale, 1], [1, 1, scale]]).T[..., None]
    scaled = data | {"c": cost * data["c"], "A": row[..., None] * data["A"]}
    scaled |= {side: unit * row * data[side] for side in ("lower", "upper")}
    if "Q" in data:
        scaled["Q"] = (cost / unit)[..., None] * data["Q"]
    close(solve(scaled).x / tensor(unit), solve(data).x.expand(3, -1), 1e-4)


@each_kind
def test_rows_and_cones_of_very_different_scales(kind):
    data, rng = make(kind), np.random.default_rng(1)
    row, column = 10 ** rng.uniform(-5, 5, len(data["A"])), np.ones(len(data["c"]))
    for cone, size, own in blocks(data.get("cones", LINEAR)):
        column[own] = 10 ** rng.uniform(-4, 4, 1 if cone in ("soc", "psd") else size)
    scaled = data | {"c": data["c"] * column, "A": row[:, None] * data["A"] * column}
    scaled |= {side: row * data[side] for side in ("lower", "upper")}
    if "Q" in data:
        scaled["Q"] = column[:, None] * data["Q"] * column
    close(solve(scaled).x * tensor(column), reference(data)[0], 1e-3)


def test_float32_data():
    data = make("mixed")
    solution = solve(data | {"c": tensor(data["c"]).float()})
    assert solution.x.dtype == torch.float32
    agrees(solution, data)
    single = solve(data, compute_dtype=torch.float32)
    close(single.objective, solution.objective, 1e-3)


def test_cones_without_rows():
    solution = F.conic([1.0, 0, 0, 1], None, None, None, [("psd", 2)], smoothing=0.5)
    close(solution.x, [0.5, 0, 0, 0.5])
    assert solution.duals == ()


@pytest.mark.parametrize(
    ("cones", "error", "message"),
    [
        ([("nonneg", 3)], ValueError, "cones cover 3 entries, but c has 4"),
        ([("psd", 4)], ValueError, "cones cover 16"),
        ([("rotated", 4)], ValueError, "kind 'rotated'"),
        ([("exp", 4)], ValueError, "listed as"),
        ([("pow", 3), ("free", 1)], ValueError, "alpha .* between 0 and 1"),
        ([("pow", None), ("free", 1)], TypeError, "alpha in cones"),
        ([("soc", -1), ("free", 5)], ValueError, "size in cones"),
        ([("soc", 4.5)], TypeError, "size in cones"),
        (("soc", 4), TypeError, "must list pairs"),
        (None, TypeError, "must list pairs"),
    ],
)
def test_bad_cones(cones, error, message):
    with pytest.raises(error, match=message):
        F.conic(np.ones(4), np.ones((1, 4)), 1, 1, cones)


@pytest.mark.parametrize("cones", [[("soc", 2), ("free", 2)], [("psd", 2)]])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
def test_bad_shapes(cones, layout):
    with pytest.raises(ValueError, match=r"\bA\b"):
        F.conic(np.ones(4), layout(np.ones((1, 5))), 1, 1, cones)
    with pytest.raises(ValueError, match="lower"):
        F.conic(np.ones(4), layout(np.ones((1, 4))), 1, 1, cones, bounds=(np.zeros(3), None))
