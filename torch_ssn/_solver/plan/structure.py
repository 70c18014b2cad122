"""What a problem's structure and sizes make worthwhile."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..._core import geometric_mean, norm
from ...atoms import L2Ball, SquaredL2
from ...atoms._internal import Barrier, Shifted, Zero, barrier_of, leaves_of, parts_of
from ...operators._internal import Columnwise, is_matrix_free, sharded_part
from ..equation import price_of_step
from ..job import Job
from ..model import Model, Task, image_shape
from ..reduced import is_dual, is_primal, reduced_form
from ..stages import (
    Chunked,
    Feasibility,
    PrincipalSubmatrix,
    ProximalNewton,
    Recession,
)
from ..working_sets import has_submatrices, least_rank
from .thresholds import (
    FIT_PATIENCE,
    GRAPH_PATIENCE,
    GUESSED_ORDER,
    HESSIAN_ENTRIES,
    IMAGE_PATIENCE,
    KRYLOV_PER_ADMM,
    LARGEST_DUAL,
    LARGEST_ORDER,
    LEAST_ENTRIES,
    LEAST_GRAPH,
    LEAST_MATRIX_FREE,
    LEAST_PIXELS,
    MATRIX_PATIENCE,
    SMALL_HESSIAN,
    STEP_OVERHEAD,
    STEPS_TO_FINISH,
    SUBMATRIX_ORDER,
)


def seeks_certificate(job: Job) -> bool:
    return job.is_within(Feasibility.name) or job.is_within(Recession.name)


def secant_applies(model: Model, job: Job) -> bool:
    p, g = model.p, model.g
    is_in_ball = isinstance(g, Shifted) and type(g.atom) is L2Ball
    is_norm = not p.indicator and (p.homogeneous or p.sign_symmetric)
    return is_in_ball and is_norm and model.c is None and model.Q is None


def secant_finishes(model: Model, job: Job) -> bool:
    """Its fits need only products, unlike Newton steps on the ball. A ball of radius 0 has no λ."""
    ball: Any = model.g
    fit = model.replace(g=SquaredL2().replace(lam=ball.atom.radius))
    return products_suffice(fit, job) and bool((ball.atom.radius > 0).all())


def submatrix_pays(model: Model, like: Tensor, job: Job) -> bool:
    if job.method != "auto" or job.is_within(PrincipalSubmatrix.name) or not has_submatrices(model):
        return False
    order = model.p.shape[-1]
    return order >= SUBMATRIX_ORDER or order >= GUESSED_ORDER and least_rank(model, like) == 1


def gram_pays(model: Model, job: Job, columns_per_task: float = math.inf) -> bool:
    """Least squares of several columns on a dense matrix that is not wide, weighted by rows."""
    if job.method != "auto" or not model.g.quadratic or not _may_be_dense(model):
        return False
    product, weights = Columnwise.within(model.K), model.g.curvature()
    if product is None or product.places is not None or weights is None or not product.op.is_dense:
        return False
    (m, n), count = product.op.size, product.count
    if n > min(2 * m, columns_per_task * count, LARGEST_ORDER):
        return False
    return weights.shape[-1] == 1 or not weights.unflatten(-1, (m, count)).diff().any()


def hessian_pays(model: Model, like: Tensor) -> bool:
    """A smooth fit that knows its Hessian, under entrywise kinks."""
    if model.g.quadratic or model.g.curvature() is None or not _may_be_dense(model):
        return False
    product, n = Columnwise.within(model.K), model.K.size[1]
    A = model.K if product is None else product.op
    if n > (LARGEST_ORDER if A.is_dense else SMALL_HESSIAN) or A.size[0] * n > HESSIAN_ENTRIES:
        return False
    is_known = model.g.hessian(model.zeros(like).z) is not None
    return is_known and ProximalNewton.kink_of(model.p, like) is not None


def _may_be_dense(model: Model) -> bool:
    is_plain = model.Q is None and not model.smoothing and sharded_part(model.K) is None
    return is_plain and model.linear_solver in ("auto", "dense")


def products_suffice(model: Model, job: Job) -> bool:
    is_main = job.method == "auto" and not (job.rough or job.is_within(Chunked.name))
    return is_main and matrix_free_patience(model) > 0


def matrix_free_patience(model: Model) -> int:
    """0 unless this is a smooth fit whose Newton system would cost a product for each column."""
    order = min(model.K.size)
    if order < LEAST_MATRIX_FREE or model.linear_solver not in ("auto", "cg") or model.smoothing:
        return 0
    if model.Q is not None or model.c is not None or not is_matrix_free(model.K):
        return 0
    if model.g.curvature() is None or any(f.costly for f in leaves_of(model.p)):
        return 0
    return min(order // 2, FIT_PATIENCE)  # with more, factoring at every Newton step is cheaper


def is_reducible(model: Model) -> bool:
    m, n = model.K.size
    if model.linear_solver not in ("auto", "dense"):
        return False
    if is_dual(model):
        return (m + n) ** 2 * n <= LARGEST_DUAL or model.K.is_dense and m <= LARGEST_ORDER
    if model.Q is not None:
        return is_primal(model) and model.Q.is_dense and n <= LARGEST_ORDER
    return is_primal(model) and model.K.cost > 0 and min(m, n) <= LARGEST_ORDER


def staleness_of(task: Task) -> float:
    """The relative residual of the warm starts, in the geometric mean."""
    reduced = reduced_form(task.model, task.like)
    w, force = reduced.state_at(task.model, task.origin())
    held = (w + force).clamp(reduced.left, reduced.right)
    errors = (norm(force - held) / norm(held)).nan_to_num_(0.0, 1.0)
    return float(geometric_mean(errors.clamp_(1e-3, 10)))


def barrier_for(model: Model, like: Tensor) -> Barrier | None:
    """Path following needs float64 and a factorisation."""
    if like.dtype != torch.float64 or model.linear_solver == "cg":
        return None
    return barrier_of(model.p, model.g, like)


def is_linear(model: Model) -> bool:
    """From a cold start, full Newton steps seldom end on a linear program."""
    if model.Q is not None or model.smoothing:
        return False
    if model.p.indicator and model.g.indicator:
        return True
    # So is a dense fit whose loss and penalty are kinks, as in quantile regression.
    kinks = [
        f.as_kink() for f in leaves_of(model.p) + leaves_of(model.g) if not isinstance(f, Zero)
    ]
    return model.K.is_dense and all(kink is not None and kink.ridge is None for kink in kinks)


def admm_patience(model: Model, like: Tensor) -> int:
    """0 unless a Newton step costs as much as many first-order steps."""
    m, n = model.K.size
    if model.Q is not None or (model.p.indicator and model.g.indicator):
        return 0
    if n >= LEAST_PIXELS and image_shape(model, like):
        return IMAGE_PATIENCE
    if n >= LEAST_ENTRIES and model.K.is_selection:
        patience = max(MATRIX_PATIENCE, math.isqrt(n))  # Newton's CG grows longer with the order
        return patience * any(f.costly for f in (*leaves_of(model.p), *leaves_of(model.g)))
    if LEAST_GRAPH <= n < m / 2.5 and isinstance(model.p, Zero) and not model.K.is_dense:
        # A fit with penalties over a graph. One with fewer rows, as a chain, is cheap to factor.
        parts = parts_of(model.g)[0]
        is_fit = any(f.quadratic for f in parts) and not any(f.indicator for f in parts)
        return GRAPH_PATIENCE * (is_fit and model.g.curvature() is None)
    return 0


def path_is_costly(model: Model, barrier: Barrier) -> bool:
    """Semidefinite blocks fill its system, which has an order of n² with entrywise bounds."""
    m, n = model.K.size
    is_full = any(part.costly for part in parts_of(model.p)[0]) and m < 2 * n
    return is_full and m**3 > 1e10 + 1e5 * barrier.cost * barrier.size


def price_of_newton(task: Task) -> float:
    """What finishing by damped Newton steps would cost, in steps of ADMM."""
    price = price_of_step(task.model, task.like, task.origin())
    return STEPS_TO_FINISH * (STEP_OVERHEAD + price / KRYLOV_PER_ADMM)
