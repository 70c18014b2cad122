"""Where the search starts, and what it lowers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm.auto import tqdm

from ._base import to_array
from ._descent import Point, descend, scan
from ._validation import Validation

_PRIOR_WIDTH = 0.5  # of a log weight; at 1, held-out error rose by a tenth on wide data
_HEAD_START = math.log(4)
_ALONE = math.log(2), math.log(0.01)  # the moves of a penalty that takes over, and of the other


class Trial(NamedTuple):
    parameters: dict[str, Any]
    losses: np.ndarray  # of each fold


class Tuning:
    """Keeps every trial. `settled` is False if a descent ran out of steps."""

    def __init__(
        self, validation: Validation, per_feature: bool, tol: float, max_iter: int, bar: tqdm
    ) -> None:
        self.validation, self.per_feature = validation, per_feature
        self.tol, self.max_iter, self.bar = tol, max_iter, bar
        self.trials: list[Trial] = []
        self.settled = True

    def run(self) -> None:
        if self.per_feature:
            self._tune_weights()
        else:
            self._tune_penalties(self.validation.weights, self.validation.reach)

    def _tune_penalties(self, weights: np.ndarray | None, reach: float) -> Point:
        def function(at: np.ndarray) -> Point:
            return self._evaluate(at, weights)

        top = np.log(self.validation.ceilings)
        best = self._descend(function, scan(function, top, reach, self.tol))
        # Each of two penalties alone often has a minimum of its own, and so has the empty model.
        others = [best.at + np.where(on, *_ALONE) for on in np.eye(len(top)) if len(top) > 1]
        other = min(map(function, [*others, top + math.log(2)]), key=lambda point: point.value)
        return self._descend(function, other) if other.value < best.value - self.tol else best

    def _tune_weights(self) -> None:
        """One weight for each feature, around the best common penalty."""
        validation, units = self.validation, self.validation.units
        assert units is not None
        given = np.ones(len(units)) if validation.weights is None else validation.weights
        best, weights = self._tune_penalties(given, validation.reach), given
        # A common penalty shuts out features that are small in their units, and a coefficient of 0
        # gives its weight no gradient. Weights in proportion to the units treat all alike.
        tunable = (given > 0) & np.isfinite(given) & (units > 0)
        if validation.reach < 0.9:
            even = np.where(tunable, units / (units[tunable] / given[tunable]).max(), given)
            other = self._tune_penalties(even, 1.0)
            if other.value < best.value:
                best, weights = other, even

        # Free weights would fit the noise of the held-out rows. The merit is about 2/m times their
        # negative log-likelihood, to which this adds a normal prior on each weight's logarithm.
        count, rows = len(best.at), np.count_nonzero(validation.test.any(0))
        stiffness = 2 / (rows * _PRIOR_WIDTH**2)

        def function(at: np.ndarray) -> Point:
            point, moves = self._evaluate(at, weights), np.r_[np.zeros(count), at[count:]]
            value = point.value + stiffness * (moves @ moves) / 2
            return Point(at, value, point.gradient + stiffness * moves)

        # From a lower penalty, the features that just missed the model have a gradient too.
        start = np.r_[best.at, np.zeros(len(weights))]
        start[0] -= _HEAD_START
        self._descend(function, function(start))

    def _descend(self, function: Callable[[np.ndarray], Point], start: Point) -> Point:
        best, settled = descend(function, start, self.tol, self.max_iter)
        self.settled &= settled
        return best

    def _evaluate(self, at: np.ndarray, weights: np.ndarray | None) -> Point:
        """`at` holds the logarithms of the penalties, then those of any factors on `weights`."""
        validation, model = self.validation, self.validation.model
        logs = model._tensor(at).requires_grad_()
        penalties, factors = logs.exp().tensor_split([len(validation.ceilings)])
        scaled = None if weights is None else model._tensor(weights)
        if scaled is not None and len(factors):
            scaled = torch.where(scaled.isinf(), scaled, scaled.nan_to_num(posinf=0.0) * factors)
        losses = validation.losses(penalties, scaled)
        merit = validation.merit(losses.mean())
        (gradient,) = torch.autograd.grad(merit, logs)
        parameters = model._parameters_for(penalties.tolist())
        if scaled is not None and self.per_feature:
            parameters["weights"] = to_array(scaled)
        self.trials.append(Trial(parameters, to_array(losses)))
        self.bar.set_postfix(loss=min(trial.losses.mean() for trial in self.trials), refresh=False)
        self.bar.update()
        value = merit.nan_to_num(math.inf).item()
        return Point(at, value, to_array(gradient.nan_to_num(0.0, 0.0, 0.0)))
