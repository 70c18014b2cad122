"""Learn a dictionary through a Lasso layer, with the signals shared out among processes.

    torchrun --nproc-per-node 2 train_distributed.py

Each process keeps its own signals, and with them its own warm starts. DistributedDataParallel
averages the gradients, as it does for any other module.
"""

import os

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
from _common import parse_arguments, save
from torch.nn.functional import normalize
from torch.nn.parallel import DistributedDataParallel
from tqdm import trange

import torch_ssn as ssn

LENGTH, ATOMS, SIGNALS = 20, 12, 256


class Denoiser(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.atoms = torch.nn.Parameter(torch.randn(LENGTH, ATOMS))
        self.code = ssn.nn.Lasso(lam=0.1, learn=True, warm_start=True)

    def forward(self, noisy):
        dictionary = normalize(self.atoms, dim=0)
        return self.code(dictionary, noisy) @ dictionary.T


def signals():
    """Sparse mixtures of hidden atoms, with noise and without."""
    codes = torch.randn(SIGNALS, ATOMS) * (torch.rand(SIGNALS, ATOMS) < 0.2)
    clean = codes @ normalize(torch.randn(ATOMS, LENGTH))
    return clean + 0.1 * torch.randn_like(clean), clean


def main():
    arguments = parse_arguments(__doc__, __file__)
    if "RANK" not in os.environ:
        raise SystemExit("Start this script with torchrun:\n\n" + __doc__)
    on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
    dist.init_process_group("nccl" if on_gpus else "gloo")
    rank, processes = dist.get_rank(), dist.get_world_size()

    torch.manual_seed(0)
    noisy, clean = (part[rank::processes].to(device) for part in signals())
    model = DistributedDataParallel(Denoiser().to(device))
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    losses = []
    for _ in trange(3 if arguments.quick else 200, desc="training", disable=rank > 0):
        loss = (model(noisy) - clean).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        dist.all_reduce(total := loss.detach().clone())
        losses.append(total.item() / processes)
    dist.destroy_process_group()

    if rank == 0:
        print(f"Squared error on {processes} processes: from {losses[0]:.4f} to {losses[-1]:.4f}")
        figure, axes = plt.subplots(figsize=(6, 4))
        axes.semilogy(losses, label="denoised")
        axes.axhline((noisy - clean).square().mean().item(), color="gray", label="noisy")
        axes.set(xlabel="step", ylabel="squared error per entry")
        axes.legend()
        save(figure, arguments.out)


if __name__ == "__main__":
    main()
