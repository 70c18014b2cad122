"""Sparse PCA of learned features, over the steps of a training run."""

from __future__ import annotations

from statistics import median

import numpy as np
import torch
from torch import Tensor, nn

from .. import certified
from ..measure import Laps
from ..model import OUR_TOLERANCES, Case, Context, Run, Solver, Verdict, Workload, within
from ..peers import conic, reformulations
from ..targets import at_most, faster, right
from ..training_step import loss_weights

_STEPS = 50
_SPREAD = "slowest / median"


def covariances(kind: str, n: int) -> list[np.ndarray]:
    """Of a hidden layer, on each minibatch of 128 digits while a classifier trains.

    No solver takes part in the training, so that all of them get the same matrices.
    """
    from sklearn.datasets import load_digits

    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        activation = nn.ReLU() if kind == "relu" else nn.BatchNorm1d(n)
        network = nn.Sequential(nn.Linear(64, n), activation, nn.Linear(n, 10)).double()
        batches = [torch.randperm(len(pixels))[:128] for _ in range(_STEPS)]
    optimiser, found = torch.optim.Adam(network.parameters(), 0.01), []
    for items in batches:
        features = network[:2](pixels[items] / 16)
        found.append(features.detach().T.cov().numpy())
        optimiser.zero_grad()
        nn.functional.cross_entropy(network[2](features), labels[items]).backward()
        optimiser.step()
    return found


def _case(instance: str, context: Context) -> Case:
    kind, n, suffix = instance.split("-")
    rank, laps = int(suffix.removeprefix("rank")), Laps(context.device)
    problems = [
        certified.sparse_pca(S, 0.1 * S.diagonal().mean(), rank) for S in covariances(kind, int(n))
    ]
    solved: dict[int, Tensor] = {}

    def ours(tol: float | None) -> Run:
        solve, given = context.ours(problems[0].model, tol), [p.tensors(context) for p in problems]
        laps.clear()

        def step(k: int) -> list[Tensor]:
            leaves = [part.detach().requires_grad_() for part in given[k]]
            with laps.of(k):
                solution = solve(*leaves)
                X = solution.x
                torch.autograd.grad(X, leaves, loss_weights(X.shape, X.device))
            solved[k] = solution.solved
            return [part.detach() for part in certified.answer(solution)]

        return lambda: [step(k) for k in range(_STEPS)]

    def scs(tol: float) -> Run:
        programs = (reformulations.fantope_pca(*p.inputs, rank) for p in problems)
        runs = [conic.scs_with_multipliers(program, tol) for program in programs]
        return lambda: [
            reformulations.read_fantope_pca(*p.inputs, *run()) for p, run in zip(problems, runs)
        ]

    def check(answers: list) -> Verdict:
        return within(np.max([p.error(*found) for p, found in zip(problems, answers)]), 1e-5)

    def figures(_: object) -> dict[str, float]:
        if len(times := list(laps.best.values())) < _STEPS:
            return {}
        unsolved = sum(not flag for flag in solved.values())
        middle = median(times)
        return {"median, s": middle, _SPREAD: max(times) / middle, "unsolved": unsolved}

    peers = {"SCS": Solver(scs, (1e-5, 1e-6, 1e-7, 1e-8))}
    return Case(Solver(ours, OUR_TOLERANCES), check, peers, figures=figures)


WORKLOADS = [
    Workload(
        "spca-features",
        "pca",
        "The covariances of n features of 128 digits, at each of 50 training steps; lam is a tenth "
        "of the mean variance. We start cold and go forward and backward, SCS only forward. Right: "
        "feasible, and a relative duality gap of 1e-5, at every step.",
        _case,
        [right(), at_most("unsolved", 0), at_most(_SPREAD, 10), faster(30, "SCS")],
        [f"{k}-{n}-rank{r}" for k in ("relu", "batchnorm") for n in (32, 64) for r in (1, 3, 5)],
        needs_data=False,
    )
]
