"""Warm-started solution paths."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._core import check_fits, eager, integer_input, real_input
from .._problem import Solution
from ._constrained import bpdn
from ._lambda_max import lambda_max
from ._likelihoods import multinomial_lasso, poisson_lasso
from ._multi_task import multi_task_lasso
from ._quantile import quantile_lasso
from ._regression import group_lasso, huber_lasso, lasso, logistic_lasso

# The models that `lambda_max` describes, each with its name for their loss
_LOSSES: dict[Callable[..., Solution], str] = {
    lasso: "squared",
    group_lasso: "squared",
    logistic_lasso: "logistic",
    huber_lasso: "huber",
    poisson_lasso: "poisson",
    quantile_lasso: "quantile",
    multinomial_lasso: "multinomial",
    multi_task_lasso: "multi_task",
}


@dataclass(frozen=True, eq=False)
class Path(Sequence):
    """A `Solution` for each of `values`. The stacked results have the path as their first axis."""

    values: Any
    solutions: tuple[Solution, ...]

    def __len__(self) -> int:
        return len(self.solutions)

    def __getitem__(self, index: Any) -> Any:
        return self.solutions[index]

    @property
    def x(self) -> Tensor:
        return torch.stack([solution.x for solution in self.solutions])

    @property
    def objective(self) -> Tensor:
        return torch.stack([solution.objective for solution in self.solutions])

    @property
    def solved(self) -> Tensor:
        return torch.stack([solution.solved for solution in self.solutions])


def lam_path(
    A: Any,
    b: Any,
    lams: Any = None,
    *,
    model: Callable[..., Solution] = lasso,
    count: int = 30,
    ratio: float = 1e-3,
    progress: bool = True,
    **options: Any,
) -> Path:
    """`model(A, b, lam, **options)` along the first axis of `lams`, best in decreasing order.

    Where `lambda_max` describes the model, `lams` defaults to `count` values from there down to
    `ratio` times it.
    """
    if lams is None:
        if model not in _LOSSES:
            names = ", ".join(known.__name__ for known in _LOSSES)
            raise ValueError(f"lams has a default only for {names}; build one from lambda_max")
        if not 0 < ratio <= 1:
            raise ValueError(f"ratio must lie in (0, 1], not {ratio!r}")
        known = inspect.signature(lambda_max).parameters
        shared = {name: value for name, value in options.items() if name in known}
        top = lambda_max(A, b, **{**shared, "loss": _LOSSES[model]})
        count = integer_input(count, "count", minimum=1)
        check_fits(count * top.nbytes, top.device, lambda: f"a path with count={count}")
        powers = torch.linspace(0, 1, count, dtype=top.dtype, device=top.device)
        lams = (ratio**powers).reshape(-1, *[1] * top.ndim) * top
    return _follow(model, A, b, lams, "lams", progress, options)


def rho_path(A: Any, b: Any, rhos: Any, *, progress: bool = True, **options: Any) -> Path:
    """`bpdn(A, b, rho, **options)` along the first axis of `rhos`, best in decreasing order."""
    return _follow(bpdn, A, b, rhos, "rhos", progress, options)


@eager
def _follow(
    model: Callable[..., Solution],
    A: Any,
    b: Any,
    values: Any,
    name: str,
    progress: bool,
    options: dict[str, Any],
) -> Path:
    values = real_input(values, name, nonnegative=True)
    if values.ndim == 0 or len(values) == 0:
        raise ValueError(f"{name} must be a sequence of at least one value")
    solutions, last = [], options.pop("warm_start", None)
    for value in tqdm(values, desc=name, disable=not progress):
        solutions.append(last := model(A, b, value, warm_start=last, **options))
    return Path(values, tuple(solutions))
