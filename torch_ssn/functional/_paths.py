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
from .._storage import Stored
from ..atoms import Atom
from ._constrained import bpdn
from ._help import documented, documented_like
from ._keywords import CallSettings, Unpack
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


class _BPDNOptions(CallSettings, total=False):
    penalty: Atom | None
    norm: Any
    shape: Any


@dataclass(frozen=True, eq=False)
class Path(Stored, Sequence):
    """A sequence with a `Solution` for each of `values`, as from `lam_path` and `rho_path`.

    Attributes:
        values: The penalties or bounds in the order of solving, (steps, ...).
        solutions: One for each step. Indexing and iterating over the path read these.
    """

    values: Any
    solutions: tuple[Solution, ...]

    def __len__(self) -> int:
        return len(self.solutions)

    def __getitem__(self, index: Any) -> Any:
        return self.solutions[index]

    @property
    def x(self) -> Tensor:
        """The minimisers, stacked along a new first axis: (steps, ..., n)."""
        return torch.stack([solution.x for solution in self.solutions])

    @property
    def objective(self) -> Tensor:
        """The optimal values, (steps, ...)."""
        return torch.stack([solution.objective for solution in self.solutions])

    @property
    def solved(self) -> Tensor:
        """Whether each item was solved at each step, (steps, ...)."""
        return torch.stack([solution.solved for solution in self.solutions])


@documented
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
    """Solve `model(A, b, lam, **options)` for one lam after another, each from the last solution.

    Args:
        lams: The penalties, (steps, ...), best in decreasing order. For the plain, group, logistic,
            Huber, Poisson, quantile, multinomial and multi-task Lasso, they default to a geometric
            sequence that starts at `lambda_max`.
        model: A function such as `lasso`, whose third argument is the penalty.
        count: The number of steps of the default `lams`.
        ratio: The last of the default `lams` over the first, in (0, 1].
        progress: Whether to show a progress bar.
        **options: Any keywords of `model`, such as `weights`, `groups`, `intercept`, `positive`,
            `sample_weight` and the settings of `solve`. A `warm_start` serves the first step.

    Returns:
        A `Path` whose `x` is (steps, ..., n).

    Example:
        >>> A, b = torch.eye(2), torch.tensor([4.0, 1.5])
        >>> path = F.lam_path(A, b, count=3, ratio=0.25, progress=False)
        >>> path.values, path.x.count_nonzero(-1)
        (tensor([4., 2., 1.]), tensor([0, 1, 2]))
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


@documented_like(bpdn)
def rho_path(
    A: Any, b: Any, rhos: Any, *, progress: bool = True, **options: Unpack[_BPDNOptions]
) -> Path:
    """Solve `bpdn(A, b, rho, **options)` for one rho after another, each from the last solution.

    Args:
        rhos: The bounds on the residual, (steps, ...), best in decreasing order.
        progress: Whether to show a progress bar.

    Returns:
        A `Path` of `BPDNSolution` objects, whose `x` is (steps, ..., n).

    Example:
        >>> A, b = torch.eye(2), torch.tensor([3.0, 0.6])
        >>> F.rho_path(A, b, [4.0, 1.0], progress=False).x
        tensor([[0.0000, 0.0000],
                [2.2000, 0.0000]])
    """
    return _follow(bpdn, A, b, rhos, "rhos", progress, dict(options))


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
