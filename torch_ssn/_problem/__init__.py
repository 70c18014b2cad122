"""From a `Problem` to the solver's flat `Model`, and back to a `Solution`."""

from .prepared import Call, Fit, Program, Unfinished
from .problem import Constraint, Problem, Term, as_box, sequence_of
from .solution import Solution
from .solve import solve, solve_prepared

__all__ = [
    "Call",
    "Constraint",
    "Fit",
    "Problem",
    "Program",
    "Solution",
    "Term",
    "Unfinished",
    "as_box",
    "sequence_of",
    "solve",
    "solve_prepared",
]
