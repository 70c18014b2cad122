"""A matrix sharded over two processes gives the solutions and the gradients of a whole one."""

import math
import socket
from functools import cache

import pytest
import sharded_cases as cases
import torch
from sklearn.linear_model import Lasso
from torch.testing import assert_close

import torch_ssn as ssn

pytestmark = pytest.mark.skipif(not torch.distributed.is_gloo_available(), reason="needs gloo")
both_axes = pytest.mark.parametrize("axis", [0, 1], ids=["rows", "columns"])


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    with pytest.MonkeyPatch.context() as patch:
        loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
        patch.setenv("GLOO_SOCKET_IFNAME", loopback)
        torch.multiprocessing.spawn(cases.work, (folder,), nprocs=2)
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(2)]


@cache
def on_one_process(case):
    given = {name: value.requires_grad_() for name, value in cases.inputs(case).items()}
    loss, solution = cases.loss_and_solution(case, **given)
    loss.backward()
    return solution, {name: value.grad for name, value in given.items() if value.grad is not None}


@pytest.mark.parametrize(("case", "axis"), cases.RUNS)
def test_both_processes_get_the_solution_and_gradients_of_one(ranks, case, axis):
    (expected, gradients), (first, second) = on_one_process(case), (r[case, axis] for r in ranks)
    assert first["solution"].solved.all() and expected.x.any()
    for name in ("x", "duals", "intercept", "objective", "status"):
        assert_close(getattr(first["solution"], name), getattr(expected, name))
        assert_close(*(getattr(r["solution"], name) for r in (first, second)), rtol=0, atol=0)
    assert_close(first["gradients"], gradients, rtol=1e-6, atol=1e-6)
    assert_close(first["gradients"], second["gradients"], rtol=0, atol=0)


@both_axes
def test_against_scikit_learn_and_finite_differences(ranks, axis):
    given, found = cases.inputs("lasso sieved"), ranks[1]["lasso sieved", axis]
    A, b, lam, weights = given.values()
    peer = Lasso(float(lam) / len(b), fit_intercept=False, tol=1e-12).fit(A / weights, b)
    assert_close(found["solution"].x, torch.tensor(peer.coef_) / weights)
    for name, value in given.items():
        move = 1e-6 * cases.draw(*value.shape, seed=5)
        up, down = (
            cases.loss_and_solution("lasso sieved", **given | {name: value + own})[0]
            for own in (move, -move)
        )
        assert_close((found["gradients"][name] * move).sum(), (up - down) / 2, rtol=1e-4, atol=0)


@pytest.mark.parametrize("case", cases.MEASURED)
@both_axes
def test_no_tensor_is_much_larger_than_a_shard(ranks, case, axis):
    for rank in ranks:
        assert 0.4 < rank[case, axis]["largest"] / math.prod(cases.SHAPES[case.split()[1]]) < 0.55


def test_a_module_learns_its_penalty(ranks):
    expected = cases.trained(lambda A: A)
    for rank in ranks:
        assert_close(rank["trained"], [expected] * 2)


def test_one_clock_decides_and_the_losses_are_averaged(ranks):
    A, b, lam, _ = cases.inputs("lasso sieved").values()
    (2 * ssn.functional.lasso(A, b, lam.requires_grad_()).x.sum()).backward()
    for hurried, categories, gradient in (rank["unlike_processes"] for rank in ranks):
        assert hurried.status == ssn.Status.TIME_LIMIT and categories == [ssn.SolverWarning]
        assert torch.equal(hurried.x, ranks[0]["unlike_processes"][0].x)
        assert_close(gradient, lam.grad)


def test_float32_and_a_sharded_b(ranks):
    A, b, lam, _ = cases.inputs("lasso sieved").values()
    assert_close(ranks[1]["in_float32"], ssn.functional.lasso(A, b, lam).x.float())


def test_every_process_gets_the_error(ranks):
    for rank in ranks:
        assert {words: text for words, text in rank["errors"].items() if words not in text} == {}


def test_importing_the_library_leaves_dtensor_out(ranks):
    assert not ranks[0]["imported"]
