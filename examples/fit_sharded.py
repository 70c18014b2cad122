"""Tune a Lasso's penalty on a matrix that no process holds whole.

    torchrun --nproc-per-node 2 fit_sharded.py

Each process makes only its own columns. All of them run the same lines, and get the same
coefficients and the same gradient.
"""

import os

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
from _common import parse_arguments, save
from torch.distributed.tensor import DTensor, Shard, init_device_mesh
from tqdm import trange

import torch_ssn as ssn

ROWS, COLUMNS_EACH, NONZEROS, NOISE = 200, 5000, 10, 0.5


def times(A, x):
    """A x, for a sharded A and an x that every process has."""
    return (A @ DTensor.from_local(x[:, None], A.device_mesh)).full_tensor()[:, 0]


def samples(mesh, truth, seed):
    """Features that differ by process, and targets that do not."""
    own = torch.Generator().manual_seed(seed + 2 * (1 + mesh.get_rank()))
    columns = torch.randn(ROWS, COLUMNS_EACH, generator=own).to(truth.device)
    A = DTensor.from_local(columns, mesh, [Shard(1)])
    noise = torch.randn(ROWS, generator=torch.Generator().manual_seed(seed))
    return A, times(A, truth) + NOISE * noise.to(truth.device)


def main():
    arguments = parse_arguments(__doc__, __file__)
    if "RANK" not in os.environ:
        raise SystemExit("Start this script with torchrun:\n\n" + __doc__)
    device = "cuda" if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]) else "cpu"
    dist.init_process_group("nccl" if device == "cuda" else "gloo")
    mesh, is_first = init_device_mesh(device, (dist.get_world_size(),)), dist.get_rank() == 0

    truth = torch.zeros(COLUMNS_EACH * mesh.size(), device=device)
    truth[:: len(truth) // NONZEROS] = 1.0
    (A, b), (A_held_out, b_held_out) = samples(mesh, truth, 0), samples(mesh, truth, 1)
    layer = ssn.nn.Lasso(learn=True, warm_start=True).to(device)
    layer.init_lam(A, b, fraction=0.5)
    optimiser, losses = torch.optim.Adam(layer.parameters(), lr=0.2), []
    for _ in trange(3 if arguments.quick else 30, desc="tuning", disable=not is_first):
        loss = (times(A_held_out, layer(A, b)) - b_held_out).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    dist.destroy_process_group()

    if is_first:
        print(f"Held-out error with {len(truth)} columns: from {losses[0]:.3f} to {losses[-1]:.3f}")
        figure, axes = plt.subplots(figsize=(6, 4))
        axes.semilogy(losses, label="held out")
        axes.axhline(NOISE**2, color="gray", label="noise")
        axes.set(xlabel="step", ylabel="squared error per row")
        axes.legend()
        save(figure, arguments.out)


if __name__ == "__main__":
    main()
