"""Which stages a problem takes, in what order, and for how long. Every such threshold is here.

The choice looks at structure and sizes only. An item leaves the plan once it has a verdict.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._core import Status, norm
from ..atoms import L1Ball, L2Ball
from ..atoms._internal import Barrier, Shifted, Zero, barrier_of, can_sieve, leaves_of, parts_of
from ..operators import Operator, Sparse
from ..operators._internal import BoundDense
from .job import RUNNING, Job
from .model import Model, Task, image_shape
from .reduced import Face, is_dual, is_primal, reduced_form, slopes_of
from .stages import (
    ADMM,
    ActiveSet,
    DouglasRachford,
    Feasibility,
    Gradient,
    Leg,
    Lift,
    Newton,
    Path,
    PrincipalSubmatrix,
    Recession,
    Secant,
    Sieve,
)
from .working_sets import has_submatrices

# Working sets
_SIEVE_COLUMNS, _SIEVE_COST = 1000, 3e5  # on less, a round's overhead exceeds what it saves
_ROUND_OVERHEAD = 2e6  # of a sieve's round, in entries of a product
_MOST_NEW = 500  # columns a round; with more, the working set's factorisation dominates
_SUBMATRIX_ORDER = 64  # below it, a decomposition costs less than a round's overhead
SUBMATRIX_SHARE = 0.8  # of the rows, beyond which the whole matrix is as cheap
_SECANT_NEAR = 3e-3  # Newton steps on the constrained problem gain the remaining digits

# Reduced problems
_LARGEST_ORDER = 2500  # beyond it, the factorisation costs more than gradient steps on the data
_LARGEST_DUAL = 1 << 27  # multiplications to eliminate x; more suggests sparsity to exploit
_STALE = 0.1  # a warm start with a larger relative residual first takes first-order steps
_FEW_ENTRIES = 100  # of x in a whole batch, up to which a look at the progress costs what it saves
_SMALL_REDUCED = 500  # rows and columns, up to which many active-set steps beat a few general ones
_CROWD = 40  # in a batch, Newton steps on a few stragglers beat first-order steps on all
_KEPT_ENTRIES = 1 << 24  # in the factors that wait for backward

# ADMM as the main method: how many steps may go into halving the residual
_LEAST_PIXELS, _IMAGE_PATIENCE = 100, 1000
_LEAST_ENTRIES, _MATRIX_PATIENCE = 100, 80
_LEAST_ENTRIES_IN_SET = 2000  # Newton's method stays cheap for longer on a low-rank set
_LEAST_GRAPH, _GRAPH_PATIENCE = 500, 150

# Path following
_QUICK_STEPS = 12  # full Newton steps that may come first
_PATIENT_STEPS = 150  # Newton steps that come first, where the path's are costly
_UNLIFTED_STEPS = 20  # Newton steps on an ℓ1 ball; more are a sign of unlike columns
_STEPS_ON_FIT, _PATH_ON_FIT = 20, 2e9  # Newton steps on a fit; multiplications in a path's step
_POLISH_COST = 13  # exact steps on larger semidefinite blocks cost as much as the whole path
_SMALL_MATRIX = 1 << 14  # entries, up to which a sparse product costs more than a dense one

_ENDLESS = 10**9  # steps, where only `max_iter` and the patience bound them
_CHUNK_ENTRIES = 1 << 25  # of working memory for the items that are solved together


def plan(task: Task, job: Job) -> Iterator[Leg]:
    model = task.model
    if job.ledger.steps_left <= 0:
        yield _newton(job)  # which only tests the start
    elif _secant_applies(model, job):
        yield Leg(Secant, 40, {"near": _SECANT_NEAR}, tested=False)
        yield from _on_all_or_some_columns(task.replace(start=task.origin()), job)
    elif _submatrix_pays(model, job):
        yield Leg(PrincipalSubmatrix, 12, {"largest_share": SUBMATRIX_SHARE})
        yield from _on_all_columns(task.replace(start=task.origin()), job)
    else:
        yield from _on_all_or_some_columns(task, job)
    # A ray shows unboundedness only if there is a feasible point.
    yield from _certificates(model, job, Status.UNBOUNDED)


def _on_all_or_some_columns(task: Task, job: Job) -> Iterator[Leg]:
    model, (m, n) = task.model, task.model.K.size
    # As many columns as cost about as much to factor as the rest of a round.
    intake = min(int(2 * (n + min(_ROUND_OVERHEAD / m, n)) ** 0.5), _MOST_NEW)
    is_wide = model.Q is None and n >= _SIEVE_COLUMNS and model.K.cost >= _SIEVE_COST
    if (
        is_wide
        and 2 * len(task.like) * intake <= n
        and not job.is_within(Sieve.name)
        and can_sieve(model.p, task.like.device)
    ):
        yield Leg(Sieve, 200, {"intake": intake})
    else:
        yield from _on_all_columns(task, job)


def _on_all_columns(task: Task, job: Job) -> Iterator[Leg]:
    model, like, is_warm = task.model, task.like, task.start is not None and not job.trusted
    if job.method != "auto":
        yield _newton(job, 30 if job.rough else _ENDLESS)
        yield from _certificates(model, job, RUNNING)
        return
    if job.rough:
        yield _start(task, job)
        return
    is_started = False
    if patience := _admm_patience(model, like):
        yield Leg(ADMM, 100 * patience, patience=patience, progress=0.5, goal=0.25, retest=0.01)
        is_started = True
    elif _is_reducible(model) and (is_dual(model) or slopes_of(model.p, like)):
        if is_warm and _is_near(task):
            yield Leg(ActiveSet, 4, is_newton=True)
        else:
            yield _start(task, job)
            yield Leg(ActiveSet, 8, is_newton=True)
        if model.K.size[0] + model.K.size[1] <= _SMALL_REDUCED:
            yield Leg(DouglasRachford, 300, {"length": 25, "near": 1e-5}, tested=False)
            yield Leg(ActiveSet, 20, is_newton=True)
        is_started = True

    is_fit = model.g.curvature() is not None and not model.p.indicator  # rarely degenerate
    barrier = None if is_fit else _barrier(model, like)
    if is_warm and not is_started:
        yield _newton(job, 4, patience=2)
    if barrier is None or _path_is_costly(model, barrier):
        if not is_started:
            yield _start(task, job)
        if type(model.p) is L1Ball and model.Q is None and len(parts_of(model.g)[0]) == 1:
            yield _newton(job, _UNLIFTED_STEPS)
            yield Leg(Lift, 1)
        elif (
            is_fit
            and (barrier := _barrier(model, like))
            and model.K.cost * min(model.K.size) <= _PATH_ON_FIT
        ):
            # Near interpolation, a fit is as degenerate as a linear program.
            yield _newton(job, _STEPS_ON_FIT)
            yield Leg(
                Path,
                60,
                tested=False,
                is_newton=True,
                patience=8,
                progress=0.9,
                goal=0.0,
                enough=1e-8,
            )
            barrier = None
        yield _newton(job, _ENDLESS if barrier is None else _PATIENT_STEPS)
    elif is_started:
        yield _newton(job, 3, patience=2)
    elif not (is_warm or _is_linear(model)) and (model.K.is_selection or not model.g.indicator):
        yield _start(task, job)
        yield _newton(job, _QUICK_STEPS, patience=4)
    if barrier is not None:
        is_polished = barrier.cost <= _POLISH_COST and not model.smoothing
        path = Leg(
            Path,
            200,
            is_newton=True,
            patience=15,
            progress=0.9,
            certify_every=1,
            retest=0.01,
            polished=is_polished,
        )
        for far in (False, True):
            # With smoothing, the path rounds ℓ1 terms as well, so it gives only a start.
            yield replace(path, options={"far": far}, enough=1e-4 if model.smoothing else 0.0)
            if is_polished:
                yield replace(
                    _newton(job, 2, patience=1, guarded=False), admits=(Status.SOLVED,), goal=100.0
                )
            yield _newton(job, 8, patience=3, guarded=False)
    yield from _certificates(model, job, RUNNING)
    if barrier is not None and not _seeks_certificate(job):
        yield _newton(job)


def _certificates(model: Model, job: Job, status: int) -> Iterator[Leg]:
    if job.rough or _seeks_certificate(job):
        return
    if not model.g.finite:
        yield Leg(Feasibility, 1, admits=(status,), hands_on=False)
    if status == RUNNING and model.c is not None:
        yield Leg(Recession, 1, hands_on=False)


def _seeks_certificate(job: Job) -> bool:
    return job.is_within(Feasibility.name) or job.is_within(Recession.name)


def _start(task: Task, job: Job) -> Leg:
    """First-order steps that bring a cold or stale start close."""
    model, batch = task.model, len(task.like)
    if _is_reducible(model):
        if job.rough:
            return Leg(DouglasRachford, 40, {"length": 10, "near": 1e-2}, tested=False)
        if is_dual(model):
            if batch * (n := model.K.size[1]) <= _FEW_ENTRIES:
                return Leg(
                    DouglasRachford, 1, {"length": min(6 + 3 * n, 80), "near": None}, tested=False
                )
            return Leg(DouglasRachford, 200, {"length": 25, "near": 1e-4}, tested=False)
        options = {"length": 10, "near": 1e-4, "leeway": min(batch, _CROWD)}
        return Leg(DouglasRachford, 300, options, tested=False)
    if model.g.curvature() is not None:
        return Leg(Gradient, 200, {"near": 1e-3}, tested=False)
    return Leg(ADMM, 80, {"near": 1e-3}, tested=False)


def _newton(job: Job, steps: int = _ENDLESS, patience: int = 100, **options: bool) -> Leg:
    options = {"full": job.method != "alm", **options}
    return Leg(Newton, steps, options, is_newton=True, patience=patience, certify_every=6)


def _secant_applies(model: Model, job: Job) -> bool:
    g, is_bare = model.g, model.c is None and model.Q is None
    is_ball = isinstance(g, Shifted) and type(g.atom) is L2Ball
    return (
        is_ball
        and is_bare
        and not model.p.indicator
        and (model.p.homogeneous or model.p.sign_symmetric)
    )


def _submatrix_pays(model: Model, job: Job) -> bool:
    is_outermost = job.method == "auto" and not job.is_within(PrincipalSubmatrix.name)
    return is_outermost and model.p.shape[-1] >= _SUBMATRIX_ORDER and has_submatrices(model)


def _is_reducible(model: Model) -> bool:
    m, n = model.K.size
    if model.linear_solver not in ("auto", "dense"):
        return False
    if is_dual(model):
        return (m + n) ** 2 * n <= _LARGEST_DUAL or model.K.is_dense and m <= _LARGEST_ORDER
    if model.Q is not None:
        return is_primal(model) and model.Q.is_dense and n <= _LARGEST_ORDER
    return is_primal(model) and model.K.cost > 0 and min(m, n) <= _LARGEST_ORDER


def _is_near(task: Task) -> bool:
    """Whether most items' warm starts have nearly the right active sets."""
    reduced = reduced_form(task.model, task.like)
    w = reduced.variable(task.model, task.origin())
    force = reduced.force(w)
    held = (w + force).clamp(reduced.left, reduced.right)
    return bool((norm(force - held) <= _STALE * norm(held)).float().mean() > 0.5)


