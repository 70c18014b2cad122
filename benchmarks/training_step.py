"""A layer's forward and backward pass, checked against an exact one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

import torch_ssn as ssn

from .model import OUR_TOLERANCES, Case, Context, Run, Solver, Verdict, to_numpy, within
from .peers.layers import Layer

X_ERROR, GRADIENT_ERROR = 1e-5, 1e-3
ABOUT_TRAINING = (
    " Forward and backward to every input. Right: x within 1e-5 of the exact one; our gradients "
    "must be within 1e-3 too, a peer's need not."
)


def relative(got: np.ndarray, wanted: Tensor) -> float:
    return np.linalg.norm(got - to_numpy(wanted)) / np.linalg.norm(to_numpy(wanted))


def training_step(layer: Layer, inputs: Sequence[Tensor]) -> list[Tensor]:
    """x, and the gradients of a fixed linear loss in every input."""
    leaves = [t.detach().requires_grad_() for t in inputs]
    x = layer(*leaves)
    return [x, *torch.autograd.grad(x, leaves, loss_weights(x.shape, x.device))]


@cache
def loss_weights(shape: torch.Size, device: torch.device) -> Tensor:
    return torch.from_numpy(np.random.default_rng(1).standard_normal(shape)).to(device)


def training_case(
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
        error, *gradients = map(relative, answer, exact())
        worst = np.max(gradients)
        verdict = within(error, X_ERROR, f"gradients {worst:.0e}")
        return verdict._replace(flawed=not worst <= GRADIENT_ERROR)

    def ours(tol: float | None) -> Layer:
        solve = context.ours(model, tol)
        return lambda *given: solve(*given).x

    others = {name: solver(*rival) for name, rival in rivals.items()}
    return Case(solver(ours, OUR_TOLERANCES), check, others)
