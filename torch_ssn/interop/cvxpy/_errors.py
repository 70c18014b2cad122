"""The error of a layer that has no solution."""

from __future__ import annotations

import sys
from functools import cache

from ... import SolverError


def solver_error(message: str) -> SolverError:
    """It is diffcp's `SolverError` too, which handlers written for cvxpylayers catch.

    A program with such a handler has imported diffcp, so it is never imported here.
    """
    theirs = getattr(sys.modules.get("diffcp"), "SolverError", None)
    return SolverError(message) if theirs is None else _joined_with(theirs)(message)


@cache
def _joined_with(theirs: type) -> type:
    def reduce(error: SolverError) -> tuple:  # pickle cannot find this class by its name
        return solver_error, error.args

    members = {"__module__": "torch_ssn", "__reduce__": reduce}
    return type("SolverError", (SolverError, theirs), members)
