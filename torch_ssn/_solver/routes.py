"""The routes that the plan's rows name: sequences of stages, each with its terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch

from .._compiled import LEAST_SQUARES, QUADRATIC
from .._core import Status
from ..atoms._internal import Barrier
from .drivers import chunked, feasibility, lift, recession, secant, sieve, submatrix
from .equation import price_of_step
from .forms import (
    Composite,
    DefiniteQP,
    DenseLeastSquares,
    L1BallModel,
    MatrixFreeFit,
    ResidualBall,
    SmoothFit,
    residual_of_start,
)
from .goal import Goal, Start
from .kernels import KernelSizes
from .methods import (
    ADMM,
    FISTA,
    ActiveSet,
    DampedNewton,
    DenseKernel,
    DouglasRachford,
    Gram,
    InteriorPoint,
    Newton,
    ProximalNewton,
    Support,
)
from .model import Task
from .outcome import RUNNING
from .resources import chunk_size, fit_patience
from .step import Step
from .structure import Structure, analyse
from .thresholds import (
    ACTIVE_SET_STEPS,
    CROWD,
    DAMPED_PATIENCE,
    ENDLESS,
    FEW_ENTRIES,
    FEWEST_NEW,
    GRAPH_PATIENCE,
    IMAGE_PATIENCE,
    INTERIOR_ON_FIT,
    KRYLOV_PER_ADMM,
    LARGEST_DUAL,
    LARGEST_ORDER,
    MATRIX_PATIENCE,
    MOST_NEW,
    PATIENT_STEPS,
    POLISH_COST,
    QUICK_STEPS,
    ROUGH_ADMM,
    ROUGH_MARGIN,
    ROUND_OVERHEAD,
    SECANT_MARGIN,
    SECANT_NEAR,
    SETTLED,
    SMALL_REDUCED,
    STALE,
    STEP_OVERHEAD,
    STEPS_ON_FIT,
    STEPS_TO_FINISH,
    SUBMATRIX_SHARE,
    UNLIFTED_STEPS,
    USELESS,
)

Route = Callable[[Structure, Goal, Task], Iterator[Step]]

_GRAM = Step(Gram, 1500, patience=75, progress=0.5, test_at=0.1, retest=0.01)
_PROXIMAL_NEWTON = Step(ProximalNewton, 100, is_newton=True, patience=3, progress=0.7, retest=0.01)
_INTERIOR_POINT = Step(
    InteriorPoint, 200, is_newton=True, patience=15, progress=0.9, certify_every=1, retest=0.01
)


# Through other problems


def by_secant(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    yield Step(secant, 40, {"near": SECANT_NEAR}, verify=False)
    # Its fits may need only products, unlike Newton steps on the ball. A radius of 0 has no λ.
    ball = ResidualBall(task.model)
    fit = analyse(Task(task.like, ball.penalised(ball.radius)))
    if products_suffice(fit, goal) and (ball.radius > 0).all():
        yield Step(secant, 10, {"near": goal.tol / SECANT_MARGIN})


def by_submatrices(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    rounds = Step(submatrix, 16, {"largest_share": SUBMATRIX_SHARE})
    if structure.batch > 1 and task.start is None:  # the items that the guess solves can leave
        yield replace(rounds, limit=1)
    yield rounds


def sieve_intake(structure: Structure) -> int:
    """As many columns as cost about as much to factor as the rest of a round."""
    n = structure.columns
    intake = min(int(2 * (n + min(ROUND_OVERHEAD / structure.rows, n)) ** 0.5), MOST_NEW)
    if structure.shards:  # all share a round, and one factors
        return min(intake, max(intake // structure.shards, FEWEST_NEW))
    return intake


def by_sieve(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    yield Step(sieve, 200, {"intake": sieve_intake(structure)})


def certificates(structure: Structure, goal: Goal, status: int) -> Iterator[Step]:
    """For the items that have this `status`."""
    if not goal.verify:
        return
    if "feasibility" in goal.drivers and not structure.g_is_finite:
        yield Step(feasibility, 1, admits=(status,), hands_on=False)
    if "recession" in goal.drivers and status == RUNNING and structure.has_linear_term:
        yield Step(recession, 1, hands_on=False)


# Smooth fits


def products_suffice(structure: Structure, goal: Goal) -> bool:
    """Whether this is a matrix-free fit whose Newton system would cost too many products."""
    is_allowed = goal.method == "auto" and goal.verify and "chunked" in goal.drivers
    is_large = fit_patience(structure.rows, structure.columns) > 0
    return MatrixFreeFit in structure.forms and is_allowed and is_large


def by_products(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    """Gradient steps find the support, and conjugate gradients gain the digits on it."""
    patience = fit_patience(structure.rows, structure.columns)
    fista = Step(FISTA, 30 * patience, patience=patience, progress=0.5, retest=0.01)
    for attempt, settled in enumerate(SETTLED):
        may_suffice = attempt > 0 or goal.tol >= settled
        options = {"is_precise": attempt > 0}
        yield replace(fista, options=options, enough=settled, verify=may_suffice)
        if structure.g_is_quadratic:
            yield replace(fista, stage=Support)
    yield replace(fista, options={"is_precise": True})
    yield Step(chunked, 1, {"size": chunk_size(task.model, is_factored=True)})


def by_gram(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    yield replace(_GRAM, verify=goal.verify)
    if goal.verify:
        yield from general(structure, goal, task, is_started=True)


def by_proximal_newton(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    yield replace(_PROXIMAL_NEWTON, verify=goal.verify)
    if goal.verify:
        yield from general(structure, goal, task, is_started=True)


# Images, matrices and graphs


def admm_on_image(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    return _by_admm(structure, goal, task, IMAGE_PATIENCE)


def admm_on_matrix(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    order = math.isqrt(structure.columns)  # Newton's CG grows longer with it
    return _by_admm(structure, goal, task, max(MATRIX_PATIENCE, order))


def admm_on_graph(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    return _by_admm(structure, goal, task, GRAPH_PATIENCE)


def brief_admm(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    yield Step(ADMM, ROUGH_ADMM, verify=False)


def _by_admm(structure: Structure, goal: Goal, task: Task, patience: int) -> Iterator[Step]:
    admm = Step(ADMM, 100 * patience, patience=patience, progress=0.5, test_at=0.25, retest=0.01)
    yield replace(admm, cost_of_switching=cost_of_newton)
    yield _damped_newton(structure)
    yield admm
    yield from general(structure, goal, task, is_started=True)


def cost_of_newton(task: Task) -> float:
    """What finishing by damped Newton steps would cost, in steps of ADMM."""
    price = price_of_step(task.model, task.like, task.origin())
    return STEPS_TO_FINISH * (STEP_OVERHEAD + price / KRYLOV_PER_ADMM)


def _damped_newton(structure: Structure) -> Step:
    """On a graph, conjugate gradients need a sparse factor too, so the system's own is taken."""
    step = Step(DampedNewton, ENDLESS, {"is_hard": not structure.is_selection}, is_newton=True)
    return replace(step, patience=DAMPED_PATIENCE, progress=0.8, certify_every=6, retest=0.01)


