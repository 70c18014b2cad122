"""The stages that a problem takes, in order."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ..._core import Status
from ...atoms import L1Ball
from ...atoms._internal import Barrier, can_sieve
from ...operators._internal import sharded_part
from ..job import RUNNING, SETTLING, Job
from ..model import Model, Task
from ..reduced import is_dual, slopes_of
from ..stages import (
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
from .resources import chunk_size
from .structure import (
    admm_patience,
    barrier_for,
    gram_pays,
    hessian_pays,
    is_linear,
    is_reducible,
    matrix_free_patience,
    path_is_costly,
    price_of_newton,
    products_suffice,
    secant_applies,
    secant_finishes,
    seeks_certificate,
    staleness_of,
    submatrix_pays,
)
from .thresholds import (
    CROWD,
    DAMPED_PATIENCE,
    ENDLESS,
    FACE_STEPS,
    FEW_ENTRIES,
    FEWEST_NEW,
    GRAM_PER_TASK,
    MOST_NEW,
    PATH_ON_FIT,
    PATIENT_STEPS,
    POLISH_COST,
    QUICK_STEPS,
    ROUGH_ADMM,
    ROUGH_MARGIN,
    ROUND_OVERHEAD,
    SECANT_MARGIN,
    SECANT_NEAR,
    SETTLED,
    SIEVE_COLUMNS,
    SIEVE_COST,
    SMALL_REDUCED,
    STALE,
    STEPS_ON_FIT,
    SUBMATRIX_SHARE,
    UNLIFTED_STEPS,
    USELESS,
)


def plan(task: Task, job: Job) -> Iterator[Leg]:
    model = task.model
    if job.ledger.steps_left <= 0:
        yield _newton(job)  # which only tests the start
    elif secant_applies(model, job):
        yield Leg(Secant, 40, {"near": SECANT_NEAR}, tested=False)
        if secant_finishes(model, job):
            yield Leg(Secant, 10, {"near": job.tol / SECANT_MARGIN})
        yield from _on_all_or_some_columns(task.replace(start=task.origin()), job)
    elif submatrix_pays(model, task.like, job):
        rounds = Leg(PrincipalSubmatrix, 16, {"largest_share": SUBMATRIX_SHARE})
        if len(task.like) > 1 and task.start is None:  # the items that the guess solves can leave
            yield replace(rounds, steps=1)
        yield rounds
        yield from _on_all_columns(task.replace(start=task.origin()), job)
    elif products_suffice(model, job):
        yield from _by_products(model, job)
    else:
        yield from _on_all_or_some_columns(task, job)
    # A ray shows unboundedness only if there is a feasible point.
    yield from _certificates(model, job, Status.UNBOUNDED)


def _by_products(model: Model, job: Job) -> Iterator[Leg]:
    """Gradient steps find the support, and conjugate gradients gain the digits on it."""
    patience = matrix_free_patience(model)
    steps = Leg(Gradient, 30 * patience, patience=patience, progress=0.5, retest=0.01)
    for attempt, settled in enumerate(SETTLED):
        options, may_do = {"is_precise": attempt > 0}, attempt > 0 or job.tol >= settled
        yield replace(steps, options=options, enough=settled, tested=may_do)
        if model.g.quadratic:
            yield replace(steps, stage=Support)
    yield replace(steps, options={"is_precise": True})
    yield Leg(Chunked, 1, {"size": chunk_size(model, is_factored=True)})


def _on_all_or_some_columns(task: Task, job: Job) -> Iterator[Leg]:
    model, (m, n) = task.model, task.model.K.size
    # As many columns as cost about as much to factor as the rest of a round.
    intake = min(int(2 * (n + min(ROUND_OVERHEAD / m, n)) ** 0.5), MOST_NEW)
    if (sharded := sharded_part(model.K)) is not None:  # all share a round, and one factors
        intake = min(intake, max(intake // len(sharded.view.sizes), FEWEST_NEW))
    is_wide = n >= max(SIEVE_COLUMNS, 2 * len(task.like) * intake) and model.K.cost >= SIEVE_COST
    may_sieve = is_wide and model.Q is None and not job.is_within(Sieve.name)
    if (
        may_sieve
        and not gram_pays(model, job, GRAM_PER_TASK)
        and can_sieve(model.p, task.like.device)
    ):
        yield Leg(Sieve, 200, {"intake": intake})
    else:
        yield from _on_all_columns(task, job)


def _on_all_columns(task: Task, job: Job) -> Iterator[Leg]:
    model = task.model
    if job.method != "auto":
        if job.method == "alpdsn" and not job.rough and admm_patience(model, task.like):
            yield _damped(model)
        yield _newton(job, 30 if job.rough else ENDLESS)
        yield from _certificates(model, job, RUNNING)
    elif gram_pays(model, job):
        yield replace(_GRAM, tested=not job.rough)
        yield from () if job.rough else _second_order(task, job, is_started=True)
    elif hessian_pays(model, task.like):
        yield replace(_PROXIMAL_NEWTON, tested=not job.rough)
        yield from () if job.rough else _second_order(task, job, is_started=True)
    elif job.rough and job.is_within(PrincipalSubmatrix.name):
        yield Leg(ADMM, ROUGH_ADMM, tested=False)
    elif job.rough:
        yield _start(task, job)
    elif patience := admm_patience(model, task.like):
        admm = Leg(ADMM, 100 * patience, patience=patience, progress=0.5, goal=0.25, retest=0.01)
        yield replace(admm, rival=price_of_newton)
        yield _damped(model)
        yield admm
        yield from _second_order(task, job, is_started=True)
    elif is_reducible(model) and (is_dual(model) or slopes_of(model.p, task.like)):
        yield from _reduced(task, job)
        yield from _second_order(task, job, is_started=True)
    else:
        yield from _second_order(task, job, is_started=False)


_GRAM = Leg(Gram, 1500, patience=75, progress=0.5, goal=0.1, retest=0.01)
_PROXIMAL_NEWTON = Leg(ProximalNewton, 100, is_newton=True, patience=3, progress=0.7, retest=0.01)


def _damped(model: Model) -> Leg:
    """On a graph, conjugate gradients need a sparse factor too, so the system's own is taken."""
    steps = Leg(DampedNewton, ENDLESS, {"is_hard": not model.K.is_selection}, is_newton=True)
    return replace(steps, patience=DAMPED_PATIENCE, progress=0.8, certify_every=6, retest=0.01)


