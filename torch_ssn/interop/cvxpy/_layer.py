"""cvxpylayers' call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ... import Problem, Solution, SolverError, Status, solve
from ..._storage import Stored
from ._arguments import Declared, blame_values, check_problem, check_tensors, settings_of
from ._canonical import canonicalise
from ._errors import solver_error
from ._maps import Constant, Inputs
from ._program import Program


class CvxpyLayer(Stored, torch.nn.Module):
    """A CVXPY problem as a differentiable function from its parameters to its optimal variables.

    The problem is canonicalised once. Each call maps the tensors to its data and solves the batch,
    on the tensors' device.

    Args:
        problem: A real `cvxpy.Problem` that follows the DPP rules. `quad_form(x, P)` in the
            objective may have a parameter as P.
        parameters: All its parameters, in the order of the tensors of a call. Of a symmetric one,
            only the upper triangle is read.
        variables: The variables to return. They may include its constraints' `dual_variables`.
        solver: The name of a back end of cvxpylayers, which is ignored.
        gp: Whether it is a geometric program.
        verbose: Print each solve's trace.
        canon_backend: CVXPY's back end for canonicalisation.
        solver_args: Settings of `solve`. Other solvers' tolerances, such as `eps`, become `tol`,
            `max_iters` becomes `max_iter`, and options of their own iterations are ignored.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: str | None = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        check_problem(problem, parameters, variables, gp)
        if not isinstance(solver, str | None):
            raise TypeError(
                f"solver must be a name or None, since no other solver runs: {solver!r}"
            )
        self.gp, self.solver_args = gp, {"verbose": verbose, **(solver_args or {})}
        self._declared = [Declared.of(*own) for own in enumerate(parameters)]
        self._sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        form, self._sources, outputs = canonicalise(
            problem, parameters, variables, gp, canon_backend
        )
        priced = np.concatenate(
            [np.arange(0), *(own.places.ravel() for own in outputs if own.is_dual)]
        )
        self._program = Program(form, [source.size for source in self._sources], priced)
        self._outputs = [
            (
                is_dual,
                Constant(np.asarray(self._program.places[index]) if is_dual else index),
                None if is_stored.all() else Constant(is_stored),
            )
            for is_dual, index, is_stored in outputs
        ]
        self._last: Solution | None = None

    def forward(
        self,
        *params: Tensor,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: bool = False,
    ) -> tuple[Tensor, ...]:
        """Solve the problem.

        Args:
            *params: A tensor for each parameter, of its shape, with or without leading batch axes.
            solver_args: Overrides those of the layer, for this call.
            warm_start: Start from the solution of the last call that had `warm_start`.

        Returns:
            A tensor for each variable, (*batch, *variable.shape), in the dtype of `params`.

        Raises:
            SolverError: If an item is infeasible or unbounded, or its iteration overflows. Other
                failures warn. `on_failure` in `solver_args` replaces this rule. Where diffcp has
                been imported, it is a `diffcp.SolverError` too.
        """
        return self._solve(params, solver_args, warm_start, has_value=False).x

    def solve(
        self,
        *params: Tensor,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: bool = False,
    ) -> Solution:
        """Solve the problem, and tell how each item ended. The arguments are those of `forward`.

        Returns:
            A `Solution` whose `x` is what `forward` returns, whose `objective` is the problem's
            optimal value, and whose `duals` are empty.
        """
        return self._solve(params, solver_args, warm_start, has_value=True)

    def _solve(
        self,
        params: Sequence[Tensor],
        args: Mapping[str, Any] | None,
        is_warm: bool,
        has_value: bool,
    ) -> Solution:
        if torch.jit.is_tracing():  # which would fail obscurely on the way to the real problem
            Problem(1)  # raises the refusal that every solve gives
        batches, dtype = check_tensors(params, self._declared)
        settings = settings_of(self.solver_args, dtype) | settings_of(args or {}, dtype)
        inputs = Inputs.on(params[0].device if params else torch.device("cpu"), settings)
        for place, is_log, size in self._sources:
            flat = params[place].reshape(*batches[place], size).to(inputs.dtype)
            inputs.tensors.append(flat.log() if is_log else flat)

        start = self._last if is_warm else None
        try:
            solution = solve(self._program.problem(inputs), warm_start=start, **settings)
        except ValueError:  # only now, since looking at values waits for the device
            blame_values(params, self._declared, self.gp)
            raise
        except SolverError as error:
            raise solver_error(str(error)) from None
        if "on_failure" not in settings:
            _require_solutions(solution.status)
        if is_warm:  # without the fields that hold a graph
            self._last = replace(solution, x=None, duals=(), objective=solution.objective.detach())

        # A batched parameter may reach no more than the objective's constant.
        batch = max(batches, key=len, default=())
        values = [value.to(dtype) for value in self._values(solution, inputs, batch)]
        if has_value:
            value = self._sign * (solution.objective + self._program.constant(inputs))
            fields: dict[str, Any] = {"objective": (value.exp() if self.gp else value).to(dtype)}
            fields |= {
                name: getattr(solution, name) for name in ("status", "residual", "iterations")
            }
            solution = replace(
                solution, **{name: own.expand(batch) for name, own in fields.items()}
            )
        return replace(solution, x=tuple(values), duals=())

    def _values(self, solution: Solution, inputs: Inputs, batch: tuple[int, ...]) -> list[Tensor]:
        values = []
        for is_dual, index, is_stored in self._outputs:
            whole = self._program.multipliers(solution) if is_dual else solution.x
            places = index(inputs)
            value = whole.expand(*batch, -1).gather(-1, places.flatten().expand(*batch, -1))
            value = (value.exp() if self.gp and not is_dual else value).reshape(
                batch + places.shape
            )
            values.append(value if is_stored is None else value * is_stored(inputs))
        return values

    def _load_from_state_dict(self, state: dict, prefix: str, *rest: Any) -> None:
        # cvxpylayers saves its cone form, which the problem has given this layer afresh.
        own = {
            key: value
            for key, value in state.items()
            if key.removeprefix(prefix) not in ("P", "q", "A")
        }
        super()._load_from_state_dict(own, prefix, *rest)


def _require_solutions(status: Tensor) -> None:
    codes = torch.func.debug_unwrap(status).flatten().tolist()  # under vmap, of all its items
    if failed := [item for item, code in enumerate(codes) if code >= Status.INFEASIBLE]:
        first = Status(codes[failed[0]])
        raise solver_error(
            f"{len(failed)} of {len(codes)} items have no solution; item {failed[0]} is "
            f"{first.name}: {first.message}"
        )
