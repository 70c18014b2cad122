"""The benchmark runs, and its checks tell right from wrong."""

import json
from contextlib import closing
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.preprocessing import PolynomialFeatures

from benchmarks import certified, data, gaps, references
from benchmarks.__main__ import main
from benchmarks.measure import timed
from benchmarks.model import Case, Context, Result, Row, Solver, Workload, within
from benchmarks.peers import conic, reformulations
from benchmarks.report import rows_table, targets_table
from benchmarks.runner import Runner
from benchmarks.targets import right
from benchmarks.worker import Stopped, Worker
from benchmarks.workloads import all_workloads, control, convolution, imaging

RNG = np.random.default_rng(0)
A, b = RNG.standard_normal((12, 7)), RNG.standard_normal(12)


def rows(capsys):
    lines = capsys.readouterr().out.splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line[:1] == "|"]


def test_list_names_every_workload(capsys):
    main(["--list"])
    listed = capsys.readouterr().out
    assert all(f"{name} (" in listed for name in all_workloads())


@pytest.mark.backend("auto")
def test_a_layer_beside_a_peer_and_again_with_its_saved_result(capsys, tmp_path):
    saved, command = tmp_path / "peers.json", ["lasso-batched", "--repeats", "1"]
    main([*command, "--peers", "FISTA", "--save", str(saved)])
    assert ["lasso-batched", "every answer right", "1 of 1", "met"] in rows(capsys)
    assert [result["state"] for result in json.loads(saved.read_text()).values()] == ["right"]
    main([*command, "--no-peers", "--reuse", str(saved)])
    header, _, row, *_ = rows(capsys)
    assert row[header.index("FISTA")].endswith("†")
    assert "dense-kernel" in row[header.index("route")]


def test_the_route_is_that_of_our_timed_solves(capsys):
    def model(*stages, **settings):
        return SimpleNamespace(trace=[SimpleNamespace(name=name, steps=2) for name in stages])

    def build(instance, context):
        solve = context.ours(model, None)

        def prepare(tol):
            solve("path")  # setting up is no part of the route, and neither is a yardstick
            return lambda: [solve("admm", instance), solve("admm")]

        yardstick = Solver(lambda _: lambda: solve("sieve"))
        return Case(Solver(prepare), lambda _: within(0, 1), yardsticks={"other": yardstick})

    workload = Workload("toy", "toys", "", build, [], stages=["admm", "newton"])
    runner = Runner(Context(), worker=None)
    found = [runner.row(workload, instance) for instance in ("newton", "secant")]
    print(rows_table(workload, found), targets_table([(workload, found)]), sep="\n")
    table = rows(capsys)
    assert [row[-1] for row in table[2:4]] == ["admm 4, newton 2", "admm 4, secant 2"]
    assert ["toy", "the admm stage runs", "2 of 2", "met"] in table
    assert ["toy", "the newton stage runs", "1 of 2; not secant", "**missed**"] in table


def test_a_slow_peer_is_stopped():
    with closing(Worker(Context())) as worker, pytest.raises(Stopped):
        worker.run("lasso-batched", "batch", "FISTA", -1.0, limit=0.05)


def test_a_wrong_answer_is_reported(capsys, tmp_path):
    """min ½x² with x ≥ 2, listed once with its optimum and once with another."""
    (tmp_path / "qp").mkdir()
    one = {"data": [1.0], "indices": [0], "indptr": [0, 1], "shape": [1, 1]}
    problem = {f"{name}_{key}": value for name in "AQ" for key, value in one.items()}
    problem |= {"c": [0.0], "const": 1.0, "lower": [2.0], "upper": [np.inf], "status": "solved"}
    np.savez(tmp_path / "qp" / "good", **problem, opt=3.0)
    np.savez(tmp_path / "qp" / "mislisted", **problem, opt=3.001)
    main(["qp-set", "--data", str(tmp_path), "--no-peers"])
    table = rows(capsys)
    assert ["wrong" in row[1] for row in table[2:4]] == [False, True]
    assert ["qp-set", "no false status", "mislisted", "**missed**"] in table


def test_a_right_answer_can_be_too_late():
    found = [Row(str(seconds), Result("right", seconds), {}, {}) for seconds in (1, 31)]
    assert right(seconds=30).judge(found) == ("1 of 2", False)
    assert right(misses=1, seconds=30).judge(found) == ("1 of 2", True)


@pytest.mark.parametrize(
    "name, instance",
    [
        ("lasso-tiny", "20x40"),
        ("qp-grid", "32x3"),
        ("control", "filter-3"),
        ("lasso-shuffled", "lasso"),
    ],
)
def test_a_check_passes_our_answer_and_refuses_a_near_one(name, instance):
    case = all_workloads()[name].build(instance, Context())
    _, answer = timed(case.ours.prepare(1e-8), "cpu")
    verdict = case.check(answer)
    assert verdict.right and not verdict.flawed
    near = [1.001 * answer[0], *answer[1:]] if isinstance(answer, list) else 1.001 * answer
    assert not case.check(near).right


