"""Sparse coding with a convolutional dictionary: as a layer, and given only as two functions."""

from __future__ import annotations

from functools import partial
from itertools import count

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d

import torch_ssn as ssn

from .. import data
from ..model import Case, Context, Run, Solver, Verdict, Workload, within
from ..peers import splitting
from ..targets import faster, right
from ..training_step import GRADIENT_ERROR, loss_weights, relative, training_step

LAM = 0.1
_CODES = {16: 8, 32: 16}  # by the size of the images


def gap(filters: Tensor, b: Tensor, x: Tensor) -> float:
    """The largest relative duality gap of an image, at its residual scaled to be feasible."""
    each, residual = (1, 2, 3), b - conv2d(x, filters, padding=1)
    objective = residual.square().sum(each) / 2 + LAM * x.abs().sum(each)
    pull = conv_transpose2d(residual, filters, padding=1).abs().amax(each, keepdim=True)
    point = residual / (pull / LAM).clamp_min(1)
    return float((1 - (point * (b - point / 2)).sum(each) / objective).max())


def _instance(name: str, context: Context) -> tuple[Tensor, Tensor, float, list[float]]:
    """The filters, the images, the gap to reach, and our tolerances to try."""
    size, accuracy = name.split("-", 1)
    filters, b = map(context.tensor, data.coding_batch(int(size), _CODES[int(size)]))
    goal = float(accuracy)
    return filters, b, goal, [goal * factor for factor in (10, 3, 1, 0.3, 0.1, 0.03, 0.01)]


def _products(filters: Tensor) -> tuple[splitting.Map, splitting.Map]:
    """On a CPU, `conv2d` with mirrored filters is a far faster adjoint than `conv_transpose2d`."""
    mirrored = filters.flip(2, 3).transpose(0, 1).contiguous()
    return partial(conv2d, weight=filters, padding=1), partial(conv2d, weight=mirrored, padding=1)


def _step(filters: Tensor, b: Tensor) -> float:
    """The circular convolution on a larger image contains this one, and so bounds its norm."""
    symbol = torch.fft.rfft2(filters.detach(), s=[n + 2 for n in b.shape[-2:]]).permute(2, 3, 0, 1)
    return float(torch.linalg.matrix_norm(symbol, 2).max()) ** -2


def _unrolled_fista(goal: float, b: Tensor, filters: Tensor, lam: Tensor) -> Tensor:
    (forward, adjoint), step, own = _products(filters), _step(filters, b), (1, 2, 3)
    x = ahead = b.new_zeros(len(b), filters.shape[1], *b.shape[-2:])
    age, low, high = b.new_zeros(len(b), 1, 1, 1), -step * lam, step * lam
    for steps in count(1):
        moved = torch.add(ahead, adjoint(forward(ahead) - b), alpha=-step)
        new = moved - moved.clamp(low, high)
        change = new - x
        with torch.no_grad():
            if steps % 20 == 0 and gap(filters, b, new) <= goal:
                break
            age = (age + 1) * ((ahead - new).mul_(change).sum(own, keepdim=True) <= 0)
        x, ahead = new, torch.addcmul(new, age / (age + 3), change)
    return new


def _layer(instance: str, context: Context) -> Case:
    filters, b, goal, tolerances = _instance(instance, context)
    inputs = b, filters, context.tensor(np.float64(LAM))

    def ours(tol: float) -> Run:
        solve = context.ours(ssn.functional.conv_sparse_coding, tol)
        return partial(training_step, lambda *given: solve(*given).x, inputs)

    def check(answer: list[np.ndarray]) -> Verdict:
        x, b_gradient = map(context.tensor, answer[:2])
        # On the support, Kᵀ takes the gradient in b back to that in x.
        back, wanted = (
            conv_transpose2d(b_gradient, filters, padding=1),
            loss_weights(x.shape, x.device),
        )
        miss = relative(back[x != 0].cpu().numpy(), wanted[x != 0])
        verdict = within(gap(filters, b, x), goal, f"gradient's residual {miss:.0e}")
        return verdict._replace(flawed=miss > GRADIENT_ERROR)

    fista = Solver(lambda _: partial(training_step, partial(_unrolled_fista, goal), inputs))
    return Case(Solver(ours, tolerances), check, {"FISTA": fista})


def _forward(is_matrix_free: bool, instance: str, context: Context) -> Case:
    filters, b, goal, tolerances = _instance(instance, context)
    (forward, adjoint), shape = _products(filters), (filters.shape[1], *b.shape[-2:])

    def ours(tol: float) -> Run:
        if is_matrix_free:
            A = ssn.operators.MatrixFree(forward, adjoint)
            return lambda: context.ours(ssn.functional.lasso, tol)(A, b, LAM, shape=shape).x
        return lambda: context.ours(ssn.functional.conv_sparse_coding, tol)(b, filters, LAM).x

    def fista(_: None) -> Run:
        return partial(
            splitting.fista,
            lambda x: adjoint(forward(x).sub_(b)),
            _step(filters, b),
            LAM,
            b.new_zeros(len(b), *shape),
            lambda x: gap(filters, b, x) <= goal,
        )

    def check(x: np.ndarray) -> Verdict:
        return within(gap(filters, b, context.tensor(x)), goal)

    return Case(Solver(ours, tolerances), check, {"FISTA": Solver(fista)})


_CASES = {
    "conv-codes": (
        _layer,
        "8 colour images of 16×16 with 8 codes, or of 32×32 with 16; random 3×3 filters of unit "
        "length, lam = 0.1. Forward and backward to every input, with FISTA unrolled. Right: each "
        "image within the named relative duality gap.",
    ),
    "conv-codes-forward": (partial(_forward, False), "The same, forward only."),
    "conv-codes-functions": (
        partial(_forward, True),
        "The same, forward only, by `lasso` with FISTA's two products as a `MatrixFree`.",
    ),
}
WORKLOADS = [
    Workload(
        name,
        "imaging",
        about,
        build,
        [right(), faster(1 / 1.2, "FISTA", only="*-1e-3"), faster(3, "FISTA", only="*-1e-6")],
        [f"{n}-{accuracy}" for n in _CODES for accuracy in ("1e-3", "1e-6")],
        needs_data=False,
        stages=["gradient"],
    )
    for name, (build, about) in _CASES.items()
]
