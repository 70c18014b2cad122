"""The plan: a table with a row for each form, which says when to take which route.

`plan` picks rows by structure and goal alone. `steps` follows them at run time, and checks their
guards, which look at values. An item leaves once it has a verdict.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._compiled import load, why_unavailable
from .._core import Status
from ..atoms._internal import can_sieve
from . import routes
from .forms import (
    Composite,
    DefiniteQP,
    DenseLeastSquares,
    Form,
    GraphFit,
    ImageModel,
    MatrixFreeFit,
    MatrixModel,
    MultiResponseFit,
    PenalisedFantope,
    QuadraticProgram,
    ResidualBall,
    SmoothFit,
)
from .goal import Goal
from .model import Task
from .routes import Route, is_reducible, kernel_sizes, products_suffice, sieve_intake
from .step import Step
from .structure import Structure, analyse
from .thresholds import (
    GRAM_PER_TASK,
    GRAPH_ROWS,
    GUESSED_ORDER,
    HESSIAN_ENTRIES,
    LARGEST_ORDER,
    LEAST_ENTRIES,
    LEAST_GRAPH,
    LEAST_PIXELS,
    SIEVE_COLUMNS,
    SIEVE_COST,
    SMALL_HESSIAN,
    SUBMATRIX_ORDER,
)


class Row(NamedTuple):
    form: type[Form]
    pays: Callable[[Structure, Goal], bool]
    """Whether the route suits these sizes and this goal."""
    route: Route
    guard: Callable[[Structure, Goal, Task], bool] | None = None
    """What it needs of the values. If that fails, the next row is tried."""
    is_final: bool = True
    """If not, the items that it leaves go on to the next row, from its point."""

    def applies(self, structure: Structure, goal: Goal) -> bool:
        return self.form in structure.forms and self.pays(structure, goal)

    def admits(self, structure: Structure, goal: Goal, task: Task) -> bool:
        return self.guard is None or self.guard(structure, goal, task)


def plan(structure: Structure, goal: Goal) -> tuple[Row, ...]:
    """The rows of `TABLE` that apply, in order."""
    return tuple(row for row in TABLE if row.applies(structure, goal))


def steps(
    rows: tuple[Row, ...], structure: Structure, goal: Goal, current: Callable[[], Task]
) -> Iterator[Step]:
    """`current()` is the task's open items, with the last stage's point as their start.

    The steps come one at a time, so a guard costs nothing until some item has reached it.
    """
    for row in rows:
        task = current()
        if row.admits(structure, goal, task):
            yield from row.route(structure, goal, task)
            if row.is_final:
                break
    # A ray shows unboundedness only if there is a feasible point.
    yield from routes.certificates(structure, goal, Status.UNBOUNDED)


def require_kernel(task: Task, goal: Goal) -> None:
    """For `backend="compiled"`."""
    structure = analyse(task)
    rows = [row for row in _KERNEL_ROWS if row.applies(structure, goal)]
    if rows and (reason := why_unavailable(kernel_sizes(structure).family)):
        raise RuntimeError(f'backend is "compiled", but Numba cannot provide the kernel: {reason}')
    if not any(row.admits(structure, goal, task) for row in rows):
        raise ValueError(
            'backend is "compiled", but no kernel applies. There are kernels for dense least '
            "squares under an ℓ1 or elastic-net penalty or x ≥ 0, and for dense QPs without "
            'penalties. Use backend="auto".'
        )


# Conditions on the sizes and the goal


def _always(structure: Structure, goal: Goal) -> bool:
    return True


def _is_unverified(structure: Structure, goal: Goal) -> bool:
    return not goal.verify


def _is_alm(structure: Structure, goal: Goal) -> bool:
    return goal.method == "alm"


def _is_alpdsn(structure: Structure, goal: Goal) -> bool:
    return goal.method == "alpdsn"


def _kernel_pays(structure: Structure, goal: Goal) -> bool:
    return not structure.shards and kernel_sizes(structure).pays(structure.device, goal.backend)


def _program_kernel_pays(structure: Structure, goal: Goal) -> bool:
    is_dense = structure.has_dense_Q and (structure.is_dense or structure.product_cost == 0)
    has_dense_dual = DefiniteQP in structure.forms and is_reducible(structure)
    return (is_dense or has_dense_dual) and _kernel_pays(structure, goal)


def _fit_kernel_pays(structure: Structure, goal: Goal) -> bool:
    return structure.is_dense and not structure.has_Q and _kernel_pays(structure, goal)


def _may_use_secant(structure: Structure, goal: Goal) -> bool:
    return "secant" in goal.drivers


def _submatrix_pays(structure: Structure, goal: Goal) -> bool:
    is_allowed = goal.method == "auto" and "submatrix" in goal.drivers
    return is_allowed and structure.columns >= GUESSED_ORDER**2


def _sieve_pays(structure: Structure, goal: Goal) -> bool:
    if "sieve" not in goal.drivers or structure.has_Q or structure.product_cost < SIEVE_COST:
        return False
    return structure.columns >= max(SIEVE_COLUMNS, 2 * structure.batch * sieve_intake(structure))


def _may_be_dense(structure: Structure) -> bool:
    is_plain = not (structure.has_Q or structure.is_smoothed or structure.shards)
    return is_plain and structure.linear_solver in ("auto", "dense")


def _gram_pays(structure: Structure, goal: Goal, columns_per_response: float = math.inf) -> bool:
    """A is not wide."""
    A = structure.design
    most = min(2 * A.rows, columns_per_response * A.responses, LARGEST_ORDER)
    return goal.method == "auto" and _may_be_dense(structure) and A.columns <= most


def _hessian_pays(structure: Structure, goal: Goal) -> bool:
    if structure.g_is_quadratic or not _may_be_dense(structure):
        return False
    A = structure.design
    largest = LARGEST_ORDER if A.is_dense else SMALL_HESSIAN
    return structure.columns <= largest and A.rows * structure.columns <= HESSIAN_ENTRIES


def _is_large_image(structure: Structure, goal: Goal) -> bool:
    return structure.columns >= LEAST_PIXELS


def _is_large_matrix(structure: Structure, goal: Goal) -> bool:
    return structure.columns >= LEAST_ENTRIES


def _is_large_graph(structure: Structure, goal: Goal) -> bool:
    return LEAST_GRAPH <= structure.columns < structure.rows / GRAPH_ROWS


def _reduction_pays(structure: Structure, goal: Goal) -> bool:
    return is_reducible(structure)


# Guards on the values


def _is_large_or_rank_one(structure: Structure, goal: Goal, task: Task) -> bool:
    problem = PenalisedFantope(task.model)
    return problem.order >= SUBMATRIX_ORDER or problem.least_rank(task.like) == 1


def _has_row_weights(structure: Structure, goal: Goal, task: Task) -> bool:
    return MultiResponseFit(task.model).has_row_weights()


def _can_sieve(structure: Structure, goal: Goal, task: Task) -> bool:
    """p can be restricted to some columns, and the Gram matrix of all would not be cheaper."""
    prefers_gram = (
        MultiResponseFit in structure.forms
        and _gram_pays(structure, goal, GRAM_PER_TASK)
        and _has_row_weights(structure, goal, task)
    )
    return not prefers_gram and can_sieve(task.model.p, structure.device)


def _has_hessian_and_kinks(structure: Structure, goal: Goal, task: Task) -> bool:
    fit = SmoothFit(task.model)
    return fit.offers_hessian(task.like) and fit.kinks(task.like) is not None


def _has_symbol(structure: Structure, goal: Goal, task: Task) -> bool:
    return bool(ImageModel(task.model).shape(task.like))


def _has_kinks(structure: Structure, goal: Goal, task: Task) -> bool:
    return DenseLeastSquares(task.model).slopes(task.like) is not None


def _has_kernel(structure: Structure, goal: Goal, task: Task) -> bool:
    return load(kernel_sizes(structure).family) is not None


def _has_fit_kernel(structure: Structure, goal: Goal, task: Task) -> bool:
    return _has_kinks(structure, goal, task) and _has_kernel(structure, goal, task)


def _suits_admm(structure: Structure, goal: Goal, task: Task) -> bool:
    rows = (row for row in _ADMM_ROWS if row.applies(structure, goal))
    return goal.verify and any(row.admits(structure, goal, task) for row in rows)


# On these, a Newton step costs as much as many first-order steps.
_ADMM_ROWS = (
    Row(ImageModel, _is_large_image, routes.admm_on_image, guard=_has_symbol),
    Row(MatrixModel, _is_large_matrix, routes.admm_on_matrix),
    Row(GraphFit, _is_large_graph, routes.admm_on_graph),
)

_KERNEL_ROWS = (
    Row(QuadraticProgram, _program_kernel_pays, routes.by_kernel, _has_kernel, is_final=False),
    Row(DenseLeastSquares, _fit_kernel_pays, routes.by_kernel, _has_fit_kernel, is_final=False),
)

TABLE = (
    # Item by item, in compiled code
    *_KERNEL_ROWS,
    # Through other problems, or without a factorisation
    Row(ResidualBall, _may_use_secant, routes.by_secant, is_final=False),
    Row(
        PenalisedFantope,
        _submatrix_pays,
        routes.by_submatrices,
        guard=_is_large_or_rank_one,
        is_final=False,
    ),
    Row(MatrixFreeFit, products_suffice, routes.by_products),
    Row(Composite, _sieve_pays, routes.by_sieve, guard=_can_sieve),
    # The methods that a user may ask for
    Row(Composite, _is_alpdsn, routes.damped_then_newton, guard=_suits_admm),
    Row(Composite, _is_alpdsn, routes.newton_alone),
    Row(Composite, _is_alm, routes.newton_alone),
    # Fits with a small Hessian
    Row(MultiResponseFit, _gram_pays, routes.by_gram, guard=_has_row_weights),
    Row(SmoothFit, _hessian_pays, routes.by_proximal_newton, guard=_has_hessian_and_kinks),
    # A digit or two, for a driver
    Row(PenalisedFantope, _is_unverified, routes.brief_admm),
    Row(Composite, _is_unverified, routes.first_order_alone),
    # All the digits
    *_ADMM_ROWS,
    Row(DefiniteQP, _reduction_pays, routes.by_active_set),
    Row(DenseLeastSquares, _reduction_pays, routes.by_active_set, guard=_has_kinks),
    Row(Composite, _always, routes.general),
)

# Without a Newton step left in the budget, the start is only tested.
TEST_ONLY = (Row(Composite, _always, routes.only_test),)
