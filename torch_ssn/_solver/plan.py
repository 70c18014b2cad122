"""Which stages a problem takes, in what order, and for how long. Every such threshold is here.

The choice looks at structure and sizes only. An item leaves the plan once it has a verdict, and a
stage that has no items left is skipped. docs/method.md has the plan as a table.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import Frame, Status, geometric_mean, norm
from .._linalg import Mixing
from ..atoms import L1Ball, L2Ball, SquaredL2
from ..atoms._internal import Barrier, Shifted, Zero, barrier_of, can_sieve, leaves_of, parts_of
from ..operators import Operator, Sparse
from ..operators._internal import BoundDense, Columnwise, Narrow, is_matrix_free, sharded_part
from .equation import price_of_step
from .job import RUNNING, SETTLING, Job, Ledger, Outcome
from .model import Model, Task, image_shape
from .reduced import Face, is_dual, is_primal, reduced_form, slopes_of
from .settings import Settings
from .stages import (
    ADMM,
    ActiveSet,
    Chunked,
    DampedNewton,
    DouglasRachford,
    Feasibility,
    Gradient,
    Gram,
    Leg,
    Lift,
    Newton,
    Path,
    PrincipalSubmatrix,
    ProximalNewton,
    Recession,
    Secant,
    Sieve,
    Support,
)
from .working_sets import has_submatrices

# Working sets
_SIEVE_COLUMNS, _SIEVE_COST = 1000, 3e5  # on less, a round's overhead exceeds what it saves
_ROUND_OVERHEAD = 2e6  # of a sieve's round, in entries of a product
_MOST_NEW = 500  # columns a round; with more, the working set's factorisation dominates
_FEWEST_NEW = 200  # with fewer, the rounds multiply and the factorisations get no cheaper
_ROUGH_MARGIN = 60  # a splitting's residual understates the error in the columns' prices
_SUBMATRIX_ORDER = 64  # below it, a decomposition costs less than a round's overhead
SUBMATRIX_SHARE = 0.8  # of the rows, beyond which the whole matrix is as cheap
_SECANT_NEAR = 3e-3  # Newton steps on the constrained problem gain the remaining digits
_SECANT_MARGIN = 30  # on tol, where the secant method gains them; its inner solves are looser

# Reduced problems
_LARGEST_ORDER = 2500  # beyond it, the factorisation costs more than gradient steps on the data
_LARGEST_DUAL = 1 << 27  # multiplications to eliminate x; more suggests sparsity to exploit
_SMALL_REDUCED = 500  # rows and columns, up to which more first-order steps are the cheapest help
_FACE_STEPS = 60  # on a larger one, as costly as the twenty general steps that they often spare
_STALE = 0.1  # a warm start with a larger relative residual first takes first-order steps
_USELESS = 0.5  # and one with a residual above this costs more of those than none does
_FEW_ENTRIES = 100  # of x in a whole batch, up to which a look at the progress costs what it saves
_CROWD = 40  # in a batch, Newton steps on a few stragglers beat first-order steps on all

# Smooth fits, on their Hessians
_GRAM_PER_TASK = 40  # columns of A, up to which AᵀA costs less than the rounds of a sieve
_SMALL_HESSIAN = 500  # its order, up to which it may be dense although K is not
_HESSIAN_ENTRIES = 1 << 25  # of the columns that it is formed from

# ADMM as the main method, and how many steps may go into halving its residual
_LEAST_PIXELS, _IMAGE_PATIENCE = 100, 1000  # a Newton step on an image needs hundreds of products
_LEAST_ENTRIES, _MATRIX_PATIENCE = 100, 80  # and one on a matrix about as much as 80 proxes
_STEPS_TO_FINISH = 10  # of damped Newton, from two digits; mostly 5 to 25 on sparse PCAs and images
_STEP_OVERHEAD, _KRYLOV_PER_ADMM = (
    4,
    1.5,
)  # in steps of ADMM: all but the factorisation; Krylov steps
_DAMPED_PATIENCE = 50  # on degenerate sparse PCAs, ‖F‖ often rests for 30 steps before it drops
_ROUGH_ADMM = 40  # steps, which show most of the rows that a working set lacks
_LEAST_GRAPH, _GRAPH_PATIENCE = 500, 150  # a graph's factor fills in, unlike a chain's

# Gradient steps as the main method, on a matrix-free fit
_LEAST_MATRIX_FREE = 400  # rows and columns; on fewer, factored Newton steps are as fast
_FIT_PATIENCE = 2000  # the most steps that may go into halving the residual, however large the fit
_SETTLED = 1e-4, 1e-6  # residuals at which the support is likely, and all but sure, to be right

# Newton steps that come before a costlier or surer stage
_QUICK_STEPS = 12  # where they often end a problem that the path would take 20 steps on
_PATIENT_STEPS = 150  # where the path's steps are costly
_UNLIFTED_STEPS = 20  # on an ℓ1 ball, where more are a sign of unlike columns
_STEPS_ON_FIT = 20  # on a fit, where more are a sign that it nearly interpolates
_ENDLESS = 10**9  # only `max_iter` and the patience bound these

# Solving further where a gradient is in doubt
FURTHER = (30, 1000)  # tol is divided by each in turn
_SETTLING_NEWTON, _SETTLING_OTHER = 25, 100  # steps, beyond a multiple of those taken so far

# Path following
_PATH_ON_FIT = 2e9  # multiplications in a step; Newton's are cheaper, as they skip the zeros
_POLISH_COST = 13  # exact steps on larger semidefinite blocks cost as much as the whole path
_SMALL_MATRIX = 1 << 14  # entries, up to which a sparse product costs more than a dense one

# Precision
_MIXED_ORDER = 384  # from it on, a float32 factor saves more than refinement costs, in any batch
_MIXED_FORMED = 1200  # the same where the matrix is at hand, and only its factor gets cheaper

# Memory, in entries
_CHUNK_ENTRIES = 1 << 25  # for the items that are solved together
_CACHED_ENTRIES = 1 << 22  # the same for a CPU's dense steps, which slow down outside its cache
_KEPT_ENTRIES, _KEPT_PER_DATUM = 1 << 24, 4  # in the factors that wait for backward


def plan(task: Task, job: Job) -> Iterator[Leg]:
    model = task.model
    if job.ledger.steps_left <= 0:
        yield _newton(job)  # which only tests the start
    elif _secant_applies(model, job):
        yield Leg(Secant, 40, {"near": _SECANT_NEAR}, tested=False)
        if _secant_finishes(model, job):
            yield Leg(Secant, 10, {"near": job.tol / _SECANT_MARGIN})
        yield from _on_all_or_some_columns(task.replace(start=task.origin()), job)
    elif _submatrix_pays(model, job):
        yield Leg(PrincipalSubmatrix, 16, {"largest_share": SUBMATRIX_SHARE})
        yield from _on_all_columns(task.replace(start=task.origin()), job)
    elif _products_suffice(model, job):
        yield from _by_products(model, job)
    else:
        yield from _on_all_or_some_columns(task, job)
    # A ray shows unboundedness only if there is a feasible point.
    yield from _certificates(model, job, Status.UNBOUNDED)


def _by_products(model: Model, job: Job) -> Iterator[Leg]:
    """Gradient steps find the support, and conjugate gradients gain the digits on it."""
    patience = matrix_free_patience(model)
    steps = Leg(Gradient, 30 * patience, patience=patience, progress=0.5, retest=0.01)
    for attempt, settled in enumerate(_SETTLED):
        options, may_do = {"is_precise": attempt > 0}, attempt > 0 or job.tol >= settled
        yield replace(steps, options=options, enough=settled, tested=may_do)
        if model.g.quadratic:
            yield replace(steps, stage=Support)
    yield replace(steps, options={"is_precise": True})
    yield Leg(Chunked, 1, {"size": _chunk_size(model, is_factored=True)})


def _on_all_or_some_columns(task: Task, job: Job) -> Iterator[Leg]:
    model, (m, n) = task.model, task.model.K.size
    # As many columns as cost about as much to factor as the rest of a round.
    intake = min(int(2 * (n + min(_ROUND_OVERHEAD / m, n)) ** 0.5), _MOST_NEW)
    if (sharded := sharded_part(model.K)) is not None:  # all share a round, and one factors
        intake = min(intake, max(intake // len(sharded.view.sizes), _FEWEST_NEW))
    is_wide = n >= max(_SIEVE_COLUMNS, 2 * len(task.like) * intake) and model.K.cost >= _SIEVE_COST
    may_sieve = is_wide and model.Q is None and not job.is_within(Sieve.name)
    if (
        may_sieve
        and not _gram_pays(model, job, _GRAM_PER_TASK)
        and can_sieve(model.p, task.like.device)
    ):
        yield Leg(Sieve, 200, {"intake": intake})
    else:
        yield from _on_all_columns(task, job)


def _on_all_columns(task: Task, job: Job) -> Iterator[Leg]:
    model = task.model
    if job.method != "auto":
        if job.method == "alpdsn" and not job.rough and _admm_patience(model, task.like):
            yield _DAMPED
        yield _newton(job, 30 if job.rough else _ENDLESS)
        yield from _certificates(model, job, RUNNING)
    elif _gram_pays(model, job):
        yield replace(_GRAM, tested=not job.rough)
        yield from () if job.rough else _second_order(task, job, is_started=True)
    elif _hessian_pays(model, task.like):
        yield replace(_PROXIMAL_NEWTON, tested=not job.rough)
        yield from () if job.rough else _second_order(task, job, is_started=True)
    elif job.rough and job.is_within(PrincipalSubmatrix.name):
        yield Leg(ADMM, _ROUGH_ADMM, tested=False)
    elif job.rough:
        yield _start(task, job)
    elif patience := _admm_patience(model, task.like):
        admm = Leg(ADMM, 100 * patience, patience=patience, progress=0.5, goal=0.25, retest=0.01)
        yield replace(admm, rival=_price_of_newton)
        yield _DAMPED
        yield admm
        yield from _second_order(task, job, is_started=True)
    elif _is_reducible(model) and (is_dual(model) or slopes_of(model.p, task.like)):
        yield from _reduced(task, job)
        yield from _second_order(task, job, is_started=True)
    else:
        yield from _second_order(task, job, is_started=False)


_GRAM = Leg(Gram, 1500, patience=75, progress=0.5, goal=0.1, retest=0.01)
_PROXIMAL_NEWTON = Leg(ProximalNewton, 100, is_newton=True, patience=3, progress=0.7, retest=0.01)
_DAMPED = Leg(
    DampedNewton,
    _ENDLESS,
    is_newton=True,
    patience=_DAMPED_PATIENCE,
    progress=0.8,
    certify_every=6,
    retest=0.01,
)


def _price_of_newton(task: Task) -> float:
    """What finishing by damped Newton steps would cost, in steps of ADMM."""
    price = price_of_step(task.model, task.like, task.origin())
    return _STEPS_TO_FINISH * (_STEP_OVERHEAD + price / _KRYLOV_PER_ADMM)


def _reduced(task: Task, job: Job) -> Iterator[Leg]:
    """Dense least squares and definite QPs, with entrywise kinks or sides."""
    staleness = _STALE * 2 if task.start is None or job.trusted else _staleness(task)
    if staleness > _STALE:
        start = _start(task, job)
        yield replace(start, options=start.options | {"cold": staleness > _USELESS})
    if sum(task.model.K.size) > _SMALL_REDUCED:
        yield Leg(ActiveSet, _FACE_STEPS, is_newton=True)
        return
    yield Leg(ActiveSet, 8 if staleness > _STALE else 5, is_newton=True)
    yield Leg(DouglasRachford, 300, {"length": 25, "near": 1e-5}, tested=False)
    yield Leg(ActiveSet, 20, is_newton=True)


def _second_order(task: Task, job: Job, is_started: bool) -> Iterator[Leg]:
    """General Newton steps, and the path where they are unlikely to do."""
    model, is_warm = task.model, task.start is not None and not job.trusted
    is_fit = model.g.curvature() is not None and not model.p.indicator  # rarely degenerate
    barrier = None if is_fit else _barrier(model, task.like)
    if is_warm and not is_started:
        yield _newton(job, 4, patience=2)
    if barrier is None or _path_is_costly(model, barrier):
        if not is_started:
            yield _start(task, job)
        yield from _detour(task, job, is_fit)
        yield _newton(job, _ENDLESS if barrier is None else _PATIENT_STEPS)
    elif is_started:
        yield _newton(job, 3, patience=2)
    elif not (is_warm or _is_linear(model)) and (model.K.is_selection or not model.g.indicator):
        yield _start(task, job)
        yield _newton(job, _QUICK_STEPS, patience=4)
    if barrier is not None:
        yield from _path(model, job, barrier)
    yield from _certificates(model, job, RUNNING)
    if barrier is not None and not _seeks_certificate(job):
        yield _newton(job)


def _detour(task: Task, job: Job, is_fit: bool) -> Iterator[Leg]:
    """A way round the problems on which Newton steps take long."""
    model = task.model
    if type(model.p) is L1Ball and model.Q is None:
        yield _newton(job, _UNLIFTED_STEPS)
        yield Leg(Lift, 1)
    elif is_fit and model.K.cost * min(model.K.size) <= _PATH_ON_FIT and _barrier(model, task.like):
        yield _newton(job, _STEPS_ON_FIT)
        yield replace(_PATH, tested=False, goal=0.0, enough=1e-8, certify_every=0)


_PATH = Leg(Path, 200, is_newton=True, patience=15, progress=0.9, certify_every=1, retest=0.01)


def _path(model: Model, job: Job, barrier: Barrier) -> Iterator[Leg]:
    """From near and then from afar, each time with exact steps at the end."""
    is_polished = barrier.cost <= _POLISH_COST and not model.smoothing
    enough = 1e-4 if model.smoothing else 0.0  # it rounds ℓ1 terms too, so it gives only a start
    for far in (False, True):
        yield replace(_PATH, options={"far": far}, enough=enough, polished=is_polished)
        if is_polished:
            polish = _newton(job, 2, patience=1, guarded=False)
            yield replace(polish, admits=(Status.SOLVED,), goal=100.0, certify_every=0)
        yield _newton(job, 8, patience=3, guarded=False)


def _certificates(model: Model, job: Job, status: int) -> Iterator[Leg]:
    if job.rough or _seeks_certificate(job) or job.is_within(SETTLING):
        return
    if not model.g.finite:
        yield Leg(Feasibility, 1, admits=(status,), hands_on=False)
    if status == RUNNING and model.c is not None:
        yield Leg(Recession, 1, hands_on=False)


def _start(task: Task, job: Job) -> Leg:
    """First-order steps that bring a cold or stale start close."""
    model, batch, n = task.model, len(task.like), task.model.K.size[1]
    if not _is_reducible(model):
        if model.g.curvature() is None:
            return Leg(ADMM, 80, {"near": 1e-3}, tested=False)
        return Leg(Gradient, 200, {"near": 1e-3}, tested=False)
    options: dict[str, Any]
    if job.rough:
        steps, options = 100, {"length": 10, "near": job.tol / _ROUGH_MARGIN}
    elif batch * n <= _FEW_ENTRIES:
        steps, options = 1, {"length": min(6 + 3 * n, 80 if is_dual(model) else 30), "near": None}
    elif is_dual(model):
        steps, options = 200, {"length": min(10 + 5 * n, 33), "near": 5e-5}
    else:
        steps, options = 300, {"length": 12, "near": 1e-4, "leeway": min(batch, _CROWD)}
    return Leg(DouglasRachford, steps, options, tested=False)


def _newton(job: Job, steps: int = _ENDLESS, patience: int = 100, **options: bool) -> Leg:
    options = {"full": job.method != "alm", **options}
    return Leg(Newton, steps, options, is_newton=True, patience=patience, certify_every=6)


def _seeks_certificate(job: Job) -> bool:
    return job.is_within(Feasibility.name) or job.is_within(Recession.name)


def _secant_applies(model: Model, job: Job) -> bool:
    p, g = model.p, model.g
    is_in_ball = isinstance(g, Shifted) and type(g.atom) is L2Ball
    is_norm = not p.indicator and (p.homogeneous or p.sign_symmetric)
    return is_in_ball and is_norm and model.c is None and model.Q is None


def _secant_finishes(model: Model, job: Job) -> bool:
    """Its fits need only products, unlike Newton steps on the ball. A ball of radius 0 has no λ."""
    ball: Any = model.g
    fit = model.replace(g=SquaredL2().replace(lam=ball.atom.radius))
    return _products_suffice(fit, job) and bool((ball.atom.radius > 0).all())


def _submatrix_pays(model: Model, job: Job) -> bool:
    is_outermost = job.method == "auto" and not job.is_within(PrincipalSubmatrix.name)
    return is_outermost and model.p.shape[-1] >= _SUBMATRIX_ORDER and has_submatrices(model)


def _gram_pays(model: Model, job: Job, columns_per_task: float = math.inf) -> bool:
    """Least squares of several columns on a dense matrix that is not wide, weighted by rows."""
    if job.method != "auto" or not model.g.quadratic or not _may_be_dense(model):
        return False
    product, weights = Columnwise.within(model.K), model.g.curvature()
    if product is None or product.places is not None or weights is None or not product.op.is_dense:
        return False
    (m, n), count = product.op.size, product.count
    if n > min(2 * m, columns_per_task * count, _LARGEST_ORDER):
        return False
    return weights.shape[-1] == 1 or not weights.unflatten(-1, (m, count)).diff().any()


def _hessian_pays(model: Model, like: Tensor) -> bool:
    """A smooth fit that knows its Hessian, under entrywise kinks."""
    if model.g.quadratic or model.g.curvature() is None or not _may_be_dense(model):
        return False
    product, n = Columnwise.within(model.K), model.K.size[1]
    A = model.K if product is None else product.op
    if n > (_LARGEST_ORDER if A.is_dense else _SMALL_HESSIAN) or A.size[0] * n > _HESSIAN_ENTRIES:
        return False
    is_known = model.g.hessian(model.zeros(like).z) is not None
    return is_known and ProximalNewton.kink_of(model.p, like) is not None


def _may_be_dense(model: Model) -> bool:
    is_plain = model.Q is None and not model.smoothing and sharded_part(model.K) is None
    return is_plain and model.linear_solver in ("auto", "dense")


def _products_suffice(model: Model, job: Job) -> bool:
    is_main = job.method == "auto" and not (job.rough or job.is_within(Chunked.name))
    return is_main and matrix_free_patience(model) > 0


def matrix_free_patience(model: Model) -> int:
    """0 unless this is a smooth fit whose Newton system would cost a product for each column."""
    order = min(model.K.size)
    if order < _LEAST_MATRIX_FREE or model.linear_solver not in ("auto", "cg") or model.smoothing:
        return 0
    if model.Q is not None or model.c is not None or not is_matrix_free(model.K):
        return 0
    if model.g.curvature() is None or any(f.costly for f in leaves_of(model.p)):
        return 0
    return min(order // 2, _FIT_PATIENCE)  # with more, factoring at every Newton step is cheaper


def _is_reducible(model: Model) -> bool:
    m, n = model.K.size
    if model.linear_solver not in ("auto", "dense"):
        return False
    if is_dual(model):
        return (m + n) ** 2 * n <= _LARGEST_DUAL or model.K.is_dense and m <= _LARGEST_ORDER
    if model.Q is not None:
        return is_primal(model) and model.Q.is_dense and n <= _LARGEST_ORDER
    return is_primal(model) and model.K.cost > 0 and min(m, n) <= _LARGEST_ORDER


def _staleness(task: Task) -> float:
    """The relative residual of the warm starts, in the geometric mean."""
    reduced = reduced_form(task.model, task.like)
    w, force = reduced.state_at(task.model, task.origin())
    held = (w + force).clamp(reduced.left, reduced.right)
    errors = (norm(force - held) / norm(held)).nan_to_num_(0.0, 1.0)
    return float(geometric_mean(errors.clamp_(1e-3, 10)))


def _barrier(model: Model, like: Tensor) -> Barrier | None:
    """Path following needs float64 and a factorisation."""
    if like.dtype != torch.float64 or model.linear_solver == "cg":
        return None
    return barrier_of(model.p, model.g, like)


def _is_linear(model: Model) -> bool:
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


def _admm_patience(model: Model, like: Tensor) -> int:
    """0 unless a Newton step costs as much as many first-order steps."""
    m, n = model.K.size
    if model.Q is not None or (model.p.indicator and model.g.indicator):
        return 0
    if n >= _LEAST_PIXELS and image_shape(model, like):
        return _IMAGE_PATIENCE
    if n >= _LEAST_ENTRIES and model.K.is_selection:
        patience = max(_MATRIX_PATIENCE, math.isqrt(n))  # Newton's CG grows longer with the order
        return patience * any(f.costly for f in (*leaves_of(model.p), *leaves_of(model.g)))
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


def mixing_for(settings: Settings, frame: Frame) -> Mixing | None:
    """By default, for large matrices in a float64 solve of narrower data."""
    if frame.dtype != torch.float64 or settings.mixed_precision not in (None, True):
        return None
    if settings.mixed_precision:
        return Mixing()
    return None if frame.result_dtype == frame.dtype else Mixing(_MIXED_ORDER, _MIXED_FORMED)


def allowance_to_settle(ledger: Ledger, found: Outcome) -> tuple[int, int]:
    """Newton steps and others. At a steady rate, the three more digits take half as many again."""
    taken = sum(record.steps for record in ledger.records.values())
    return _SETTLING_NEWTON + int(found.iterations.max()), _SETTLING_OTHER + 2 * taken


def unpacked(model: Model, like: Tensor) -> Model:
    """With small or full sparse matrices stored densely, which saves many small operations."""

    if model.mixing is None and isinstance(model.K, Narrow):  # no product will be in float32
        return model.replace(K=BoundDense(model.K.to_dense(like)))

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


def _chunk_size(model: Model, is_factored: bool) -> int:
    return max(_CHUNK_ENTRIES // (is_factored * _factor_entries(model) + 30 * sum(model.K.size)), 1)


def _factor_entries(model: Model) -> int:
    m, n = model.K.size
    return min(n * (m if model.Q is None else m + n), int(model.K.cost) + n * n)


def chunks(model: Model, like: Tensor, job: Job | None = None) -> list[Tensor | None]:
    """Sets of items whose factorisations fit in memory together; [None] if all of them do."""
    is_factored = job is None or not _products_suffice(model, job)
    size, per_item = _chunk_size(model, is_factored), is_factored * _factor_entries(model)
    if len(like) * per_item > _CACHED_ENTRIES and like.is_cpu and model.K.batch_size() > 1:
        size = min(size, max(_CACHED_ENTRIES // per_item, 16))
    if len(like) <= size:
        return [None]
    return list(torch.arange(len(like), device=like.device).tensor_split(-(-len(like) // size)))


def worth_keeping(faces: list[Face], model: Model) -> bool:
    """Whether backward should get these factors, and not make its own."""
    kept = sum(face.entries for face in faces)
    return kept <= _KEPT_ENTRIES or kept <= _KEPT_PER_DATUM * sum(
        t.numel() for t in model.tensors()
    )
