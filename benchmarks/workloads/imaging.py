"""Total-variation deblurring and tomography."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ssn import functional as F
from torch_ssn import operators
from torch_ssn._core import Frame

from ..model import Case, Context, Row, Run, Solver, Target, Verdict, Workload, within
from ..peers import splitting
from ..targets import faster, right, short

# Each is within 3e-8 of the dual bound of a tight solve's multipliers.
OBJECTIVES = {"deblur": 40439.158062, "ct": 109.67179194}
PD3O_STEP = 1.99  # times 1/‖AᵀA‖; see `peers/splitting.py`


@dataclass(frozen=True)
class Restoration:
    """min ½‖op u − b‖² + lam‖Du‖₁ with 0 ≤ u ≤ top."""

    op: Any
    b: Tensor
    lam: float
    top: float
    shape: tuple[int, int]

    def solve(self, b: Tensor, **settings: Any) -> Any:
        options = {"op": self.op, "bounds": (0, self.top), "shape": self.shape}
        return F.tv_restore(b, self.lam, **options, **settings)

    def objective(self, u: Tensor, measured: Tensor) -> float:
        variation = u.diff(dim=0).abs().sum() + u.diff(dim=1).abs().sum()
        return float((measured - self.b.to(u)).square().sum() / 2 + self.lam * variation)


def restoration(kind: str, n: int, device: str = "cpu", width: float = 1.5) -> Restoration:
    import skimage.data

    rng = np.random.default_rng(0)
    if kind == "deblur":
        bell = torch.exp(-(torch.arange(-4.0, 5, device=device).double() / width).square() / 2)
        op: Any = operators.Convolution(torch.outer(bell, bell) / bell.sum() ** 2)
        picture, noise, lam, top = skimage.data.camera(), 1.0, 0.025, 255.0
    else:
        op = operators.Radon(np.sort(rng.choice(180, 50 * n // 128, replace=False)) + 1.0)
        picture, noise, lam, top = skimage.data.shepp_logan_phantom(), 0.1, 0.1, 1.0
    full = torch.tensor(picture, dtype=torch.float64, device=device)
    b = op(torch.nn.functional.adaptive_avg_pool2d(full[None], n)[0])
    return Restoration(op, b + noise * b.new_tensor(rng.standard_normal(b.shape)), lam, top, (n, n))


def pd3o(problem: Restoration, step: float, goal: float) -> Run:
    """It is told the objective to reach, and ‖AᵀA‖ is found before the clock starts."""
    b, shape = problem.b, problem.shape
    A = problem.op.bind(shape, Frame((), b.dtype, b.device, b.dtype))
    back = A.adjoint(b.view(1, -1)).view(shape)
    gains = A.symbol(b).values[0] if isinstance(A, operators.Convolution) else None

    def normal(u: Tensor) -> Tensor:
        if gains is None:
            return A.adjoint(A.forward(u.view(1, -1))).view(shape)
        return torch.fft.irfft2(torch.fft.rfft2(u).mul_(gains), s=shape)

    def done(u: Tensor) -> bool:
        return problem.objective(u, A.forward(u.view(1, -1)).view(b.shape)) <= goal

    v = torch.ones_like(back)
    for _ in range(20):
        v = normal(v / v.norm())
    start = torch.zeros_like(back) if gains is None else b
    arguments = step / float(v.norm()), problem.lam, problem.top, start, done
    return torch.no_grad()(partial(splitting.pd3o, lambda u: normal(u).sub_(back), *arguments))


def _restore(kind: str, error: float, instance: str, context: Context) -> Case:
    problem, optimum = restoration(kind, int(instance), context.device), OBJECTIVES[kind]

    def check(answer: np.ndarray) -> Verdict:
        u = context.tensor(answer).clamp(0, problem.top)
        return within(abs(problem.objective(u, problem.op(u)) / optimum - 1), error)

    def ours(tol: float) -> Run:
        return lambda: context.ours(problem.solve, tol)(problem.b).x

    peer = Solver(lambda _: pd3o(problem, PD3O_STEP, optimum * (1 + error)))
    return Case(Solver(ours, (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)), check, {"PD3O": peer})


def _memory(instance: str, context: Context) -> Case:
    problem = replace(restoration("deblur", int(instance), context.device, width=0.7), lam=1.0)

    def run() -> tuple:
        b = problem.b.clone().requires_grad_()
        solution = context.ours(problem.solve, 1e-3)(b)
        return solution.solved, *torch.autograd.grad(solution.x.mean(), b)

    def check(answer: list) -> Verdict:
        # A brighter b gives a brighter u, except at the few pixels that sit on a bound.
        solved, gradient = answer
        return within(abs(gradient.sum() - 1) if solved else np.inf, 0.01)

    size = problem.b.nbytes
    return Case(Solver(lambda _: run), check, figures=lambda ours: {"images": ours.memory / size})


def _bounded(rows: list[Row]) -> tuple[str, bool | None]:
    images = [row.figures["images"] for row in rows]
    shown = " and ".join(map(short, images)) + " images"
    return shown, images[-1] <= 1.25 * images[0] if len(rows) > 1 else None


WORKLOADS = [
    Workload(
        "tv-deblur",
        "imaging",
        "The cameraman in [0, 255], a Gaussian blur of width 1.5, noise 1, lam = 0.025. Right: "
        "within 1e-5 of the listed objective.",
        partial(_restore, "deblur", 1e-5),
        [right(), faster(2, "PD3O")],
        ["256"],
        needs_data=False,
        stages=["admm"],
    ),
    Workload(
        "tv-ct",
        "imaging",
        "The phantom in [0, 1] from 50 random angles, noise 0.1, lam = 0.1. Right: within 1e-7 of "
        "the listed objective.",
        partial(_restore, "ct", 1e-7),
        [right(), faster(2, "PD3O")],
        ["128"],
        needs_data=False,
        stages=["admm"],
    ),
    Workload(
        "tv-memory",
        "imaging",
        "Deblurring (width 0.7, lam = 1, tol = 1e-3) and its gradient. Peak memory, in images.",
        _memory,
        [right(), Target("the multiple grows by at most a quarter", _bounded)],
        ["256", "512"],
        needs_data=False,
        stages=["admm"],
    ),
]