def _reduced(task: Task, job: Job) -> Iterator[Leg]:
    """Dense least squares and definite QPs, with entrywise kinks or sides."""
    staleness = STALE * 2 if task.start is None or job.trusted else staleness_of(task)
    if staleness > STALE:
        start = _start(task, job)
        yield replace(start, options=start.options | {"cold": staleness > USELESS})
    if sum(task.model.K.size) > SMALL_REDUCED:
        yield Leg(ActiveSet, FACE_STEPS, is_newton=True)
        return
    yield Leg(ActiveSet, 8 if staleness > STALE else 5, is_newton=True)
    yield Leg(DouglasRachford, 300, {"length": 25, "near": 1e-5}, tested=False)
    yield Leg(ActiveSet, 20, is_newton=True)


def _second_order(task: Task, job: Job, is_started: bool) -> Iterator[Leg]:
    """General Newton steps, and the path where they are unlikely to do."""
    model, is_warm = task.model, task.start is not None and not job.trusted
    is_fit = model.g.curvature() is not None and not model.p.indicator  # rarely degenerate
    barrier = None if is_fit else barrier_for(model, task.like)
    if is_warm and not is_started:
        yield _newton(job, 4, patience=2)
    if barrier is None or path_is_costly(model, barrier):
        if not is_started:
            yield _start(task, job)
        yield from _detour(task, job, is_fit)
        yield _newton(job, ENDLESS if barrier is None else PATIENT_STEPS)
    elif is_started:
        yield _newton(job, 3, patience=2)
    elif not (is_warm or is_linear(model)) and (model.K.is_selection or not model.g.indicator):
        yield _start(task, job)
        yield _newton(job, QUICK_STEPS, patience=4)
    if barrier is not None:
        yield from _path(model, job, barrier)
    yield from _certificates(model, job, RUNNING)
    if barrier is not None and not seeks_certificate(job):
        yield _newton(job)


def _detour(task: Task, job: Job, is_fit: bool) -> Iterator[Leg]:
    """A way round the problems on which Newton steps take long."""
    model = task.model
    if type(model.p) is L1Ball and model.Q is None:
        yield _newton(job, UNLIFTED_STEPS)
        yield Leg(Lift, 1)
    elif (
        is_fit and model.K.cost * min(model.K.size) <= PATH_ON_FIT and barrier_for(model, task.like)
    ):
        yield _newton(job, STEPS_ON_FIT)
        yield replace(_PATH, tested=False, goal=0.0, enough=1e-8, certify_every=0)


_PATH = Leg(Path, 200, is_newton=True, patience=15, progress=0.9, certify_every=1, retest=0.01)


def _path(model: Model, job: Job, barrier: Barrier) -> Iterator[Leg]:
    """From near and then from afar, each time with exact steps at the end."""
    is_polished = barrier.cost <= POLISH_COST and not model.smoothing
    enough = 1e-4 if model.smoothing else 0.0  # it rounds ℓ1 terms too, so it gives only a start
    for far in (False, True):
        yield replace(_PATH, options={"far": far}, enough=enough, polished=is_polished)
        if is_polished:
            polish = _newton(job, 2, patience=1, guarded=False)
            yield replace(polish, admits=(Status.SOLVED,), goal=100.0, certify_every=0)
        yield _newton(job, 8, patience=3, guarded=False)


def _certificates(model: Model, job: Job, status: int) -> Iterator[Leg]:
    if job.rough or seeks_certificate(job) or job.is_within(SETTLING):
        return
    if not model.g.finite:
        yield Leg(Feasibility, 1, admits=(status,), hands_on=False)
    if status == RUNNING and model.c is not None:
        yield Leg(Recession, 1, hands_on=False)


def _start(task: Task, job: Job) -> Leg:
    """First-order steps that bring a cold or stale start close."""
    model, batch, n = task.model, len(task.like), task.model.K.size[1]
    if not is_reducible(model):
        if model.g.curvature() is None:
            return Leg(ADMM, 80, {"near": 1e-3}, tested=False)
        return Leg(Gradient, 200, {"near": 1e-3}, tested=False)
    options: dict[str, Any]
    if job.rough:
        steps, options = 100, {"length": 10, "near": job.tol / ROUGH_MARGIN}
    elif batch * n <= FEW_ENTRIES:
        steps, options = 1, {"length": min(6 + 3 * n, 80 if is_dual(model) else 30), "near": None}
    elif is_dual(model):
        steps, options = 200, {"length": min(10 + 5 * n, 33), "near": 5e-5}
    else:
        steps, options = 300, {"length": 12, "near": 1e-4, "leeway": min(batch, CROWD)}
    return Leg(DouglasRachford, steps, options, tested=False)


def _newton(job: Job, steps: int = ENDLESS, patience: int = 100, **options: bool) -> Leg:
    options = {"full": job.method != "alm", **options}
    return Leg(Newton, steps, options, is_newton=True, patience=patience, certify_every=6)
