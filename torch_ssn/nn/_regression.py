"""Regression layers, called as `layer(A, b)`. The formulas stand with the functions."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import functional
from .._core import anywhere, warn
from .._problem import Solution
from ..atoms import SortedL1, TopKAbsSum
from ..functional._internal import REGRESSION_OPTIONS
from ._model import ModelLayer
from ._start import untrapped


class _SparseRegression(ModelLayer):
    """A model whose solution is zero, and has no gradient, once its penalty is large enough."""

    _loss: ClassVar[str] = "squared"
    _shared_options = REGRESSION_OPTIONS
    _warned = False
    weights: Any

    def init_lam(self, A: Any, b: Any, fraction: float = 0.1) -> Tensor:
        """Scale the penalties so that they start below `lambda_max`, where they have a gradient.

        If `weights` are learned, they are then lowered until their coefficients leave 0, as far as
        the number of rows allows: the weight of a coefficient that is 0 has no gradient.

        Args:
            A: The features, (..., m, n), as in a call.
            b: The targets, (..., m), as in a call.
            fraction: Of `lambda_max`, for the largest penalty to start at.

        Returns:
            The batch's median `lambda_max`, under the weights as they were.
        """
        if not 0 < fraction < 1:
            raise ValueError(f"fraction must lie between 0 and 1, not {fraction!r}")
        with torch.no_grad():
            model = {"loss": self._loss, "compute_dtype": self.compute_dtype, **self._norm()}
            top = functional.lambda_max(A, b, **model).median()
            if top <= 0:
                raise ValueError("lambda_max is 0 for this A and b, so x is 0 for every lam")
            names = [name for name in self.penalties if name.startswith("lam")]
            largest = max(float(getattr(self, name).max()) for name in names)
            for name in names:
                setattr(self, name, getattr(self, name) * (fraction * float(top) / largest))
            weights = self.penalties["weights"].parameters() if "weights" in self.penalties else ()
            if any(parameter.requires_grad for parameter in weights):
                self.weights = untrapped(self.weights, partial(self._trial, A, b))
        return top

    def _trial(self, A: Any, b: Any, weights: Tensor, start: Solution | None) -> Solution:
        return super()._solve((A, b), {"weights": weights, "on_failure": "ignore"}, start)

    def _norm(self) -> dict[str, Any]:
        """The keywords of `lambda_max` that describe this model."""
        known = ("weights", "groups", "delta", "intercept", "positive", "sample_weight", "shape")
        return {name: value for name, value in self._arguments().items() if name in known}

    def _solve(self, inputs: tuple, named: dict[str, Any], start: Solution | None) -> Solution:
        solution = super()._solve(inputs, named, start)
        learning = torch.is_grad_enabled() and any(p.requires_grad for p in self.parameters())
        if learning and not self._warned and _is_dead(solution):
            self._warned = True
            warn(
                "x is 0 for every item: the penalty is above lambda_max, where its gradient is 0. "
                "Call layer.init_lam(A, b) to start below it."
            )
        return solution


def _is_dead(solution: Solution) -> bool:
    """x is 0 although there is something left to fit."""
    return not anywhere(solution.x) and anywhere(solution.duals[-1])


class Lasso(_SparseRegression):
    """`functional.lasso`. For one learned penalty per feature, give `weights`."""

    _function = functional.lasso

    def __init__(self, lam: Any = 1.0, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


class ElasticNet(_SparseRegression):
    """`functional.elastic_net`."""

    _function = functional.elastic_net

    def __init__(
        self, lam1: Any = 1.0, lam2: Any = 1.0, *, weights: Any = None, **options: Any
    ) -> None:
        super().__init__({"lam1": lam1, "lam2": lam2, "weights": weights}, **options)


class GroupLasso(_SparseRegression):
    """`functional.group_lasso`."""

    _function = functional.group_lasso

    def __init__(self, lam: Any, groups: Any, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, groups=groups, **options)


class SparseGroupLasso(_SparseRegression):
    """`functional.sparse_group_lasso`."""

    _function = functional.sparse_group_lasso

    def __init__(
        self, lam_group: Any, lam_l1: Any, groups: Any, *, weights: Any = None, **options: Any
    ) -> None:
        penalties = {"lam_group": lam_group, "lam_l1": lam_l1, "weights": weights}
        super().__init__(penalties, groups=groups, **options)


class FusedLasso(_SparseRegression):
    """`functional.fused_lasso`."""

    _function = functional.fused_lasso

    def __init__(self, lam1: Any = 1.0, lam2: Any = 1.0, **options: Any) -> None:
        super().__init__({"lam1": lam1, "lam2": lam2}, **options)


class Slope(_SparseRegression):
    """`functional.slope`. The weights must stay in order, so `learn` does not cover them."""

    _function = functional.slope

    def __init__(self, lam: Any, weights: Any, **options: Any) -> None:
        super().__init__({"lam": lam}, weights=weights, **options)

    def _norm(self) -> dict[str, Any]:
        keywords = super()._norm()
        return {"penalty": SortedL1(1.0, keywords.pop("weights")), **keywords}


class TopKLasso(_SparseRegression):
    """`functional.topk_lasso`."""

    _function = functional.topk_lasso

    def __init__(self, lam: Any, k: int, **options: Any) -> None:
        super().__init__({"lam": lam}, k=k, **options)

    def _norm(self) -> dict[str, Any]:
        return {"penalty": TopKAbsSum(self._arguments()["k"]), **super()._norm()}


class SqrtLasso(_SparseRegression):
    """`functional.sqrt_lasso`."""

    _function = functional.sqrt_lasso
    _loss = "sqrt"

    def __init__(
        self, lam: Any = 1.0, *, lam_group: Any = None, weights: Any = None, **options: Any
    ) -> None:
        super().__init__({"lam": lam, "lam_group": lam_group, "weights": weights}, **options)


class LogisticLasso(_SparseRegression):
    """`functional.logistic_lasso`."""

    _function = functional.logistic_lasso
    _loss = "logistic"

    def __init__(self, lam: Any = 1.0, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


class HuberLasso(_SparseRegression):
    """`functional.huber_lasso`."""

    _function = functional.huber_lasso
    _loss = "huber"

    def __init__(
        self, lam: Any = 1.0, delta: Any = 1.0, *, weights: Any = None, **options: Any
    ) -> None:
        super().__init__({"lam": lam, "delta": delta, "weights": weights}, **options)


class BasisPursuit(ModelLayer):
    """`functional.basis_pursuit`."""

    _function = functional.basis_pursuit

    def __init__(self, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"weights": weights}, **options)


class BPDN(ModelLayer):
    """`functional.bpdn`."""

    _function = functional.bpdn

    def __init__(self, rho: Any, **options: Any) -> None:
        super().__init__({"rho": rho}, **options)


class L1BallRegression(ModelLayer):
    """`functional.l1_ball_regression`."""

    _function = functional.l1_ball_regression

    def __init__(self, radius: Any, **options: Any) -> None:
        super().__init__({"radius": radius}, **options)
