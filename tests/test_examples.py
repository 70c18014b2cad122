"""Every example runs, and saves its plot."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

FOLDER = Path(__file__).parents[1] / "examples"
DISTRIBUTED = "train_distributed.py"
SCRIPTS = sorted({path.name for path in FOLDER.glob("[!_]*.py")} - {DISTRIBUTED})


def test_distributed_example(tmp_path, monkeypatch, gloo_on_loopback):
    monkeypatch.setenv("PYTHONPATH", str(FOLDER.parent))
    plot = tmp_path / "plot.png"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    script = [FOLDER / DISTRIBUTED, "--quick", "--out", plot]
    subprocess.run([*torchrun, *script], check=True, timeout=120)
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("script", SCRIPTS)
def test_example(script, tmp_path, monkeypatch):
    plot = tmp_path / "plot.png"
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [script, "--quick", "--out", str(plot)])
    with torch.random.fork_rng():
        runpy.run_path(str(FOLDER / script), run_name="__main__")
    assert plot.read_bytes().startswith(b"\x89PNG")
