"""Public test sets of quadratic, linear, second-order cone and semidefinite programs."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np

import torch_ssn as ssn

from .. import data
from ..model import Case, Context, Row, Run, Solver, Target, Verdict, Workload
from ..peers import conic
from ..targets import faster, right

_FALSE_CLAIM = "claims "
_NO_SOLUTION = "no solution"
_PEERS = {
    "qp": ("PIQP", "Clarabel", "SCS", "OSQP"),
    "lp": ("HiGHS", "Clarabel", "SCS"),
    "socp": ("Clarabel", "SCS"),
    "sdp": ("SCS",),
}


def violation(p: data.Program, x: np.ndarray) -> float:
    """The largest violation, over 1 + the largest entry of Ax or x."""
    image = p.A @ x
    misses = [p.lower - image, image - p.upper]
    if p.bounds is not None:
        misses += [p.bounds[0] - x, x - p.bounds[1]]
    for kind, size, entries in p.blocks():
        part = x[entries]
        if kind == "nonneg":
            misses.append(-part)
        elif kind == "soc":
            misses.append([math.sqrt(part[1:] @ part[1:]) - part[0]])
        elif kind == "psd":
            X = part.reshape(size, size)
            misses += [(X - X.T).ravel(), -np.linalg.eigvalsh(X)]
    return np.concatenate([[0], *misses]).max() / (1 + abs(np.r_[image, x]).max())


def check(p: data.Program, answer: tuple) -> Verdict:
    x, claim = answer
    error, is_right = math.nan, p.status != "solved" and claim == p.status
    if p.status == "solved" and claim in ("solved", "unfinished") and np.isfinite(x).all():
        objective = p.c @ x + p.const + (0 if p.Q is None else x @ (p.Q @ x) / 2)
        miss, excess = violation(p, x), abs(objective - p.opt) / (1 + abs(p.opt))
        error, is_right = max(miss, excess), bool(miss <= 1e-5 and excess <= 1e-4)
    if claim == "unfinished":
        return Verdict(is_right, error, claim)
    return Verdict(is_right, error, "" if is_right else _FALSE_CLAIM + claim)


def solve(p: data.Program, context: Context) -> ssn.Solution:
    """With default settings. The vector `c` puts the problem on the context's device."""
    shared = context.tensor(p.c), p.A, p.lower, p.upper
    if p.cones is not None:
        return context.ours(ssn.functional.conic, None)(*shared, p.cones, bounds=p.bounds)
    if p.Q is None:
        return context.ours(ssn.functional.lp, None)(*shared, bounds=p.bounds)
    return context.ours(ssn.functional.qp, None)(p.Q, *shared, bounds=p.bounds)


def _case(folder: str, name: str, context: Context) -> Case:
    p, peers = data.program(context.data, folder, name), _PEERS[Path(folder).name]

    def run() -> tuple:
        solution = solve(p, context)
        status = ssn.Status(int(solution.status)).name.lower()
        is_verdict = status in ("solved", "infeasible", "unbounded")
        return solution.x, status if is_verdict else "unfinished"

    def prepare(tol: None) -> Run:
        return run

    return Case(
        Solver(prepare),
        partial(check, p),
        {peer: conic.solver(peer, p) for peer in peers},
        figures=lambda ours: {} if p.status == "solved" else {_NO_SOLUTION: 1},
    )


def _harder(instance: str, context: Context) -> Case:
    family, name = instance.split("-", 1)
    return _case(f"harder/{family}", name, context)


def _false_claims(rows: list[Row]) -> tuple[str, bool]:
    names = [row.instance for row in rows if row.ours.note.startswith(_FALSE_CLAIM)]
    return ", ".join(names) or "none", not names


def _solvable(row: Row) -> bool:
    return _NO_SOLUTION not in row.figures


def _unsolvable(row: Row) -> bool:
    return _NO_SOLUTION in row.figures


_ABOUT = (
    ", with our default settings. Right: constraints met to 1e-5 and the objective to 1e-4, or the "
    "listed status where there is no solution."
)
_HONEST = Target("no false status", _false_claims)


def _workload(family: str, source: str, *targets: Target) -> Workload:
    build, names = partial(_case, family), partial(data.program_names, family=family)
    return Workload(f"{family}-set", "programs", source + _ABOUT, build, [*targets, _HONEST], names)


WORKLOADS = [
    _workload("qp", "Maros–Mészáros", right(of=53), faster(1 / 4, "Clarabel", mean=True)),
    _workload(
        "lp",
        "Netlib",
        right("all with a solution right", 0, 31, _solvable),
        right("all the others found infeasible", 0, 7, _unsolvable),
        faster(1 / 4, "Clarabel", mean=True),
    ),
    _workload("socp", "DIMACS", right(of=5), faster(1, "Clarabel", mean=True)),
    _workload(
        "sdp",
        "SDPLIB",
        right("all with a solution right", 0, 11, _solvable),
        right("both without a solution found so", 0, 2, _unsolvable),
        faster(2, "SCS", mean=True, states=["right"]),
    ),
    Workload(
        "harder-set",
        "programs",
        "Larger or worse conditioned members of the four sets" + _ABOUT,
        _harder,
        [right("at least 13 right, each within 30 s", 2, 15, seconds=30), _HONEST],
        data.harder_names,
    ),
]
