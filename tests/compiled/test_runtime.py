"""Kernels among threads, forks, signals and clocks, and where Numba or its cache fails."""

import _thread
import os
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pretend_device
import pytest
import torch
from support import regression_data, route

import torch_ssn as ssn
from benchmarks import data
from benchmarks.training_step import training_step
from benchmarks.workloads.layers import qp
from torch_ssn import functional as F
from torch_ssn._compiled import LEAST_SQUARES, jit, loading, records, threads
from torch_ssn._compiled.dense import calls
from torch_ssn._problem.prepared import signatures
from torch_ssn._solver import kernels

pytestmark = pytest.mark.backend("auto")
ROOT = Path(__file__).parents[2]
JOBS = {"lasso": (F.lasso, data.lasso_batch(48)), "qp": (qp, data.qp_batch(24))}


def step(name):
    model, inputs = JOBS[name]
    return training_step(lambda *leaves: model(*leaves, backend="compiled").x, inputs)


def python(script, **environment):
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests/helpers")])
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)],
        env=os.environ | {"PYTHONPATH": path} | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.fixture
def three_threads(monkeypatch):
    """For the kernels. Torch's own products may round otherwise on more threads."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize("pool", ["torch's", "our own"])
@pytest.mark.parametrize("name", JOBS)
def test_results_do_not_depend_on_the_threads(name, pool, request, monkeypatch):
    alone, count = step(name), torch.get_num_threads
    if pool == "our own":
        monkeypatch.setattr(kernels, "openmp_team", lambda: None)
    request.getfixturevalue("three_threads")
    assert all(map(torch.equal, step(name), alone))
    assert count() == 1 and (pool == "torch's" or threads._pool.size >= 2)


def test_calls_from_several_threads(three_threads, monkeypatch):
    expected = {name: step(name) for name in JOBS}
    monkeypatch.setattr(signatures, "cache", {})
    monkeypatch.setattr(signatures, "CAPACITY", 1)
    names = list(JOBS) * 12
    with ThreadPoolExecutor(4) as callers:
        for name, found in zip(names, callers.map(step, names)):
            assert all(map(torch.equal, found, expected[name]))


class Codes(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, _):
        inherited = threads._pool.size
        return F.lasso(*JOBS["lasso"][1]).x, inherited, threads._pool.size


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_forked_workers(three_threads):
    expected = step("lasso")[0]
    loader = torch.utils.data.DataLoader(
        Codes(), None, num_workers=2, multiprocessing_context="fork", timeout=120
    )
    for x, before, after in loader:
        assert torch.equal(x, expected) and before == 0 < after


@pytest.fixture
def long_call(monkeypatch):
    """One item that takes thousands of changes. Returns the call, and the kernel's verdicts."""
    A, b = regression_data(1200, 2400)
    verdicts, run = [], calls.run

    def noted(kernel, arguments, *rest):
        verdicts.append(arguments[2].verdict)
        return run(kernel, arguments, *rest)

    monkeypatch.setattr(calls, "run", noted)
    return lambda **settings: F.lasso(A, b, 1e-3, backend="compiled", **settings), verdicts


def test_a_long_kernel_stops_at_the_time_limit(long_call):
    call, verdicts = long_call
    with pytest.warns(ssn.SolverWarning, match="TIME_LIMIT"):
        solution = call(time_limit=0.02)
    assert solution.x.isfinite().all() and verdicts[0] != records.ACCEPTED


def test_a_long_kernel_stops_at_ctrl_c(long_call, monkeypatch):
    call, verdicts = long_call
    watch = threads._watch

    def interrupted(*arguments):
        threading.Timer(0.01, _thread.interrupt_main).start()
        watch(*arguments)

    monkeypatch.setattr(threads, "_watch", interrupted)
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals go to the main thread")
    with pytest.raises(KeyboardInterrupt):
        call()
    assert verdicts[0] != records.ACCEPTED
    assert F.lasso(*regression_data(), 1.0).solved


@pytest.mark.parametrize("cost", [None, 0.0], ids=["prepared", "planned"])
def test_compilation_does_not_count_against_the_time_limit(cost, monkeypatch):
    loaded, clock, delay = loading.load(LEAST_SQUARES), time.perf_counter, []
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + sum(delay))
    monkeypatch.setattr(loading, "_loaded", {})
    monkeypatch.setattr(loading, "_built", lambda _: delay.append(1000) or loaded)
    monkeypatch.setattr(signatures, "cache", {})
    term = ssn.Term(ssn.atoms.SquaredL2(), *regression_data())
    solution = ssn.solve(ssn.Problem(6, p=ssn.atoms.L1(), terms=[term], c=cost), time_limit=100)
    assert delay and solution.solved and route(solution) == ["dense-kernel"]


