"""Every example runs, and saves its plot."""

import runpy
import sys
from pathlib import Path

import pytest
import torch

FOLDER = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("script", sorted(path.name for path in FOLDER.glob("[!_]*.py")))
def test_example(script, tmp_path, monkeypatch):
    plot = tmp_path / "plot.png"
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [script, "--quick", "--out", str(plot)])
    with torch.random.fork_rng():
        runpy.run_path(str(FOLDER / script), run_name="__main__")
    assert plot.read_bytes().startswith(b"\x89PNG")
