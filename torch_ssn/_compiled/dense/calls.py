"""Calling the dense kernels: their results' arrays, and their work."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Matrix, Stack
from ..loading import LEAST_SQUARES, QUADRATIC, load
from ..threads import Crew, run
from .records import (
    Answers,
    Cotangents,
    Factors,
    LeastSquaresData,
    LeastSquaresGradients,
    QuadraticData,
    QuadraticGradients,
    Request,
)

NO_VECTOR, ABSENT, NO_STACK = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
_NO_INDICES, _NO_TABLE = np.empty(0, np.int64), np.empty((0, 0), np.int64)
_NO_FACTORS = Factors(_NO_TABLE, _NO_TABLE, ABSENT, _NO_INDICES, _NO_INDICES, NO_VECTOR, ABSENT)
_OVERHEAD = 4000  # of the smallest item, in multiply-adds


class Found(NamedTuple):
    answers: Answers
    factors: Factors
    accepted: int  # items


def solve(
    data: LeastSquaresData | QuadraticData,
    request: Request,
    batch: int,
    room: int | None,
    crew: Crew,
) -> Found:
    """`room` is the most entries that the factors for backward may take; None keeps nothing."""
    _, m, n = data.A.shape
    k = request.most_active
    if isinstance(data, LeastSquaresData):
        kernel = load(LEAST_SQUARES).solve_least_squares
        entries = n
        work = 10 * m * n + 2 * k * k * (m + k)
        roots = ABSENT
    else:
        kernel = load(QUADRATIC).solve_quadratic
        entries = m + n if len(data.lower_bound) else m
        work = 10 * (m + n) * n + (n + 2 * k) * (n + k) ** 2
        roots = np.empty((len(data.Q), n * (n + 3) // 2)) if room is not None else ABSENT
    answers = Answers(
        np.empty((batch, n)),
        np.empty((batch, m)),
        np.empty((batch, m)),
        np.empty(batch),
        np.zeros(batch),
        np.empty(batch),
        np.zeros(batch, np.int64),
        np.zeros(batch, np.int64),
    )
    factors = _NO_FACTORS
    if room is not None:
        factors = Factors(
            np.empty((batch, entries), np.int64),
            np.empty((batch, k), np.int64),
            np.empty((batch, k)),
            np.empty(batch, np.int64),
            np.empty(batch, np.int64),
            np.empty(min(batch * k * (k + 1) // 2, room)),
            roots,
        )
    accepted = run(kernel, (data, request, answers, factors), batch, work + _OVERHEAD, crew)
    return Found(answers, factors, accepted)


def for_backward(data: Any, A: Stack) -> LeastSquaresData | Stack:
    """What `differentiate` needs of the data, with this as their A."""
    return data._replace(A=A, gram=NO_STACK) if isinstance(data, LeastSquaresData) else A


def differentiate(
    data: LeastSquaresData | Stack, found: Found, given: Cotangents, wanted: Any, crew: Crew
) -> tuple[Any, int]:
    """Each item's gradients, and how many items have them without doubt.

    The large gradients are formed if `wanted` has their names.
    """
    (batch, n), m = found.answers.x.shape, found.answers.y.shape[1]
    in_A = np.empty((batch, m, n)) if "A" in wanted else NO_STACK
    verdict = np.zeros(batch, np.int64)
    gradients: LeastSquaresGradients | QuadraticGradients
    if isinstance(data, LeastSquaresData):
        kernel = load(LEAST_SQUARES).differentiate_least_squares
        work = 3 * m * n
        gradients = LeastSquaresGradients(
            np.empty((batch, n)),
            np.empty((batch, m)),
            in_A,
            np.empty((3, batch)),
            np.empty((batch, m)) if "row_weights" in wanted else ABSENT,
            np.empty((batch, n)) if "weights" in wanted else ABSENT,
            verdict,
        )
    else:
        kernel = load(QUADRATIC).differentiate_quadratic
        work = 10 * (m + n) * n
        gradients = QuadraticGradients(
            np.empty((batch, n)),
            np.empty((batch, n)),
            np.empty(found.factors.states.shape),
            np.empty(found.factors.states.shape),
            np.empty((batch, n, n)) if "Q" in wanted else NO_STACK,
            in_A,
            verdict,
        )
    arguments = data, found.answers, found.factors, given, gradients
    return gradients, run(kernel, arguments, batch, work + _OVERHEAD / 4, crew)


def centred(matrix: Stack, row_weights: Matrix) -> tuple[Stack, Matrix]:
    """Without the weighted means of its columns, and those."""
    count = max(len(matrix), len(row_weights))
    result = np.empty((count, *matrix.shape[1:]))
    means = np.empty((count, matrix.shape[2]))
    load(LEAST_SQUARES).centre(matrix, row_weights, result, means)
    return result, means