def _barrier(model: Model, like: Tensor) -> Barrier | None:
    """Path following needs float64 and a factorisation."""
    if like.dtype != torch.float64 or model.linear_solver == "cg":
        return None
    return barrier_of(model.p, model.g, like)


def _is_linear(model: Model) -> bool:
    """From a cold start, full Newton steps seldom end on a linear program."""
    return model.Q is None and model.p.indicator and model.g.indicator and not model.smoothing


def _admm_patience(model: Model, like: Tensor) -> int:
    """0 unless a Newton step costs as much as many first-order steps."""
    m, n = model.K.size
    if model.Q is not None or (model.p.indicator and model.g.indicator):
        return 0
    if n >= _LEAST_PIXELS and image_shape(model, like):
        return _IMAGE_PATIENCE
    if n >= _LEAST_ENTRIES and model.K.is_selection:
        leaves, is_large = [*leaves_of(model.p), *leaves_of(model.g)], n >= _LEAST_ENTRIES_IN_SET
        patience = max(_MATRIX_PATIENCE, math.isqrt(n))  # Newton's CG grows longer with the order
        return patience * any(f.costly and (is_large or not f.indicator) for f in leaves)
    if _LEAST_GRAPH <= n < m / 2.5 and isinstance(model.p, Zero) and not model.K.is_dense:
        # A fit with penalties over a graph. One with fewer rows, as a chain, is cheap to factor.
        parts = parts_of(model.g)[0]
        is_fit = any(f.quadratic for f in parts) and not any(f.indicator for f in parts)
        return _GRAPH_PATIENCE * (is_fit and model.g.curvature() is None)
    return 0


