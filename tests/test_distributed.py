"""DistributedDataParallel over two processes gives the gradients of one."""

import warnings
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import torch_ssn as ssn

pytestmark = pytest.mark.skipif(not dist.is_gloo_available(), reason="needs gloo")


def draw(*shape, seed):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


class Coder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.atoms = torch.nn.Parameter(draw(8, 5, seed=0))
        self.code = ssn.nn.Lasso(0.5, weights=[1, 2, 1, 1, 3], learn="lam", warm_start=True)
        self.double()

    def forward(self, b):
        x = self.code(self.atoms, b, tol=1e-10)
        return (x @ self.atoms.T - b).square().mean(), x


def train(model, items):
    """Each step's gradients and count of nonzeros. In the second, the last two items have x = 0."""
    optimiser, history = torch.optim.SGD(model.parameters(), lr=0.1), []
    for scale in (1, 1e-3, 1):
        b = draw(4, 8, seed=1) * torch.tensor([[1], [1], [scale], [scale]])
        optimiser.zero_grad()
        loss, x = model(b[items])
        loss.backward()
        history.append(([p.grad.clone() for p in model.parameters()], int(x.count_nonzero())))
        optimiser.step()
    return history


def work(rank, folder):
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "x is 0 for every item")
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", None, timedelta(seconds=60), 2, rank, store)
    history = train(DistributedDataParallel(Coder()), slice(2 * rank, 2 * rank + 2))
    torch.save(history, folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_two_processes_match_one(tmp_path, gloo_on_loopback):
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    expected = [gradients for gradients, _ in train(Coder(), slice(None))]
    for rank in range(2):
        gradients, nonzeros = zip(*torch.load(tmp_path / f"{rank}.pt"))
        torch.testing.assert_close(list(gradients), expected)
        assert [count > 0 for count in nonzeros] == [True, rank == 0, True]
