"""DistributedDataParallel and FSDP over two processes give the gradients of one."""

import warnings
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import torch_ssn as ssn

pytestmark = pytest.mark.skipif(not dist.is_gloo_available(), reason="needs gloo")


def draw(*shape, seed):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


class Coder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.atoms = torch.nn.Parameter(draw(8, 5, seed=0))
        cap = ssn.Constraint(torch.ones(1, 5).to_sparse_csr(), upper=torch.tensor([0.1]))
        self.code = ssn.nn.Lasso(
            0.5, weights=[1, 2, 1, 1, 3], learn="lam", warm_start=True, constraints=[cap]
        )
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
        gradients = [getattr(p.grad, "full_tensor", p.grad.clone)() for p in model.parameters()]
        history.append((gradients, int(x.count_nonzero())))
        optimiser.step()
    return history


def work(rank, folder):
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "x is 0 for every item")
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", None, timedelta(seconds=60), 2, rank, store)
    items, sharded = slice(2 * rank, 2 * rank + 2), Coder()
    mesh = dist.device_mesh.init_device_mesh("cpu", (2,))
    for part in (sharded.code, sharded):
        fully_shard(part, mesh=mesh)
    histories = [train(model, items) for model in (DistributedDataParallel(Coder()), sharded)]
    torch.save((histories, sharded.code.lam.detach(), repr(sharded)), folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_two_processes_match_one(tmp_path, gloo_on_loopback):
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    alone = Coder()
    expected = [gradients for gradients, _ in train(alone, slice(None))]
    for rank in range(2):
        histories, lam, text = torch.load(tmp_path / f"{rank}.pt")
        torch.testing.assert_close(lam, alone.code.lam)
        assert "learn=True" in text
        for history in histories:
            gradients, nonzeros = zip(*history)
            torch.testing.assert_close(list(gradients), expected)
            assert [count > 0 for count in nonzeros] == [True, rank == 0, True]
