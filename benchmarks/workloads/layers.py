"""Batches of small problems, as in a training step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_ssn as ssn

from .. import data, references
from ..model import (
    OUR_TOLERANCES,
    Case,
    Context,
    Run,
    Solver,
    Target,
    Verdict,
    Workload,
    to_numpy,
    within,
)
from ..peers import layers as peers
from ..peers.layers import Layer
from ..targets import faster, right

X_ERROR, GRADIENT_ERROR = 1e-5, 1e-3
_ENGINES = {"diffcp": ("DIFFCP", (1e-6, 1e-7, 1e-8)), "Moreau": ("MOREAU", (1e-8, 1e-10))}


def _relative(got: np.ndarray, wanted: Tensor) -> float:
    return np.linalg.norm(got - to_numpy(wanted)) / np.linalg.norm(to_numpy(wanted))


def training_step(layer: Layer, inputs: Sequence[Tensor]) -> list[Tensor]:
    """x, and the gradients of a fixed linear loss in every input."""
    leaves = [t.detach().requires_grad_() for t in inputs]
    x = layer(*leaves)
    return [x, *torch.autograd.grad(x, leaves, _loss_weights(x.shape, x.device))]


@cache
def _loss_weights(shape: torch.Size, device: torch.device) -> Tensor:
    return torch.from_numpy(np.random.default_rng(1).standard_normal(shape)).to(device)


def _training(
    context: Context,
    inputs: Sequence[Tensor],
    model: Callable[..., ssn.Solution],
    reference: Layer,
    rivals: dict[str, tuple[Callable[[float], Layer], tuple]],
    symmetric: bool = False,
) -> Case:
    """`symmetric` says that only the symmetric part of the first input's gradient counts."""
    exact = cache(partial(training_step, reference, inputs))

    def solver(make: Callable[..., Layer], tolerances: tuple) -> Solver:
        def prepare(tol: float | None) -> Run:
            return partial(training_step, make(tol), [context.tensor(t) for t in inputs])

        return Solver(prepare, tolerances)

    def check(answer: list[np.ndarray]) -> Verdict:
        if symmetric:
            answer[1] = (answer[1] + answer[1].swapaxes(-1, -2)) / 2
        error, *gradients = map(_relative, answer, exact())
        worst = np.max(gradients)
        verdict = within(error, X_ERROR, f"gradients {worst:.0e}")
        return verdict._replace(flawed=not worst <= GRADIENT_ERROR)

    def ours(tol: float | None) -> Layer:
        solve = context.ours(model, tol)
        return lambda *given: solve(*given).x

    others = {name: solver(*rival) for name, rival in rivals.items()}
    return Case(solver(ours, OUR_TOLERANCES), check, others)


def _warm(
    context: Context,
    before: Sequence[Tensor],
    after: Sequence[Tensor],
    model: Callable[..., ssn.Solution],
    reference: Layer,
) -> Case:
    def prepare(warm: bool, tol: float | None) -> Run:
        solve = context.ours(model, tol)
        start = solve(*map(context.tensor, before)) if warm else None
        given = [context.tensor(t) for t in after]
        return lambda: solve(*given, warm_start=start).x

    return Case(
        Solver(partial(prepare, True), OUR_TOLERANCES),
        lambda x: within(_relative(x, reference(*after)), X_ERROR),
        yardsticks={"our cold forward": Solver(partial(prepare, False))},
    )


def _cvxpylayers(layer: Callable[..., Layer], *sizes: int) -> dict:
    return {
        f"cvxpylayers, {name}": (partial(layer, *sizes, solver), tolerances)
        for name, (solver, tolerances) in _ENGINES.items()
    }


def _lasso(sizes: tuple[int, int, int], shared: bool, _: str, context: Context) -> Case:
    rivals = {"FISTA": (peers.fista, (1e-6, 3e-7, 1e-7, 1e-8))} | _cvxpylayers(
        peers.cvxpy_lasso, *sizes[1:]
    )
    inputs = data.lasso_batch(*sizes, shared=shared)
    return _training(context, inputs, ssn.functional.lasso, references.lasso, rivals)


def _lasso_warm(_: str, context: Context) -> Case:
    A, *rest = data.lasso_batch()
    moved = A + 1e-3 * torch.from_numpy(np.random.default_rng(1).standard_normal(A.shape))
    return _warm(context, (A, *rest), (moved, *rest), ssn.functional.lasso, references.lasso)


def _spca(_: str, context: Context) -> Case:
    inputs = data.spca_batch()
    rivals = _cvxpylayers(peers.cvxpy_sparse_pca, inputs[0].shape[-1])
    return _training(
        context, inputs, ssn.functional.sparse_pca, references.sparse_pca, rivals, True
    )


def qp(Q: Tensor, c: Tensor, G: Tensor, h: Tensor, *equal: Tensor, **settings: Any) -> ssn.Solution:
    """Our layer on the inputs of `data.qp_batch`."""
    if not equal:
        return ssn.functional.qp(Q, c, G, None, h, **settings)
    E, e = equal
    lower, upper = torch.cat([torch.full_like(h, -torch.inf), e], 1), torch.cat([h, e], 1)
    return ssn.functional.qp(Q, c, torch.cat([G, E], 1), lower, upper, **settings)


def _qp(_: str, context: Context) -> Case:
    inputs = _, c, _, h, _, e = data.qp_batch()
    moreau = partial(peers.moreau_qp, *c.shape, h.shape[1], e.shape[1])
    tolerances = (1e-4, 1e-6, 1e-8, 1e-10)
    rivals = {
        "Moreau": (partial(moreau, "auto"), tolerances),
        "Moreau, IPM": (partial(moreau, "ipm"), tolerances[1:]),
        "proxsuite": (peers.proxsuite_qp, tolerances),
        "qpth": (peers.qpth_qp, tolerances),
    }
    return _training(context, inputs, qp, references.qp, rivals, True)


def _qp_warm(_: str, context: Context) -> Case:
    return _warm(context, data.qp_batch(), data.qp_batch(moved=True), qp, references.qp)


def _workload(
    name: str, about: str, build: Callable, *targets: Target, stages: tuple = ("active-set",)
) -> Workload:
    judged = [right(), *targets]
    return Workload(name, "layers", about, build, judged, needs_data=False, stages=stages)


_TRAINING = (
    " Forward and backward to every input. Right: x within 1e-5 of the exact one; our gradients "
    "must be within 1e-3 too, a peer's need not."
)
WORKLOADS = [
    _workload(
        "lasso-shared",
        "128 Lassos with one 64×256 matrix." + _TRAINING,
        partial(_lasso, (128, 64, 256), True),
        faster(15),
    ),
    _workload(
        "lasso-batched",
        "64 Lassos, each with its own 50×100 matrix." + _TRAINING,
        partial(_lasso, (64, 50, 100), False),
        faster(10, "cvxpylayers"),
        faster(3, "FISTA"),
    ),
    _workload(
        "lasso-warm",
        "lasso-shared, forward, after A moves by N(0, 1e-6).",
        _lasso_warm,
        faster(3, "our cold"),
    ),
    _workload(
        "spca", "16 sparse PCAs, n = 30." + _TRAINING, _spca, faster(4, "cvxpylayers"), stages=()
    ),
    _workload(
        "qp", "128 QPs, n = 50, 50 inequalities, 10 equalities." + _TRAINING, _qp, faster(1.5)
    ),
    _workload(
        "qp-warm",
        "qp, forward, after all its data move by N(0, 1e-6).",
        _qp_warm,
        faster(3, "our cold"),
    ),
]