def twice(x: "float") -> float:
    return 2 * x


@pytest.mark.parametrize("cache", ["writable", "nowhere", "damaged"])
def test_compilation_is_announced_once_and_needs_no_cache(cache, tmp_path, monkeypatch):
    from numba.core import caching, config

    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    if cache == "nowhere":
        monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])

    def announcements():
        monkeypatch.setattr(twice, "__qualname__", "twice")
        said = []
        (kernel,) = jit.build([jit.kernel(twice)], lambda: said.append(True))
        assert kernel(1.5) == 3
        return len(said)

    assert announcements() == 1
    for file in tmp_path.rglob("*.nb?") if cache == "damaged" else ():
        file.write_bytes(b"damaged")
    assert announcements() == (cache != "writable")


def test_a_cached_start_is_silent_and_imports_numba_late():
    said = python("""
        import sys, torch, torch_ssn as ssn
        assert "numba" not in sys.modules
        torch.set_num_threads(3)
        ssn.precompile()
        solution = ssn.functional.lasso(torch.randn(64, 256), torch.randn(64, 64), 1.0)
        assert solution.trace[0].name == "dense-kernel" and torch.get_num_threads() == 3
    """)
    assert "torch_ssn" not in said


def test_without_numba():
    said = python("""
        import sys, torch, torch_ssn as ssn
        from torch_ssn import functional as F
        sys.modules["numba"] = None
        A, b = torch.eye(2), torch.tensor([3.0, 0.5])
        assert F.lasso(A, b, 1.0).x.tolist() == [2, 0]
        assert F.qp(A, -b, bounds=(1, 2)).x.tolist() == [2, 1]
        for call in (ssn.precompile, lambda: F.lasso(A, b, 1.0, backend="compiled")):
            try:
                call()
                raise SystemExit("no error")
            except RuntimeError as error:
                assert "numba" in str(error)
    """)
    assert said.count("solving without compiled kernels") == 1


@pytest.mark.skipif(not pretend_device.IS_POSSIBLE, reason="it needs a newer torch")
def test_small_problems_on_a_device_visit_the_host_and_large_ones_stay():
    python("""
        import pytest, torch, pretend_device
        from support import regression_data, route
        from torch_ssn import functional as F
        pretend_device.register()
        there = torch.ones(2).to("pretend")
        pytest.raises(TypeError, there.numpy)
        pytest.raises(RuntimeError, lambda: there + torch.ones(2))

        def lasso(A, b, lam, **s):
            return F.lasso(A, b, lam, intercept=True, **s)

        def qp(A, b, lam, **s):
            return F.qp(A.mT @ A, -b @ A, A[:3], None, lam, bounds=(-1, 1), **s)

        def infeasible(A, b, lam, **s):
            rows = torch.cat([A[:1], -A[:1]])
            sides = torch.tensor([[1.0, 1], [1, -2], [0.2, 0.1]]).to(A.device)
            return F.qp(A.mT @ A, -lam * b @ A, rows, None, sides, on_failure="ignore", **s)

        def run(model, size, device, dtype):
            A, b = (part.to(dtype).to(device).requires_grad_() for part in regression_data(*size))
            lam = torch.tensor(0.5, dtype=dtype, requires_grad=True)  # 0-d, so it may stay
            cold = model(A, b, lam)
            solution = model(A, b, lam, warm_start=cold)
            for result in (solution.x, solution.status, solution.residual, *solution.arguments):
                assert result.device == A.device
            gradients = torch.autograd.grad(solution.x.sin().sum(), [A, b, lam])
            assert [g.device for g in gradients] == [A.device, b.device, lam.device]
            return route(cold), [t.detach().cpu() for t in (solution.x, *gradients)]

        for model, size, dtype, visits in [
            (lasso, (12, 6, (3,)), torch.float32, True),
            (qp, (12, 6, (3,)), torch.float64, True),
            (infeasible, (12, 6, (3,)), torch.float64, True),
            (lasso, (200, 30, (200,)), torch.float64, False),
        ]:
            stages, found = run(model, size, "pretend", dtype)
            assert ("dense-kernel" in stages) == visits, stages
            expected = run(model, size, "cpu", dtype)[1]
            torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)

        with pytest.raises(ValueError, match="move them to one device"):
            F.lasso(torch.eye(2), there, 1.0)
    """)
