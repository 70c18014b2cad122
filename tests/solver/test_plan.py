"""The trace, the routes that problems take, the one budget, and backward from the kept factors."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from instances import weighed_sum
from support import METHODS, close, outputs, regression_data, route, tensor

import torch_ssn as ssn
from torch_ssn import Status, atoms
from torch_ssn import functional as F
from torch_ssn._implicit import autograd
from torch_ssn._solver import drivers, goal, methods

A, B = regression_data()
SHORT, SHORT_B = regression_data(10, 30)
WIDE, WIDE_B = regression_data(100, 4000)
NEWTON_STAGES = {"newton", "active-set", "path", "dense-kernel"}


def covariance(seed=0, n=70):
    """Of one factor on ten rows, which differ from seed to seed."""
    rng = np.random.default_rng(seed)
    loadings = rng.permutation(np.r_[np.linspace(1, 0.3, 10), np.zeros(n - 10)])
    rows = 1.5 * rng.normal(size=(60, 1)) * loadings + 0.5 * rng.normal(size=(60, n))
    return tensor(rows.T @ rows / 60)


def quadratic():
    return A.T @ A, -B @ A, A[:4]


# The trace


@pytest.mark.backend("torch")
def test_records():
    solution = F.lasso(*regression_data(batch=(5,)), 1.0)
    start, finish = solution.trace
    assert type(solution.trace) is tuple and isinstance(start, ssn.StageRecord)
    assert route(solution) == ["douglas-rachford", "active-set"]
    assert (start.items, finish.items, finish.linear_solver) == (5, 5, "dense")
    assert start.steps > 0 and finish.steps == solution.iterations.max() > 0
    assert start.seconds > 0 and finish.seconds > 0


@pytest.mark.parametrize("linear_solver", ["dense", "sparse", "cg"])
@pytest.mark.parametrize("method", ["alpdsn", "alm"])
def test_a_method_is_the_newton_stage_alone(method, linear_solver):
    (record,) = F.lasso(A.to_sparse(), B, 1.0, method=method, linear_solver=linear_solver).trace
    assert (record.name, record.linear_solver) == ("newton", linear_solver)


def test_verbose_prints_the_trace(capsys):
    solution = F.bpdn(SHORT, SHORT_B, 1.0, verbose=True)
    _, *rows = capsys.readouterr().out.splitlines()
    assert len(rows) == len(solution.trace) > 1
    for row, record in zip(rows, solution.trace):
        name, solver, items, steps, seconds = row.split()
        assert (name, solver) == (record.name, record.linear_solver or "-")
        assert (int(items), int(steps)) == (record.items, record.steps)
        close(float(seconds), record.seconds, 1e-4)


def test_arguments_are_the_images_with_exact_zeros():
    terms = [ssn.Term(atoms.SquaredL2(), A, B), ssn.Term(atoms.L1(8.0))]
    solution = ssn.solve(ssn.Problem(6, terms=terms, constraints=[ssn.Constraint(A[:2], upper=0)]))
    rows, fit, copy = solution.arguments
    close(torch.cat([rows, fit, copy]), torch.cat([A[:2], A, torch.eye(6)]) @ solution.x)
    assert rows.max() <= 0 and (copy == 0).any()


# Routes


def unlike_columns():
    A, b = regression_data(30, 60)
    return F.l1_ball_regression(A * torch.logspace(-4, 4, 60), b, 1.0, norm=1)


def by_function(function):
    b = torch.linspace(0, 100, 400, dtype=torch.float64).square().sin().cumsum(0)
    return F.lasso(ssn.operators.MatrixFree(function), b, 1.0)


REACHES = {
    "dense-kernel": lambda: F.lasso(A, B, 1.0, backend="auto"),
    "support": lambda: by_function(lambda x: x + 0.9 * x.roll(1, -1)),
    "chunked": lambda: by_function(lambda x: x.cumsum(-1).cumsum(-1)),
    "douglas-rachford": lambda: F.lasso(A, B, 1.0),
    "active-set": lambda: F.qp(*quadratic(), -1, 1),
    "gram": lambda: F.multi_task_lasso(A, A[:, :3].square(), 1.0),
    "proximal-newton": lambda: F.poisson_lasso(A, B.square(), 1.0),
    "gradient": lambda: F.logistic_lasso(A, B > 0, 0.5),
    "newton": lambda: F.group_lasso(A, B, 1.0, [0, 0, 1, 1, 2, 2]),
    "admm": lambda: F.tv_restore(WIDE[:12, :12], 0.3, tol=1e-4),
    "path": lambda: F.lp([1.0, 2], [[1.0, 1]], 1, 1, bounds=(0, None)),
    "sieve": lambda: F.lasso(WIDE, WIDE_B, 30.0),
    "secant": lambda: F.bpdn(SHORT, SHORT_B, 1.0),
    "submatrix": lambda: F.sparse_pca(covariance(), 0.3),
    "lift": unlike_columns,
    "feasibility": lambda: F.lp(
        [-1.0, 0], [[1.0, -1]], 1, 1, bounds=(0, None), on_failure="ignore"
    ),
    "recession": lambda: F.qp(*quadratic(), -1, 1, tol=1e-30, on_failure="ignore"),
}


def test_every_stage_has_a_problem_here_and_a_row_in_the_docs():
    folder = Path(methods.__file__).parent
    source = "".join(file.read_text(encoding="utf-8") for file in folder.rglob("*.py"))
    names = set(re.findall(r'^    name = "(.+)"', source, re.MULTILINE)) | goal.DRIVERS
    page = (Path(__file__).parents[2] / "docs/method.md").read_text(encoding="utf-8")
    table = page.split("### The stages")[1].split("\n\n")[2]
    assert {name for name in drivers.__all__ if name.islower()} == goal.DRIVERS
    assert names == set(REACHES)
    assert sorted(names) == sorted(re.findall(r"^\| `([a-z-]+)` \|", table, re.MULTILINE))


@pytest.mark.parametrize("name", REACHES)
@pytest.mark.backend("torch")
def test_stage_is_reached(name):
    solution = REACHES[name]()
    assert any(record.name == name and record.steps for record in solution.trace)
    expected = {"feasibility": Status.UNBOUNDED, "recession": Status.INACCURATE}
    assert solution.status == expected.get(name, Status.SOLVED)


def own_lasso(A, b):
    return ssn.Problem(A.shape[-1], p=atoms.L1(9.0), terms=[ssn.Term(atoms.SquaredL2(), A, b)])


def own_qp(Q, c, A):
    return ssn.Problem(6, Q=Q, c=c, constraints=[ssn.Constraint(A, -1, 1)])


def own_bpdn(A, b):
    return ssn.Problem(30, p=atoms.L1(), terms=[ssn.Term(atoms.L2Ball(1.0), A, b)])


def own_sparse_pca(S):
    return ssn.Problem((70, 70), p=atoms.Fantope(1), terms=[ssn.Term(atoms.L1(0.3))], c=-S)


TWINS = {
    "lasso": (partial(F.lasso, lam=9.0), own_lasso, (A, B)),
    "wide lasso": (partial(F.lasso, lam=9.0), own_lasso, (WIDE, WIDE_B)),
    "qp": (partial(F.qp, lower=-1, upper=1), own_qp, quadratic()),
    "bpdn": (partial(F.bpdn, rho=1.0), own_bpdn, (SHORT, SHORT_B)),
    "sparse_pca": (partial(F.sparse_pca, lam=0.3), own_sparse_pca, (covariance(),)),
}


@pytest.mark.parametrize("name", TWINS)
def test_the_route_follows_the_structure_alone(name):
    model, build, data = TWINS[name]

    class Own(ssn.nn.CompositeLayer):
        problem = staticmethod(build)

    named, own, single = model(*data), Own().solve(*data), model(*(part[None] for part in data))
    assert route(own) == route(single) == route(named)
    close(own.x, named.x)
    close(single.x[0], named.x)


@pytest.mark.parametrize("rank", [1, 2])
def test_submatrices_of_a_batch_of_different_matrices(rank):
    S = torch.stack([covariance(seed) for seed in range(3)]).requires_grad_()
    solution = F.sparse_pca(S, 0.3, rank=rank, tol=1e-8)
    first = solution.trace[0]
    assert (first.name, first.items) == ("submatrix", 3) and first.steps > 0
    X, Y = solution.x.detach(), solution.duals[0].detach().clamp(-0.3, 0.3)
    bound = torch.linalg.eigvalsh(S - Y)[:, -rank:].sum(-1)
    close((S * X - 0.3 * X.abs()).sum((1, 2)), bound, 1e-6)
    assert len({tuple(x.any(0).tolist()) for x in X}) == 3
    (together,) = torch.autograd.grad(sum(map(weighed_sum, solution.x)), S)
    for k in range(3):
        x = F.sparse_pca(S[k], 0.3, rank=rank, tol=1e-8).x
        close(X[k], x)
        close(together[k], torch.autograd.grad(weighed_sum(x), S)[0][k], 1e-4)


# One budget

NESTED = {
    "secant": partial(F.bpdn, SHORT, SHORT_B, 0.1),
    "sieve": partial(F.sqrt_lasso, WIDE, WIDE_B, 2.0, method="alm"),
    "submatrix": partial(F.sparse_pca, covariance() + covariance(1), 0.2, rank=3, tol=1e-11),
}


def newton_steps(solution):
    return sum(record.steps for record in solution.trace if record.name in NEWTON_STAGES)


@pytest.mark.parametrize("name", NESTED)
def test_iterations_and_max_iter_cover_inner_solves(name):
    free = NESTED[name]()
    assert route(free)[0] == name
    assert free.iterations == newton_steps(free) > 1
    limit = int(free.iterations) // 2
    cut = NESTED[name](max_iter=limit, on_failure="ignore")
    assert route(cut)[0] == name and cut.status == Status.MAX_ITER
    assert cut.iterations == newton_steps(cut) == limit


@pytest.mark.parametrize("name", NESTED)
def test_time_limit_covers_inner_solves(name, monkeypatch):
    """On a clock that moves by a second whenever it is read."""
    now = [0.0]

    def clock():
        now[0] += 1
        return now[0]

    monkeypatch.setattr("time.perf_counter", clock)
    NESTED[name](time_limit=1e9)
    limit, now[0] = now[0] // 3, 0.0
    cut = NESTED[name](time_limit=limit, on_failure="ignore")
    assert cut.status == Status.TIME_LIMIT and cut.x.isfinite().all()
    assert route(cut)[0] == name and len(cut.trace) > 1
    assert now[0] <= limit + 20


@pytest.mark.parametrize("method", METHODS)
def test_without_a_time_limit_the_clock_changes_nothing(method, monkeypatch):
    usual, ticks = F.bpdn(SHORT, SHORT_B, 0.1, method=method), iter(range(0, 10**12, 10**4))
    monkeypatch.setattr("time.perf_counter", lambda: next(ticks))
    slow = F.bpdn(SHORT, SHORT_B, 0.1, method=method)
    assert route(slow) == route(usual) and torch.equal(slow.x, usual.x)


# Backward from the kept factors


@pytest.fixture
def traced_items(monkeypatch):
    """The number of items in each backward pass that goes by the optimality conditions."""
    counts, gradients = [], autograd._Site.gradients

    def counted(site, wanted, incoming):
        counts.append(len(incoming))
        return gradients(site, wanted, incoming)

    monkeypatch.setattr(autograd._Site, "gradients", counted)
    return counts


def compare_backwards(call, data, read, traced_items, fallbacks):
    leaves = {name: tensor(value, grad=True) for name, value in data.items()}
    solution = call(**leaves)
    assert {"active-set", "dense-kernel"} & set(route(solution))
    loss, inputs = weighed_sum(read(solution)), list(leaves.values())
    fast = torch.autograd.grad(loss, inputs, retain_graph=True, materialize_grads=True)
    assert traced_items == ([fallbacks] if fallbacks else [])
    traced = torch.autograd.grad(loss, inputs, create_graph=True, materialize_grads=True)
    assert traced_items[-1] == solution.status.numel() and any(g.any() for g in traced)
    for mine, theirs in zip(fast, traced):
        close(mine, theirs, 1e-6)
    return solution


RNG = np.random.default_rng(0)
TARGETS, MANY = regression_data(batch=(3,))[1], A + 0.3 * tensor(RNG.normal(size=(3, 12, 6)))
FIT = {"A": A, "b": TARGETS, "lam": 2.0}
SHARED = {"Q": A.T @ A, "c": -TARGETS @ A, "A": A[:4], "lower": [-0.5] * 4, "upper": [0.7] * 4}
BATCHED = SHARED | {"Q": MANY.mT @ MANY, "A": MANY[:, :4], "upper": RNG.random((3, 4))}
COST = {"Q": SHARED["Q"], "c": SHARED["c"]}
SMOOTH = {
    "lasso": (F.lasso, FIT),
    "one lasso": (F.lasso, FIT | {"b": B}),
    "batched lasso": (F.lasso, FIT | {"A": MANY, "lam": [1.0, 2, 4], "weights": 1 + RNG.random(6)}),
    "wide lasso": (F.lasso, dict(zip("Ab", regression_data(20, 80, (3,)))) | {"lam": 3.0}),
    "elastic net": (F.elastic_net, {"A": A, "b": TARGETS, "lam1": 2.0, "lam2": 0.5}),
    "positive": (partial(F.lasso, positive=True), FIT),
    "intercept": (partial(F.lasso, intercept=True), FIT),
    "weighted rows": (F.lasso, FIT | {"sample_weight": 0.5 + RNG.random((3, 12))}),
    "qp": (F.qp, SHARED),
    "batched qp": (F.qp, BATCHED),
    "equalities": (
        lambda side, **data: F.qp(**data, lower=side, upper=side),
        COST | {"A": MANY[:, :2], "side": [0.3, -0.2]},
    ),
    "bounds": (
        lambda low, high, **data: F.qp(**data, bounds=(low, high)),
        COST | {"low": -0.4, "high": 1 + RNG.random(6)},
    ),
    "rows and bounds": (
        lambda high, **data: F.qp(**data, bounds=(None, high)),
        BATCHED | {"high": 0.6},
    ),
}
READS = {"x": lambda solution: solution.x, "all": outputs}


@pytest.mark.parametrize("read", READS)
@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.backend("torch")
def test_kept_factors_give_the_traced_gradients(name, read, traced_items):
    compare_backwards(*SMOOTH[name], READS[read], traced_items, fallbacks=0)


@pytest.mark.parametrize("name", ["weighted rows", "batched qp"])
@pytest.mark.parametrize(
    "read", [lambda s: s.duals[0], lambda s: s.objective], ids=["duals", "objective"]
)
@pytest.mark.backend("torch")
def test_kept_factors_serve_the_duals_and_the_objective_alone(name, read, traced_items):
    compare_backwards(*SMOOTH[name], read, traced_items, fallbacks=0)


@pytest.mark.backend("torch")
def test_an_item_with_duplicate_columns_falls_back_alone(traced_items):
    twins = MANY.clone()
    twins[1, :, 5] = twins[1, :, 0]
    data = FIT | {"A": twins}
    solution = compare_backwards(F.lasso, data, lambda s: s.duals[0], traced_items, fallbacks=1)
    assert solution.x[1, [0, 5]].all()


def test_an_infeasible_item_falls_back_alone(traced_items):
    rows, lower = MANY[:, :4].clone(), tensor([[-0.5] * 4] * 3)
    rows[1, 1], lower[1, :2] = -rows[1, 0], 0.1
    data, call = SHARED | {"A": rows, "lower": lower}, partial(F.qp, on_failure="ignore")
    solution = compare_backwards(call, data, READS["x"], traced_items, fallbacks=1)
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]
