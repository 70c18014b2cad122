"""A solver for CVXPY."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import cvxpy.settings as keys
import numpy as np
import torch
from cvxpy.atoms import QuadForm, quad_over_lin
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import PSD
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from ... import Solution, Status, solve
from ._cones import SUPPORTED, rows_by_id
from ._maps import Inputs
from ._program import Form, Program
from ._table import Table

_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.INACCURATE: keys.OPTIMAL_INACCURATE,
    Status.MAX_ITER: keys.USER_LIMIT,
    Status.TIME_LIMIT: keys.USER_LIMIT,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.NUMERICAL_ERROR: keys.SOLVER_ERROR,
}
_ROUGH = 1e-3  # a point that stalls at a larger residual is no solution, not even an inaccurate one


class _Result(NamedTuple):
    solution: Solution
    multipliers: np.ndarray  # of the rows, in CVXPY's order
    x: np.ndarray
    constant: float  # that the solution's objective lacks
    seconds: float


class SSN(ConicSolver):
    """A CVXPY solver, for `problem.solve(solver=SSN())`.

    It solves min ½xᵀPx + cᵀx with b − Ax in a product of zero, nonnegative, second-order,
    semidefinite, exponential and power cones. It sets the duals, which for an infeasible problem
    are a certificate. `problem.solver_stats.extra_stats` is the `Solution`.

    Args:
        device: Where to compute.
        **settings: Those of `solve`. Keywords of `problem.solve` override them.
    """

    SUPPORTED_CONSTRAINTS = SUPPORTED
    EXP_CONE_ORDER: Any = [0, 1, 2]
    BOUNDED_VARIABLES = True

    def __init__(self, device: Any = "cpu", **settings: Any) -> None:
        super().__init__()
        self.device, self.settings = torch.device(device), settings

    # CVXPY keeps its compiled problem, and the warm start, while the solver compares equal.
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SSN) or type(other) is not type(self):
            return False
        return (other.device, other.settings) == (self.device, self.settings)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "SSN"

    def import_solver(self) -> None:
        """It is imported already."""

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        """CVXPY asks this before it compiles a problem, so it also chooses how bounds are passed.

        For a solver that takes bounds, CVXPY derives redundant ones for its epigraph variables, by
        interval arithmetic in which NumPy warns of 0·∞. So a problem that has such variables gets
        its bounds as rows. Either choice gives the same solution.
        """
        problem = getattr(problem_form, "_problem", None)
        is_plain = problem is not None and all(
            issubclass(atom, AffAtom | QuadForm | quad_over_lin) for atom in problem.atoms()
        )
        self.BOUNDED_VARIABLES = type(self).BOUNDED_VARIABLES and is_plain
        return super().can_solve(problem_form)

    def cite(self, data: Any) -> str:
        return "@misc{torch_ssn, title = {torch\\_ssn: differentiable convex optimisation layers}}"

    def solve_via_data(
        self,
        data: dict,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict,
        solver_cache: dict | None = None,
    ) -> _Result:
        began, cache = time.perf_counter(), {} if solver_cache is None else solver_cache
        settings = {"verbose": verbose, "on_failure": "ignore", **self.settings, **solver_opts}
        settings.pop("use_quad_obj", None)  # it is for CVXPY
        rows = Table.of(-data[keys.A], data[keys.B])
        form = Form(
            len(data[keys.C]),
            Table.of(data[keys.C][None]),
            Table.of(data[keys.P]) if keys.P in data else None,
            rows,
            data[keys.PARAM_PROB].constraints,
            bounds=(data[keys.LOWER_BOUNDS], data[keys.UPPER_BOUNDS]),
        )
        program = Program(form, (), np.arange(rows.height))
        inputs, start = (
            Inputs.on(self.device, settings),
            cache.get(self.name()) if warm_start else None,
        )
        solution = solve(program.problem(inputs), warm_start=start, **settings)
        cache[self.name()] = solution if solution.status < Status.INFEASIBLE else None
        multipliers = _numbers(program.multipliers(solution))[program.places]
        x = _numbers(solution.x)[: form.width]
        constant = float(program.constant(inputs))
        return _Result(solution, multipliers, x, constant, time.perf_counter() - began)

    def invert(self, result: _Result, inverse_data: Any) -> CvxpySolution:
        solution, status = result.solution, _STATUSES[Status(int(result.solution.status))]
        if status == keys.OPTIMAL_INACCURATE and not solution.residual <= _ROUGH:
            status = keys.SOLVER_ERROR
        statistics = {
            keys.SOLVE_TIME: result.seconds,
            keys.NUM_ITERS: int(solution.iterations),
            keys.EXTRA_STATS: solution,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = by_constraint(result.multipliers, constraints)
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals if status == keys.INFEASIBLE else {})
        value = float(solution.objective) + result.constant + inverse_data[keys.OFFSET]
        x = {inverse_data[self.VAR_ID]: result.x}
        return CvxpySolution(status, value, x, duals, statistics)


class WithoutBounds(SSN):
    """For callers that read only the rows of a cone form."""

    BOUNDED_VARIABLES = False


# `cp.perspective` compiles its function for the solver that it finds under the same name.
SOLVER_MAP_CONIC.setdefault("SSN", WithoutBounds())


def by_constraint(multipliers: np.ndarray, constraints: list) -> dict[int, Any]:
    """In the shapes that CVXPY's reductions expect."""
    parts = {key: multipliers[rows] for key, rows in rows_by_id(constraints).items()}
    for own in constraints:
        if isinstance(own, PSD):
            parts[own.id] = parts[own.id].reshape(own.shape, order="F")
        elif own.size == 1:
            parts[own.id] = parts[own.id].item()
    return parts


def _numbers(tensor: torch.Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy()
