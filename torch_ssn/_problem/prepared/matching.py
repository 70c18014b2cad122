"""Recognising the form of a prepared call in a `Problem`, by types alone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...atoms import L1, Box, Nonnegative, SquaredL2
from ...operators import Dense
from ..problem import Block, Problem
from .call import Call
from .fit import Fit
from .program import Program


def call_of(problem: Problem) -> Call | None:
    """A problem that is written another way may still reach the kernel through the plan."""
    block = problem._blocks.get(None)
    if block is None or len(block.shape) != 1 or len(problem._blocks) > 1:
        return None
    atom = None if block.p is None else block.p.atom
    if block.p is not None and block.p.shift is not None:
        return None
    box = block.bounds
    if box is None and type(atom) in (Box, Nonnegative):
        atom, box = None, atom  # type: ignore[assignment]
    if block.Q is None:
        return _fit(problem, block, atom, box)
    return _program(problem, block, box) if atom is None and not problem.terms else None


def _fit(problem: Problem, block: Block, penalty: Any, box: Box | None) -> Call | None:
    if problem.constraints or len(problem.terms) != 1 or block.c is not None:
        return None
    (term,) = problem.terms
    loss: Any = term.atom
    if type(loss) is not SquaredL2 or not _is_matrix(term.op, block):
        return None
    if box is not None and not (_is_number(box.lower, 0) and _is_number(box.upper, math.inf)):
        return None
    if penalty is not None and type(penalty) is not L1:
        return None
    kinks = (None,) * 3 if penalty is None else (penalty.ridge, penalty.lam, penalty.weights)
    slots = term.op.matrix, term.shift, loss.lam, loss.weights, *kinks
    return Call(Fit, slots, (box is not None, None))


def _program(problem: Problem, block: Block, box: Box | None) -> Call | None:
    Q: Any = block.Q
    if not _is_matrix(Q, block):
        return None
    slots = [Q.matrix, block.c, *((None, None) if box is None else (box.lower, box.upper))]
    for rows in problem.constraints:
        if rows.penalty is not None or not _is_matrix(rows.op, block):
            return None
        slots += rows.op.matrix, rows.box.lower, rows.box.upper
    return Call(Program, tuple(slots), ())


def _is_matrix(op: Any, block: Block) -> bool:
    return type(op) is Dense and op.matrix.shape[-1] == block.shape[0]


def _is_number(array: Any, value: float) -> bool:
    return type(array) is np.ndarray and array.ndim == 0 and float(array) == value
