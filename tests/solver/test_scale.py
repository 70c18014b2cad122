"""Batches and problems that are too large to factor at once."""

import pytest
import scipy.sparse
import torch
from instances import INSTANCES, targets, weighed_sum
from support import close

from torch_ssn import functional as F
from torch_ssn._solver import loop, resources


@pytest.mark.parametrize("name", ["lasso", "sparse", "qp", "conic", "sparse_pca"])
@pytest.mark.backend("torch")
def test_chunks_change_nothing(name, monkeypatch):
    def step():
        b = targets()
        mixed = torch.cat([b, b.flip(-1), b.mean(0, keepdim=True)])
        earlier = INSTANCES[name](1.01 * mixed)
        x = INSTANCES[name](mixed, tol=1e-9, warm_start=earlier).x
        return torch.cat([x.flatten(), torch.autograd.grad(weighed_sum(x), b)[0].flatten()])

    def counted(*arguments):
        pieces = resources.chunks(*arguments)
        counts.append(len(pieces))
        return pieces

    counts = []
    monkeypatch.setattr(loop, "chunks", counted)
    whole = step()
    assert max(counts) == 1
    monkeypatch.setattr(resources, "CHUNK_ENTRIES", 1)
    close(step(), whole)
    assert max(counts) == 5


def test_a_failed_item_keeps_its_place_among_chunks(monkeypatch):
    monkeypatch.setattr(resources, "CHUNK_ENTRIES", 1)
    upper = torch.tensor([[3.0], [0.0], [1.5]], requires_grad=True)
    solution = F.qp([[1.0]], [-2.0], [[1.0]], 1, upper, on_failure="ignore")
    solution.x.sum().backward()
    assert solution.solved.tolist() == [True, False, True]
    close(solution.x[::2], [[2], [1.5]])
    close(upper.grad, [[0], [0], [1]])


N = 30_000  # a dense matrix of this order takes 7 GB
BAND = scipy.sparse.csr_array(scipy.sparse.diags([1.0, 0.1], [0, 1], (N, N)))


@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
def test_too_large_for_a_dense_factorisation(linear_solver):
    truth = torch.linspace(1, 2, N, dtype=torch.float64)
    b = torch.from_numpy(BAND @ truth.numpy()).requires_grad_()
    x = F.lasso(BAND, b, 1e-7, linear_solver=linear_solver).x
    x.sum().backward()
    close(x, truth, 1e-4)
    close(BAND.T @ b.grad.numpy(), torch.ones(N), 1e-4)


def test_a_dense_factorisation_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=f"{N} variables and {N} rows"):
        F.lasso(BAND, torch.ones(N), 0.1, linear_solver="dense")
