"""From a `Problem` to the solver's flat `Model`, and back to a `Solution`."""

from .problem import Constraint, Problem, Term, as_box, sequence_of
from .solution import Solution
from .solve import solve

__all__ = ["Constraint", "Problem", "Solution", "Term", "as_box", "sequence_of", "solve"]
