"""General solvers on a `Program`. An answer is (x, the status that the solver claims).

Converting the data to a solver's form is not timed; its setup and its solve are.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..data import Program
from ..model import Run, Solver

_MAX_ITER = 100_000


class _Slacks(NamedTuple):
    """min ½zᵀPz + qᵀz with b − Az in the zero, nonnegative, second-order and PSD cones."""

    P: sp.csc_matrix
    q: np.ndarray
    A: sp.csc_matrix
    b: np.ndarray
    cones: dict[str, Any]
    lift: sp.csr_matrix  # x = lift @ z


def _with_bounds(p: Program) -> tuple[sp.csr_matrix, np.ndarray, np.ndarray]:
    """(A, lower, upper) with a row for each bounded variable."""
    if p.bounds is None:
        return p.A, p.lower, p.upper
    kept = np.isfinite(p.bounds).any(0)
    A = sp.vstack([p.A, sp.eye(len(p.c), format="csr")[kept]], "csr")
    return A, np.r_[p.lower, p.bounds[0][kept]], np.r_[p.upper, p.bounds[1][kept]]


def _quadratic(p: Program) -> sp.csc_matrix:
    return sp.csc_matrix((len(p.c),) * 2 if p.Q is None else p.Q)


def unpacking(n: int, triangle: Callable) -> sp.csr_matrix:
    """From one triangle, with √2 off the diagonal, to the full matrix."""
    i, j = triangle(n)
    places = np.r_[i * n + j, j * n + i], np.tile(np.arange(len(i)), 2)
    return sp.csr_matrix((np.tile(np.where(i == j, 0.5, 0.5**0.5), 2), places), (n * n, len(i)))


def _slacks(p: Program, triangle: Callable) -> _Slacks:
    blocks = p.blocks() or [("free", len(p.c), None)]
    lifts = [unpacking(n, triangle) if kind == "psd" else sp.eye(n) for kind, n, _ in blocks]
    lift = sp.block_diag(lifts, "csr")
    kinds = np.repeat([kind for kind, *_ in blocks], [part.shape[1] for part in lifts])
    A, lower, upper = _with_bounds(p)
    A, equal, minus = A @ lift, lower == upper, -sp.eye(len(kinds), format="csr")
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    members = [minus[kinds == kind] for kind in ("nonneg", "soc", "psd")]
    rows = sp.vstack([A[equal], A[above], -A[below], *members], "csc")
    b = np.r_[upper[equal], upper[above], -lower[below], np.zeros((kinds != "free").sum())]
    cones = {
        "z": int(equal.sum()),
        "l": int(above.sum() + below.sum() + members[0].shape[0]),
        "q": [n for kind, n, _ in blocks if kind == "soc"],
        "s": [n for kind, n, _ in blocks if kind == "psd"],
    }
    return _Slacks(
        sp.triu(lift.T @ _quadratic(p) @ lift, format="csc"), p.c @ lift, rows, b, cones, lift
    )


def _claim(status: object) -> str:
    words = str(status).lower().replace("_", "").replace(" ", "")
    if "dualinfeasible" in words or ("unbounded" in words and "infeasible" not in words):
        return "unbounded"
    if "infeasible" in words:
        return "infeasible"
    return (
        "solved" if words.split(".")[-1] in ("solved", "piqpsolved", "koptimal") else "unfinished"
    )


def _clarabel(p: Program, tol: float) -> Run:
    import clarabel as cl

    form = _slacks(p, np.tril_indices)
    cones = [cl.ZeroConeT(form.cones["z"]), cl.NonnegativeConeT(form.cones["l"])]
    cones += [
        *map(cl.SecondOrderConeT, form.cones["q"]),
        *map(cl.PSDTriangleConeT, form.cones["s"]),
    ]
    settings = cl.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol

    def run() -> tuple:
        solution = cl.DefaultSolver(*form[:4], cones, settings).solve()
        return form.lift @ np.array(solution.x), _claim(solution.status)

    return run


def _scs_solve(p: Program, tol: float) -> tuple[_Slacks, Callable[[], dict]]:
    import scs

    form = _slacks(p, np.triu_indices)
    data = {"A": form.A, "b": form.b, "c": form.q} | ({} if p.Q is None else {"P": form.P})
    settings = {"eps_abs": tol, "eps_rel": tol, "max_iters": _MAX_ITER, "verbose": False}
    return form, lambda: scs.SCS(data, form.cones, **settings).solve()


def _scs(p: Program, tol: float) -> Run:
    form, solve = _scs_solve(p, tol)

    def run() -> tuple:
        solution = solve()
        return form.lift @ solution["x"], _claim(solution["info"]["status"])

    return run


def scs_with_multipliers(p: Program, tol: float) -> Run:
    """Its answer is x and the multipliers of the inequalities, upper sides before lower ones."""
    form, solve = _scs_solve(p, tol)

    def run() -> tuple:
        solution = solve()
        return form.lift @ solution["x"], solution["y"][form.cones["z"] :][: form.cones["l"]]

    return run


def _osqp(p: Program, tol: float) -> Run:
    import osqp

    A, lower, upper = _with_bounds(p)
    data = sp.triu(_quadratic(p), format="csc"), p.c, A.tocsc(), lower, upper

    def run() -> tuple:
        solver = osqp.OSQP()
        settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": _MAX_ITER, "polishing": True}
        solver.setup(*data, verbose=False, **settings)
        solution = solver.solve(raise_error=False)
        return solution.x, _claim(solution.info.status)

    return run


def _piqp(p: Program, tol: float) -> Run:
    import piqp

    equal = p.lower == p.upper
    rest = ~equal & (np.isfinite(p.lower) | np.isfinite(p.upper))
    data = _quadratic(p), p.c, p.A[equal].tocsc(), p.upper[equal]
    data += p.A[rest].tocsc(), p.lower[rest], p.upper[rest], *(p.bounds or ())

    def run() -> tuple:
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tol
        settings.eps_rel = settings.eps_duality_gap_rel = tol / 10
        solver.setup(*data)
        status = solver.solve()
        return np.array(solver.result.x), _claim(status)

    return run


def _highs(p: Program, tol: None) -> Run:
    import highspy

    lp, A, free = highspy.HighsLp(), p.A.tocsc(), np.full(len(p.c), np.inf)
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.row_lower_, lp.row_upper_ = p.c, p.lower, p.upper
    lp.col_lower_, lp.col_upper_ = p.bounds or (-free, free)
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data

    def run() -> tuple:
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.passModel(lp)
        solver.run()
        return np.array(solver.getSolution().col_value), _claim(solver.getModelStatus())

    return run


_SOLVERS = {
    "Clarabel": (_clarabel, (1e-6, 1e-8, 1e-10)),
    "PIQP": (_piqp, (1e-6, 1e-8)),
    "HiGHS": (_highs, (None,)),
    "SCS": (_scs, (1e-5, 1e-6, 1e-7)),
    "OSQP": (_osqp, (1e-5, 1e-7)),
}


def solver(name: str, program: Program) -> Solver:
    prepare, tolerances = _SOLVERS[name]
    return Solver(partial(prepare, program), tolerances)


def reformulated(name: str, build: Callable[[], Program], read: Callable) -> Solver:
    """For a model that `build` writes as a program, and whose answer is read(x)."""
    prepare, tolerances = _SOLVERS[name]

    def prepare_model(tol: float) -> Run:
        run = prepare(build(), tol)
        return lambda: read(run()[0])

    return Solver(prepare_model, tolerances)
