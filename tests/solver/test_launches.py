"""Launches and host waits: the counter is exact, and a training step stays within its budget."""

import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from instances import INSTANCES, targets

from benchmarks import data
from benchmarks.launches import count
from benchmarks.training_step import training_step
from benchmarks.workloads.layers import qp
from torch_ssn import functional as F

X, M = torch.arange(4.0), torch.eye(4) + 1
MASK, INDEX = X > 1, torch.tensor([0, 2])


def assign(index, value):
    X.clone()[index] = value


KNOWN = {
    "arithmetic": (lambda: (2 * X + 1).sum(), 3, 0),
    "views": (lambda: M.mT[1:].unsqueeze(0).expand(2, 3, 4).detach(), 0, 0),
    "a reshape that is a view": (lambda: M.reshape(-1), 0, 0),
    "a reshape that copies": (lambda: M.mT.reshape(-1), 1, 0),
    "a cast that does nothing": (lambda: X.to(X.device, X.dtype).contiguous(), 0, 0),
    "a cast": (lambda: X.double(), 1, 0),
    "matmul": (lambda: M[None] @ M, 1, 0),
    "a factory": (lambda: torch.full((3,), 2.0, device=X.device), 1, 0),
    "item": (lambda: X.sum().item(), 2, 1),
    "bool": (lambda: bool(MASK.any()), 2, 1),
    "equal": (lambda: torch.equal(X, X), 1, 1),
    "tolist": (lambda: X.tolist(), 0, 1),
    "numpy": (lambda: np.asarray(X), 0, 1),
    "one copy to the host, read twice": (lambda: [part.tolist() for part in M[:2].cpu()], 0, 1),
    "nonzero": (lambda: X.nonzero(), 1, 1),
    "unique": (lambda: X.unique(), 1, 1),
    "repeats of unknown size": (lambda: torch.repeat_interleave(INDEX), 1, 1),
    "repeats of known size": (lambda: torch.repeat_interleave(INDEX, output_size=2), 1, 0),
    "an index": (lambda: X[INDEX], 1, 0),
    "a mask": (lambda: X[MASK], 1, 1),
    "a list as an index": (lambda: X[[0, 2]], 1, 1),
    "values assigned by a mask": (lambda: assign(MASK, X[:2]), 2, 1),
    "a number assigned by a mask": (lambda: assign(MASK, 1.0), 2, 0),
    "a number assigned to a slice": (lambda: assign(slice(2), 1.0), 2, 0),
    "cholesky": (lambda: torch.linalg.cholesky(M), 2, 1),
    "cholesky_ex": (lambda: torch.linalg.cholesky_ex(M), 1, 0),
    "eigh": (lambda: torch.linalg.eigh(M), 1, 1),
    "svdvals": (lambda: torch.linalg.svdvals(M), 1, 1),
    "a number sent to the device": (lambda: torch.tensor(1.0, device=X.device), 0, 1),
    "new_tensor": (lambda: X.new_tensor([1.0, 2.0]), 0, 1),
    "an array sent to the device": (lambda: torch.from_numpy(np.ones(2)).to(X), 1, 1),
    "an array sent and read": (lambda: torch.tensor([1.0]).to(X.device).tolist(), 0, 2),
    "an array that stays on the host": (lambda: torch.as_tensor(np.ones(2)).sum().item(), 2, 0),
}


@pytest.mark.parametrize("mode", [nullcontext, torch.inference_mode])
@pytest.mark.parametrize("name", KNOWN)
def test_known_counts(name, mode):
    run, launches, waits = KNOWN[name]
    with mode():
        assert count(run) == (launches, waits)


def test_backward_is_counted():
    class Reading(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x + 1

        @staticmethod
        def backward(ctx, gradient):
            return gradient * gradient.new_tensor(gradient.tolist())

    x = X.clone().requires_grad_()
    assert count(lambda: torch.autograd.grad(Reading.apply(x), x, X)) == (2, 2)


def test_counting_leaves_torch_as_it_was():
    before = torch.tensor, torch.Tensor.to, torch.Tensor.tolist
    with pytest.raises(ZeroDivisionError):
        count(lambda: 1 / 0)
    assert (torch.tensor, torch.Tensor.to, torch.Tensor.tolist) == before


STEPS = {
    "lasso-shared": (F.lasso, data.lasso_batch),
    "qp-32x10": (qp, lambda: data.qp_batch(32, 10, 20, 0)),
    "lp": (INSTANCES["lp"], lambda: [targets()]),
}


@pytest.mark.parametrize(
    "name, launches, waits",
    [("lasso-shared", 1000, 19), ("qp-32x10", 1500, 23), ("lp", 6500, 150)],
)
@pytest.mark.backend("torch")
def test_a_training_step_stays_within_its_budget(name, launches, waits):
    model, make = STEPS[name]
    inputs = make()

    def step():
        training_step(lambda *leaves: model(*leaves).x, inputs)

    step()  # what is made once is no cost of a step
    counted = count(step)
    assert counted.launches <= launches and counted.waits <= waits, counted


def test_the_first_backward_pass_does_not_import_sympy():
    script = """
import sys, torch
from torch_ssn import functional as F
A, b = torch.randn(8, 12, requires_grad=True), torch.randn(8, requires_grad=True)
lam = torch.tensor(0.1, requires_grad=True)
before = "sympy" in sys.modules
F.lasso(A, b, lam).x.sum().backward()
F.fused_lasso(A, b, lam, lam).x.sum().backward()
F.sparse_pca(A.T @ A, lam).x.sum().backward()
assert lam.grad is not None and ("sympy" in sys.modules) == before
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
