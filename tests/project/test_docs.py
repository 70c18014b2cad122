"""The Python blocks of each page run, in order and in one namespace."""

import re
from pathlib import Path

import pytest
import torch
from conftest import HAS_OLD_CVXPY

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    if HAS_OLD_CVXPY and "interop.cvxpy import" in text:
        pytest.skip("it needs CVXPY 1.9")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for block in BLOCK.finditer(text):
            padding = "\n" * text.count("\n", 0, block.start(1))  # for the page's line numbers
            exec(compile(padding + block[1], page, "exec"), namespace)
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", BLOCK.sub("", text)):
        assert (page.parent / target).exists()