def test_the_mpc_follows_its_dynamics_within_its_limits():
    inputs = A, B, _, state, limit = data.mpc_batch(3)
    z = control.dense(references.qp, control.mpc, *inputs)
    moves, states = z[:, :40].view(3, 20, 2), z[:, 40:].view(3, 20, 4)
    before = torch.cat([state[:, None], states[:, :-1]], 1)
    torch.testing.assert_close(states, before @ A.T + moves @ B.T)
    torch.testing.assert_close(moves.abs().amax((0, 1)), limit)


def test_monomials():
    wanted = PolynomialFeatures(4).fit_transform(A[:, :3])
    np.testing.assert_allclose(data.monomials(A[:, :3], 4), wanted)


def sparse_group(x):
    return sum(
        0.2 * x[k : k + 3].size ** 0.5 * cp.norm(x[k : k + 3]) for k in (0, 3, 6)
    ) + 0.1 * cp.norm1(x)


def least_squares(penalty, norm):
    return (
        lambda x: (cp.sum_squares(A @ x - b) / 2 + penalty(x), []),
        lambda x: gaps.least_squares(A, b, x, norm)[1],
    )


RHO, WEIGHTS = 0.9 * np.linalg.norm(b), np.linspace(1, 0, 7)
MODELS = {
    "lasso": (least_squares(cp.norm1, None)[0], lambda x: gaps.lasso(A, b, x, 1, 0)[1]),
    "fused": least_squares(lambda x: 0.3 * cp.norm1(x) + cp.tv(x), gaps.fused(0.3, 1)),
    "slope": least_squares(lambda x: cp.dotsort(cp.abs(x), WEIGHTS), gaps.sorted_l1(WEIGHTS)),
    "groups": least_squares(sparse_group, gaps.sparse_group(0.2, 0.1, 3)),
    "logistic": (
        lambda x: (cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x))) + cp.norm1(x), []),
        lambda x: gaps.logistic(A, np.sign(b), x, 1),
    ),
    "bpdn": (
        lambda x: (cp.norm1(x), [cp.norm(A @ x - b) <= RHO]),
        lambda x: gaps.bpdn(A, b, x, RHO),
    ),
    "square-root": (
        lambda x: (cp.norm(A @ x - b) + sparse_group(x), [cp.sum(x) == 0]),
        lambda x: gaps.zero_sum_square_root(A, b, x, gaps.sparse_group(0.2, 0.1, 3)),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_gaps_vanish_at_the_solution_only(name):
    (model, gap), x = MODELS[name], cp.Variable(7)
    objective, constraints = model(x)
    cp.Problem(cp.Minimize(objective), constraints).solve("SCS", eps=1e-11)
    assert abs(gap(x.value)) < 1e-7
    assert gap(1.2 * x.value + 0.01) > 1e-4


def restoration(kind):
    p = imaging.restoration(kind, 16)
    return certified.restoration(p.op, p.b, p.lam, p.top, p.shape)


CERTIFIED = {
    "sparse PCA": lambda: certified.sparse_pca(A.T @ A, 1.0, 3),
    "robust PCA": lambda: certified.robust_pca(A),
    "isotropic": lambda: certified.denoising(A, 0.3, True),
    "anisotropic": lambda: certified.denoising(A, 0.3, False),
    "deblurring": lambda: restoration("deblur"),
    "tomography": lambda: restoration("ct"),
}


@pytest.mark.parametrize("name", CERTIFIED)
def test_a_certificate_needs_the_solution_and_its_multipliers(name):
    problem = CERTIFIED[name]()
    _, (x, *duals) = timed(problem.solver(Context()).prepare(1e-10), "cpu")
    assert abs(problem.error(x, *duals)) < 1e-8
    assert problem.error(1.01 * x, *duals) > 1e-5
    assert problem.error(x, *(dual / 2 for dual in duals)) > 1e-5


@pytest.mark.parametrize("rank", [1, 3])
def test_the_conic_form_of_sparse_pca_is_the_same_problem(rank):
    problem = certified.sparse_pca(A.T @ A, 1.0, rank)
    found = conic.scs_with_multipliers(reformulations.fantope_pca(*problem.inputs, rank), 1e-9)()
    assert problem.error(*reformulations.read_fantope_pca(*problem.inputs, *found)) < 1e-7


def test_the_gap_of_convolutional_codes_is_that_of_their_lasso():
    filters, images = data.coding_batch(4, 2)
    units = torch.eye(32, dtype=torch.float64).view(32, 2, 4, 4)
    matrix = torch.nn.functional.conv2d(units, filters, padding=1).flatten(1).T.numpy()
    x = 0.1 * np.linspace(-1, 1, 32)
    _, wanted = gaps.least_squares(matrix, images[0].flatten().numpy(), x, gaps.l1(convolution.LAM))
    found = convolution.gap(filters, images[:1], torch.tensor(x).view(1, 2, 4, 4))
    assert found == pytest.approx(wanted)
