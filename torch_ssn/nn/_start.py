"""Where learned weights start. That of a coefficient which is 0 has no gradient, and stays put."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import collected_warnings
from .._problem import Solution

_STEP = 0.25
_ROUNDS = 20  # of steps, which span columns 1e12 apart in size
_MARGIN = 0.1  # a coefficient that has only just left 0 would return in the first updates
_SHARE = 0.5  # of nonzeros among the targets; a start that fits the noise is worse than a trap


def untrapped(weights: Tensor, solve: Callable[[Tensor, Solution | None], Solution]) -> Tensor:
    """`weights`, lowered until as many as possible have a gradient in `solve(weights, start)`."""
    movable = (weights > 0) & weights.isfinite()
    trapped, solution = _trapped(weights, solve, None)
    best, fewest, trial = weights, int((trapped & movable).sum()), weights
    room = _SHARE * solution.duals[-1].numel()
    for _ in range(_ROUNDS):
        if fewest == 0:
            break
        trial = torch.where(trapped, _STEP * trial, trial)
        trapped, solution = _trapped(trial, solve, solution)
        if solution.x.count_nonzero() > room:
            break
        if (count := int((trapped & movable).sum())) < fewest:
            best, fewest = torch.where(trapped, weights, trial), count
    if best is not weights and solution.x.numel() <= room:
        trapped = _trapped(_MARGIN * best, solve, solution)[0]
        return _MARGIN * best if (trapped & movable).sum() <= fewest else best
    return best


def _trapped(
    weights: Tensor, solve: Callable[[Tensor, Solution | None], Solution], start: Solution | None
) -> tuple[Tensor, Solution]:
    """The objective's slope in a weight is the size of what it penalises, in any model."""
    # These are trials, and only zeros count, so their warnings are dropped.
    with torch.inference_mode(False), torch.enable_grad(), collected_warnings():
        solution = solve(leaf := weights.detach().clone().requires_grad_(), start)
        return torch.autograd.grad(solution.objective.sum(), leaf)[0] == 0, solution
