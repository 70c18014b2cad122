"""The reduced form of a dense least-squares fit or a definite QP."""

from __future__ import annotations

from torch import Tensor

from ..._core import geometric_mean, norm
from ..model import Model, Task
from .least_squares import DenseLeastSquares, Primal
from .quadratic_program import DefiniteQP, Dual
from .reduced import Reduced


def reduced_form(model: Model, like: Tensor) -> Reduced:
    def reduce() -> Reduced:
        if DefiniteQP.matches(model):
            return Dual(DefiniteQP(model), like)
        return Primal(DenseLeastSquares(model), like)

    return model.cached("reduced", reduce)


def residual_of_start(task: Task) -> float:
    """The relative residual of the warm starts, in the geometric mean. φ must be a kink."""
    reduced = reduced_form(task.model, task.like)
    w, descent = reduced.state_at(task.model, task.origin())
    subgradient = (w + descent).clamp(*reduced.slopes())
    errors = (norm(descent - subgradient) / norm(subgradient)).nan_to_num_(0.0, 1.0)
    return float(geometric_mean(errors.clamp_(1e-3, 10)))
