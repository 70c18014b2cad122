"""Every example shows what it claims, even in its few quick steps, and saves its plot."""

import re
import runpy
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest
import torch

FOLDER = Path(__file__).parents[2] / "examples"


@pytest.fixture
def plot(tmp_path):
    path = tmp_path / "plot.png"
    yield path
    assert path.read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def figures(request, plot, monkeypatch):
    """What `main` returns, in the example that the test is named after."""
    script = FOLDER / f"{request.node.name.removeprefix('test_')}.py"
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [script.name, "--quick", "--out", str(plot)])
    with torch.random.fork_rng():
        return runpy.run_path(str(script))["main"]()


def falls(values):
    return len(values) > 1 and all(before > after for before, after in pairwise(values))


def test_every_example_has_a_test():
    assert {f"test_{path.stem}" for path in FOLDER.glob("[!_]*.py")} <= set(globals())


def test_complete_image(figures):
    assert figures["tensor, corrected"] > figures["tensor"] > figures["each channel alone"]
    assert figures["each channel alone"] > figures["mean in the gaps"] + 3


def test_learn_deblurring(figures):
    assert figures["learned lam"] > figures["first lam"] + 0.5
    assert figures["first lam"] > figures["observed"] + 1


def test_learn_dictionary(figures):
    assert figures["learned atoms"] < 0.85 * figures["random atoms"]


def test_learn_lambda(figures):
    errors = torch.cat([figures["one lam"], figures["weights"]])
    assert falls(errors)
    assert errors[-1] < figures["grid"].median()


def test_the_first_example_runs_without_pandas(plot, tmp_path, monkeypatch):
    """The README runs it with the `examples` extra, which does not install pandas."""
    (tmp_path / "pandas.py").write_text("raise ModuleNotFoundError(name='pandas')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    script = [FOLDER / "learn_lambda.py", "--quick", "--out", plot]
    subprocess.run([sys.executable, *script], check=True, timeout=120)


def test_learn_portfolio(figures):
    assert figures["end to end"].mean() < figures["two-stage"].mean()
    # Nobody does better than the portfolio that knows the true means.
    assert all(regret.min() > -1e-4 for regret in figures.values())


def test_learn_sparse_pca(figures):
    assert falls(figures["losses"])
    assert figures["accuracy"] > 0.8  # 63% of the tumours are benign
    assert 0 < figures["component"].count_nonzero() < 0.8 * figures["component"].numel()


def test_max_cut(figures):
    cuts, bound = figures["rounded relaxation"], figures["bound"]
    assert max(cuts.max(), figures["coin tosses"].max()) <= bound
    assert cuts.float().mean() >= 0.878 * bound  # Goemans and Williamson's guarantee


def test_plot_paths(figures):
    ends = [0, -1]  # the two grids share only these
    torch.testing.assert_close(figures["by rho"][ends], figures["by lam"][ends], rtol=0, atol=0.1)
    torch.testing.assert_close(figures["found lam"][ends], figures["lam"][ends], rtol=1e-3, atol=0)
    assert falls(figures["found lam"])


def test_reconstruct_ct(figures):
    ((back_projection, total_variation),) = figures.values()
    assert total_variation > back_projection + 2


def test_reconstruct_mri(figures):
    assert figures["sparse wavelets"] > figures["zeros in the gaps"] + 3


def test_separate_background(figures):
    assert figures["low-rank part"] > figures["frames"] + 20


@pytest.fixture
def torchrun(plot, monkeypatch, gloo_on_loopback):
    """Runs an example on two processes, for the two figures that it prints after some words."""
    monkeypatch.setenv("PYTHONPATH", str(FOLDER.parent))
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]

    def run(name, words):
        script = [FOLDER / name, "--quick", "--out", plot]
        printed = subprocess.check_output([*command, *script], text=True, timeout=120)
        return map(float, re.search(rf"{words}: from (\S+) to (\S+)", printed).groups())

    return run


def test_train_distributed(torchrun):
    first, last = torchrun("train_distributed.py", "on 2 processes")
    assert last < 0.9 * first


def test_fit_sharded(torchrun):
    first, last = torchrun("fit_sharded.py", "with 10000 columns")
    assert last < 0.7 * first
