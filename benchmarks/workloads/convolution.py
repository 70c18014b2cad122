"""Sparse coding with a convolutional dictionary, which the solver sees only as two functions."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d

import torch_ssn as ssn

from .. import data
from ..model import Case, Context, Run, Solver, Verdict, Workload, within
from ..peers import splitting
from ..targets import faster, right

LAM = 0.1
_CODES = {16: 8, 32: 16}  # by the size of the images


def gap(filters: Tensor, b: Tensor, x: Tensor) -> float:
    """The largest relative duality gap of an image, at its residual scaled to be feasible."""
    each, residual = (1, 2, 3), b - conv2d(x, filters, padding=1)
    objective = residual.square().sum(each) / 2 + LAM * x.abs().sum(each)
    pull = conv_transpose2d(residual, filters, padding=1).abs().amax(each, keepdim=True)
    point = residual / (pull / LAM).clamp_min(1)
    return float((1 - (point * (b - point / 2)).sum(each) / objective).max())


def _case(instance: str, context: Context) -> Case:
    size, accuracy = instance.split("-", 1)
    n, goal = int(size), float(accuracy)
    filters, b = map(context.tensor, data.coding_batch(n, _CODES[n]))
    shape = (_CODES[n], n, n)
    forward, adjoint = (partial(f, weight=filters, padding=1) for f in (conv2d, conv_transpose2d))

    def ours(tol: float) -> Run:
        def run() -> Tensor:
            fit = ssn.Term(ssn.atoms.SquaredL2(), ssn.operators.MatrixFree(forward, adjoint), b)
            problem = ssn.Problem(shape, p=ssn.atoms.L1(LAM), terms=[fit])
            return context.ours(ssn.solve, tol)(problem).x

        return run

    def fista(_: None) -> Run:
        # The circular convolution on a larger image contains this one, and so bounds its norm.
        symbol = torch.fft.rfft2(filters, s=(n + 2, n + 2)).permute(2, 3, 0, 1)
        step = float(torch.linalg.matrix_norm(symbol, 2).max()) ** -2
        return partial(
            splitting.fista,
            lambda x: adjoint(forward(x).sub_(b)),
            step,
            LAM,
            b.new_zeros(len(b), *shape),
            lambda x: gap(filters, b, x) <= goal,
        )

    def check(x: np.ndarray) -> Verdict:
        return within(gap(filters, b, context.tensor(x)), goal)

    tolerances = [goal * factor for factor in (10, 3, 1, 0.3, 0.1, 0.03, 0.01)]
    return Case(Solver(ours, tolerances), check, {"FISTA": Solver(fista)})


WORKLOADS = [
    Workload(
        "conv-codes",
        "imaging",
        "8 colour images of 16×16 with 8 codes, or of 32×32 with 16; random 3×3 filters of unit "
        "length, lam = 0.1, forward. Right: each image within the named relative duality gap.",
        _case,
        [
            right(),
            faster(1 / 1.2, "FISTA", only="*-1e-3"),
            faster(3, "FISTA", only="*-1e-6"),
        ],
        [f"{n}-{accuracy}" for n in _CODES for accuracy in ("1e-3", "1e-6")],
        needs_data=False,
    )
]