# Reduced problems


def kernel_sizes(structure: Structure) -> KernelSizes:
    family = QUADRATIC if structure.has_Q else LEAST_SQUARES
    rows = structure.rows if structure.product_cost else 0
    return KernelSizes(family, structure.batch, rows, structure.columns)


def by_kernel(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    options = {"sizes": kernel_sizes(structure)}
    yield Step(DenseKernel, ENDLESS, options, is_newton=True)


def is_reducible(structure: Structure) -> bool:
    """Whether the problem has a reduced form that is small enough to factor."""
    m = structure.rows
    n = structure.columns
    if structure.linear_solver not in ("auto", "dense"):
        return False
    if DefiniteQP in structure.forms:
        return (m + n) ** 2 * n <= LARGEST_DUAL or structure.is_dense and m <= LARGEST_ORDER
    if DenseLeastSquares not in structure.forms:
        return False
    if structure.has_Q:
        return structure.has_dense_Q and n <= LARGEST_ORDER
    return structure.product_cost > 0 and min(m, n) <= LARGEST_ORDER


def by_active_set(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    is_measured = task.start is not None and goal.start is Start.UNKNOWN
    residual = residual_of_start(task) if is_measured else 2 * STALE
    if residual > STALE:
        start = _first_order_start(structure, goal)
        yield replace(start, options=start.options | {"cold": residual > USELESS})
    if structure.rows + structure.columns > SMALL_REDUCED:
        yield Step(ActiveSet, ACTIVE_SET_STEPS, is_newton=True)
    else:
        yield Step(ActiveSet, 8 if residual > STALE else 5, is_newton=True)
        yield Step(DouglasRachford, 300, {"length": 25, "near": 1e-5}, verify=False)
        yield Step(ActiveSet, 20, is_newton=True)
    yield from general(structure, goal, task, is_started=True)


# Any problem


def only_test(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    yield _newton(goal)  # which takes no step without a budget


def first_order_alone(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    yield _first_order_start(structure, goal)


def newton_alone(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    yield _newton(goal, ENDLESS if goal.verify else 30)
    yield from certificates(structure, goal, RUNNING)


def damped_then_newton(structure: Structure, goal: Goal, task: Task) -> Iterator[Step]:
    yield _damped_newton(structure)
    yield from newton_alone(structure, goal, task)


def general(
    structure: Structure, goal: Goal, task: Task, is_started: bool = False
) -> Iterator[Step]:
    """Semismooth Newton steps, and the interior point method where they are unlikely to do."""
    is_warm = task.start is not None and goal.start is Start.UNKNOWN
    is_fit = SmoothFit in structure.forms and not structure.p_is_indicator  # rarely degenerate
    barrier = None if is_fit else _barrier(structure, task)
    if is_warm and not is_started:
        yield _newton(goal, 4, patience=2)
    if barrier is None or _is_costly(structure, barrier):
        if not is_started:
            yield _first_order_start(structure, goal)
        yield from _detour(structure, goal, task, is_fit)
        yield _newton(goal, ENDLESS if barrier is None else PATIENT_STEPS)
    elif is_started:
        yield _newton(goal, 3, patience=2)
    elif not is_warm and _newton_often_ends(structure, task):
        yield _first_order_start(structure, goal)
        yield _newton(goal, QUICK_STEPS, patience=4)
    if barrier is not None:
        yield from _interior_point(structure, goal, barrier)
    yield from certificates(structure, goal, RUNNING)
    if barrier is not None and goal.is_exhaustive:
        yield _newton(goal)


def _barrier(structure: Structure, task: Task) -> Barrier | None:
    """The interior point method needs float64 and a factorisation."""
    if structure.dtype != torch.float64 or structure.linear_solver == "cg":
        return None
    return Composite(task.model).barrier(task.like)


def _is_costly(structure: Structure, barrier: Barrier) -> bool:
    """Semidefinite blocks fill the system, which has an order of n² with entrywise bounds."""
    is_full = structure.p_is_costly and structure.rows < 2 * structure.columns
    return is_full and structure.rows**3 > 1e10 + 1e5 * barrier.cost * barrier.size


def _newton_often_ends(structure: Structure, task: Task) -> bool:
    """From a cold start, full steps seldom end on a linear program, or under general rows."""
    has_simple_rows = structure.is_selection or not structure.g_is_indicator
    return has_simple_rows and not Composite(task.model).is_linear_program()


def _detour(structure: Structure, goal: Goal, task: Task, is_fit: bool) -> Iterator[Step]:
    """A way round the problems on which Newton steps take long."""
    step_cost = structure.product_cost * min(structure.rows, structure.columns)
    if L1BallModel in structure.forms and "lift" in goal.drivers:
        yield _newton(goal, UNLIFTED_STEPS)
        yield Step(lift, 1)
    elif is_fit and step_cost <= INTERIOR_ON_FIT and _barrier(structure, task):
        yield _newton(goal, STEPS_ON_FIT)
        yield replace(_INTERIOR_POINT, verify=False, test_at=0.0, enough=1e-8, certify_every=0)


def _interior_point(structure: Structure, goal: Goal, barrier: Barrier) -> Iterator[Step]:
    """Restart from a larger initial point if the first run stalls. Exact steps end each run."""
    is_polished = barrier.cost <= POLISH_COST and not structure.is_smoothed
    enough = 1e-4 if structure.is_smoothed else 0.0  # it rounds ℓ1 terms too, so it is only a start
    for far in (False, True):
        yield replace(_INTERIOR_POINT, options={"far": far}, enough=enough, polished=is_polished)
        if is_polished:
            polish = _newton(goal, 2, patience=1, guarded=False)
            yield replace(polish, admits=(Status.SOLVED,), test_at=100.0, certify_every=0)
        yield _newton(goal, 8, patience=3, guarded=False)


def _first_order_start(structure: Structure, goal: Goal) -> Step:
    """Steps that bring a cold or stale start close."""
    if not is_reducible(structure):
        if SmoothFit in structure.forms:
            return Step(FISTA, 200, {"near": 1e-3}, verify=False)
        return Step(ADMM, 80, {"near": 1e-3}, verify=False)
    n = structure.columns
    is_qp = DefiniteQP in structure.forms
    if not goal.verify:
        return _douglas_rachford(100, length=10, near=goal.tol / ROUGH_MARGIN)
    if structure.batch * n <= FEW_ENTRIES:
        return _douglas_rachford(1, length=min(6 + 3 * n, 80 if is_qp else 30), near=None)
    if is_qp:
        return _douglas_rachford(200, length=min(10 + 5 * n, 33), near=5e-5)
    return _douglas_rachford(300, length=12, near=1e-4, leeway=min(structure.batch, CROWD))


def _douglas_rachford(limit: int, **options: Any) -> Step:
    return Step(DouglasRachford, limit, options, verify=False)


def _newton(goal: Goal, limit: int = ENDLESS, patience: int = 100, **options: bool) -> Step:
    options = {"full": goal.method != "alm", **options}
    return Step(Newton, limit, options, is_newton=True, patience=patience, certify_every=6)