def _path_is_costly(model: Model, barrier: Barrier) -> bool:
    """Semidefinite blocks fill its system, which has an order of n² with entrywise bounds."""
    m, n = model.K.size
    is_full = any(part.costly for part in parts_of(model.p)[0]) and m < 2 * n
    return is_full and m**3 > 1e10 + 1e5 * barrier.cost * barrier.size


def unpacked(model: Model, like: Tensor) -> Model:
    """With small or full sparse matrices stored densely, which saves many small operations."""

    def unpack(op: Operator) -> Operator:
        is_worthwhile = math.prod(op.size) <= _SMALL_MATRIX or op.is_dense
        return (
            BoundDense(op.to_dense(like).contiguous())
            if isinstance(op, Sparse) and is_worthwhile
            else op
        )

    if (
        model.linear_solver == "sparse"
        or model.K.size[1] ** 2 > _SMALL_MATRIX
        and not model.K.is_dense
    ):
        return model
    K, Q = unpack(model.K), model.Q and unpack(model.Q)
    return model if K is model.K and Q is model.Q else model.replace(K=K, Q=Q)


def chunks(model: Model, like: Tensor) -> list[Tensor | None]:
    """Sets of items whose factorisations fit in memory together; [None] if all of them do."""
    m, n = model.K.size
    per_item = min(n * (m if model.Q is None else m + n), int(model.K.cost) + n * n)
    size = max(_CHUNK_ENTRIES // (per_item + 30 * (m + n)), 1)
    if len(like) <= size:
        return [None]
    return list(torch.arange(len(like), device=like.device).tensor_split(-(-len(like) // size)))


def worth_keeping(faces: list[Face]) -> bool:
    """Whether backward should get these factors, and not make its own."""
    sizes = (face.lower.numel() + sum(t.numel() for t in face.reduced.tensors()) for face in faces)
    return sum(sizes) <= _KEPT_ENTRIES
