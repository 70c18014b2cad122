"""On a mesh of four processes with an axis that replicates A, the loss is the mean of all four."""

from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from support import regression_data, tensor
from torch.testing import assert_close

from torch_ssn import functional as F

pytestmark = pytest.mark.skipif(not dist.is_gloo_available(), reason="needs gloo")
LAYOUTS = [  # the mesh's shape, and the axis of A that each of its axes cuts
    ((2, 2), (None, 0)),
    ((2, 2), (1, None)),
    ((4, 1), (None, 1)),
    ((2, 1, 2), (None, 0, None)),
]


def loss(A, b, lam, ranks):
    x = F.lasso(A, b, lam, intercept=True).x
    return sum((rank + 1) * x.sum() + x[..., rank].square().sum() for rank in ranks) / len(ranks)


def inputs():
    return [*regression_data(batch=(2,)), tensor(0.5)]


def work(rank, folder):
    from torch.distributed.tensor import Replicate, Shard, distribute_tensor, init_device_mesh

    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), 4)
    dist.init_process_group("gloo", None, timedelta(seconds=120), 4, rank, store)
    results = []
    for shape, cuts in LAYOUTS:
        A, b, lam = inputs()
        placements = [Replicate() if axis is None else Shard(axis) for axis in cuts]
        A = distribute_tensor(A, init_device_mesh("cpu", shape), placements, src_data_rank=None)
        loss(A.requires_grad_(), b.requires_grad_(), lam.requires_grad_(), [rank]).backward()
        with pytest.raises(ValueError, match="b differs between ranks 0 and 3"):
            F.lasso(A, b + (rank == 3), lam)
        results.append([A.grad.full_tensor(), b.grad, lam.grad])
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_every_process_gets_the_gradient_of_the_mean_loss(tmp_path, gloo_on_loopback):
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=4)
    given = [value.requires_grad_() for value in inputs()]
    expected = list(torch.autograd.grad(loss(*given, range(4)), given))
    for rank in range(4):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), [expected] * len(LAYOUTS))
