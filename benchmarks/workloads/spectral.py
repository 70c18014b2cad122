"""What training asks of matrix and image models: Newton steps, tight tolerances and backward."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import torch

from torch_ssn import Solution
from torch_ssn import functional as F
from torch_ssn._solver import routes

from .. import certified, data
from ..certified import Certified
from ..measure import Laps
from ..model import OUR_TOLERANCES, Case, Context, Run, Solver, Verdict, Workload, within
from ..targets import at_most, faster, right
from ..training_step import GRADIENT_ERROR, loss_weights
from . import imaging, matrices

_RATIO = "backward / forward"


def _colon(n: int, rank: int, context: Context) -> Certified:
    return certified.sparse_pca(data.colon_correlation(context.data, n), 0.5, rank)


def _robust(_: Context) -> Certified:
    return certified.robust_pca(data.camera(64))


def _denoising(n: int, isotropic: bool, _: Context) -> Certified:
    noise = 0.1 * np.random.default_rng(0).standard_normal((n, n))
    return certified.denoising(data.camera(n) + noise, 0.1, isotropic)


def _restoration(kind: str, n: int, context: Context) -> Certified:
    p = imaging.restoration(kind, n, context.device)
    return certified.restoration(p.op, p.b, p.lam, p.top, p.shape)


def _completion(model: Callable, M: np.ndarray, mask: np.ndarray, lam: float) -> Certified:
    return Certified(
        lambda M, lam, **settings: model(
            M, torch.as_tensor(mask, device=M.device), lam, **settings
        ),
        (M, lam),
        lambda X, *_: matrices.check_completion(M, mask, lam, 0, X).error,
    )


def _tensor(_: Context) -> Certified:
    return _completion(F.tensor_completion, *matrices.completion_data((200, 250, 10), 5))


def _inpainting(_: Context) -> Certified:
    mask = np.random.default_rng(0).random((128, 128)) < 0.5
    return _completion(F.matrix_completion, data.camera(128) * mask, mask, 0.2)


def _patch_graph(_: Context) -> Certified:
    patches = data.camera(256).reshape(32, 8, 32, 8).transpose(1, 3, 0, 2).reshape(64, -1)
    S, lam = np.corrcoef(patches), 0.1
    return Certified(
        F.graphical_lasso, (S, lam), lambda X, *_: matrices.check_precision(S, lam, X).error
    )


def _rank(instance: str, context: Context) -> Case:
    n, rank = map(int, instance.split("-rank"))
    first = _colon(n, 1, context).solver(context)
    return _colon(n, rank, context).case(context, {"our rank 1": first})


def _isotropic(instance: str, context: Context) -> Case:
    plain = _denoising(int(instance), False, context).solver(context)
    return _denoising(int(instance), True, context).case(context, {"our anisotropic": plain})


_ALONE = {
    "spca-rank1": partial(_colon, 100, 1),
    "spca-rank3": partial(_colon, 100, 3),
    "robust-pca": _robust,
    "isotropic-tv": partial(_denoising, 64, True),
}


def _alone(instance: str, context: Context) -> Case:
    problem = _ALONE[instance](context)
    return problem.case(context, {"our auto": problem.solver(context)}, method="alpdsn")


_TIGHT = {
    "spca-rank1": partial(_colon, 500, 1),
    "spca-rank3": partial(_colon, 200, 3),
    "tv-deblur": partial(_restoration, "deblur", 256),
    "tv-ct": partial(_restoration, "ct", 128),
    "tensor-completion": _tensor,
}


def _tight(instance: str, context: Context) -> Case:
    problem = _TIGHT[instance](context)

    def first_order(*inputs: object, **settings: object) -> Solution:
        # No setting turns Newton steps off, so the plan is told that they never pay.
        with patch.object(routes, "cost_of_newton", lambda _: math.inf):
            return problem.model(*inputs, **settings)

    alone = replace(problem, model=first_order).solver(context, (1e-10,))
    return problem.case(context, {"our ADMM": alone}, tolerances=(1e-10,), error=1e-8)


# With the degree of x as a homogeneous function of all the inputs together.
_BACKWARD = {
    "robust-pca": (_robust, 1),
    "completion": (_inpainting, 1),
    "graphical-lasso": (_patch_graph, -1),
    "wide-blur": (partial(_restoration, "deblur", 256), 1),
}


def _backward(instance: str, context: Context) -> Case:
    build, degree = _BACKWARD[instance]
    problem, laps = build(context), Laps(context.device)
    scaled = 1 if instance == "robust-pca" else len(problem.inputs)  # its lam has no unit

    def prepare(tol: float | None) -> Run:
        solve, given = context.ours(problem.model, tol), problem.tensors(context)
        laps.clear()

        def run() -> tuple:
            leaves = [part.detach().requires_grad_() for part in given]
            with laps.of("forward"):
                solution = solve(*leaves)
            weights = loss_weights(solution.x.shape, solution.x.device)
            with laps.of("backward"):
                gradients = torch.autograd.grad(solution.x, leaves, weights)
            return certified.answer(solution), weights, gradients

        return run

    def check(answer: list) -> Verdict:
        # Euler's theorem gives the derivative along the inputs themselves.
        found, weights, gradients = answer
        slope = sum(map(np.vdot, gradients[:scaled], problem.inputs))
        miss = abs(slope - degree * np.vdot(weights, found[0])) / np.linalg.norm(found[0])
        verdict = within(problem.error(*found), 1e-5, f"gradient {miss:.0e}")
        return verdict._replace(flawed=not miss <= GRADIENT_ERROR)

    def figures(_: object) -> dict[str, float]:
        if "backward" not in laps.best:
            return {}
        forward, backward = laps.best["forward"], laps.best["backward"]
        return {"forward, s": forward, "backward, s": backward, _RATIO: backward / forward}

    return Case(Solver(prepare, OUR_TOLERANCES), check, figures=figures)


_RIGHT = " Right: a relative duality gap or KKT residual of {}."
WORKLOADS = [
    Workload(
        "spca-rank",
        "pca",
        "As spca-colon, at higher ranks." + _RIGHT.format("1e-5"),
        _rank,
        [right(), faster(1 / 10, "our rank 1")],
        [f"{n}-rank{rank}" for n in (200, 500) for rank in (3, 5)],
        stages=["submatrix"],
    ),
    Workload(
        "tv-isotropic",
        "imaging",
        "Denoising the cameraman in [0, 1], noise 0.1, lam = 0.1." + _RIGHT.format("1e-5"),
        _isotropic,
        [right(), faster(1 / 4, "our anisotropic")],
        ["128"],
        needs_data=False,
        stages=["admm"],
    ),
    Workload(
        "alpdsn",
        "spectral",
        'method="alpdsn" alone: spca-colon at n = 100, and robust PCA and isotropic denoising of '
        "the cameraman at 64×64." + _RIGHT.format("1e-5"),
        _alone,
        [right(), faster(1 / 20, "our auto")],
        list(_ALONE),
        stages=["newton"],
    ),
    Workload(
        "tight",
        "spectral",
        "tol = 1e-10: spca-colon at n = 500 and, at rank 3, n = 200; the others as in the "
        "workloads of their names." + _RIGHT.format("1e-8"),
        _tight,
        [right(), faster(2, "our ADMM")],
        list(_TIGHT),
    ),
    Workload(
        "backward",
        "spectral",
        "Forward and backward on the cameraman: robust PCA at 64×64, completion at 128×128 from "
        "half the pixels, the graphical Lasso of its 8×8 patches, and tv-deblur."
        + _RIGHT.format("1e-5, and the derivative along a scaling of the inputs within 1e-3"),
        _backward,
        [right(), at_most(_RATIO, 1)],
        list(_BACKWARD),
        needs_data=False,
    ),
]
