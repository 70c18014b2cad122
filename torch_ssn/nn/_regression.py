"""Regression layers, called as `layer(A, b)`."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import functional
from .._core import anywhere, warn
from .._problem import Solution
from ..atoms import SortedL1, TopKAbsSum
from ..functional._internal import REGRESSION_OPTIONS, Unpack
from ._help import documented
from ._keywords import (
    BasisPursuitOptions,
    BPDNOptions,
    L1BallOptions,
    LassoOptions,
    LikelihoodOptions,
    RegressionOptions,
    SqrtLassoOptions,
)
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
            tops = functional.lambda_max(A, b, **model)
            if tops.numel() == 0:
                raise ValueError("init_lam needs at least one item, but the batch is empty")
            top = tops.median()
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


@documented
class Lasso(_SparseRegression):
    """`functional.lasso`: min ½‖Ax − b‖² + lam Σ wᵢ|xᵢ|.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalties are
    `lam` and `weights`. For one learned penalty per feature, give `weights`.

    Example:
        >>> layer = ssn.nn.Lasso(1.0, learn=True)
        >>> x = layer(torch.eye(3), torch.tensor([3.0, -2.0, 0.5]))
        >>> x.detach()
        tensor([ 2., -1.,  0.])
        >>> x.abs().sum().backward()
        >>> [parameter.grad for parameter in layer.parameters()]
        [tensor([-2.])]
    """

    _function = functional.lasso

    def __init__(
        self, lam: Any = 1.0, *, weights: Any = None, **options: Unpack[LassoOptions]
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


@documented
class ElasticNet(_SparseRegression):
    """`functional.elastic_net`: min ½‖Ax − b‖² + lam1 Σ wᵢ|xᵢ| + ½ lam2 ‖x‖².

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalties are
    `lam1`, `lam2` and `weights`.

    Example:
        >>> layer = ssn.nn.ElasticNet(1.0, 0.1, learn="lam1")
        >>> layer(torch.randn(20, 4), torch.randn(8, 20)).shape
        torch.Size([8, 4])
    """

    _function = functional.elastic_net

    def __init__(
        self,
        lam1: Any = 1.0,
        lam2: Any = 1.0,
        *,
        weights: Any = None,
        **options: Unpack[RegressionOptions],
    ) -> None:
        super().__init__({"lam1": lam1, "lam2": lam2, "weights": weights}, **options)


@documented
class GroupLasso(_SparseRegression):
    """`functional.group_lasso`: min ½‖Ax − b‖² + lam Σ w_g ‖x_g‖.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalties are
    `lam` and `weights`.

    Example:
        >>> layer = ssn.nn.GroupLasso(1.0, groups=[0, 0, 1, 1], learn=True)
        >>> layer(torch.randn(20, 4), torch.randn(8, 20)).shape
        torch.Size([8, 4])
    """

    _function = functional.group_lasso

    def __init__(
        self, lam: Any, groups: Any, *, weights: Any = None, **options: Unpack[LassoOptions]
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, groups=groups, **options)


@documented
class SparseGroupLasso(_SparseRegression):
    """`functional.sparse_group_lasso`: min ½‖Ax − b‖² + lam_group Σ w_g ‖x_g‖ + lam_l1 ‖x‖₁.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalties are
    `lam_group`, `lam_l1` and `weights`.

    Example:
        >>> layer = ssn.nn.SparseGroupLasso(1.0, 0.5, groups=[0, 0, 1, 1], learn=True)
        >>> layer(torch.randn(20, 4), torch.randn(8, 20)).shape
        torch.Size([8, 4])
    """

    _function = functional.sparse_group_lasso

    def __init__(
        self,
        lam_group: Any,
        lam_l1: Any,
        groups: Any,
        *,
        weights: Any = None,
        **options: Unpack[RegressionOptions],
    ) -> None:
        penalties = {"lam_group": lam_group, "lam_l1": lam_l1, "weights": weights}
        super().__init__(penalties, groups=groups, **options)


@documented
class FusedLasso(_SparseRegression):
    """`functional.fused_lasso`: min ½‖Ax − b‖² + lam1 ‖x‖₁ + lam2 Σ |xᵢ₊₁ − xᵢ|.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalties are
    `lam1` and `lam2`.

    Example:
        >>> layer = ssn.nn.FusedLasso(0.5, 1.0, learn=True)
        >>> layer(torch.randn(20, 4), torch.randn(8, 20)).shape
        torch.Size([8, 4])
    """

    _function = functional.fused_lasso

    def __init__(
        self, lam1: Any = 1.0, lam2: Any = 1.0, **options: Unpack[RegressionOptions]
    ) -> None:
        super().__init__({"lam1": lam1, "lam2": lam2}, **options)


@documented
class Slope(_SparseRegression):
    """`functional.slope`: min ½‖Ax − b‖² + lam Σ wᵢ|x|₍ᵢ₎.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalty is
    `lam`. The weights must stay in order, so `learn` does not cover them.

    Example:
        >>> layer = ssn.nn.Slope(1.0, weights=torch.linspace(2, 1, 4), learn=True)
        >>> layer(torch.randn(20, 4), torch.randn(8, 20)).shape
        torch.Size([8, 4])
    """

    _function = functional.slope

    def __init__(self, lam: Any, weights: Any, **options: Unpack[RegressionOptions]) -> None:
        super().__init__({"lam": lam}, weights=weights, **options)

    def _norm(self) -> dict[str, Any]:
        keywords = super()._norm()
        return {"penalty": SortedL1(1.0, keywords.pop("weights")), **keywords}


@documented
class TopKLasso(_SparseRegression):
    """`functional.topk_lasso`: min ½‖Ax − b‖² + lam · (the sum of the k largest |xᵢ|).

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalty is
    `lam`.

    Example:
        >>> layer = ssn.nn.TopKLasso(1.0, k=2, learn=True)
        >>> layer(torch.randn(20, 4), torch.randn(8, 20)).shape
        torch.Size([8, 4])
    """

    _function = functional.topk_lasso

    def __init__(self, lam: Any, k: int, **options: Unpack[RegressionOptions]) -> None:
        super().__init__({"lam": lam}, k=k, **options)

    def _norm(self) -> dict[str, Any]:
        return {"penalty": TopKAbsSum(self._arguments()["k"]), **super()._norm()}


@documented
class SqrtLasso(_SparseRegression):
    """`functional.sqrt_lasso`: min ‖Ax − b‖ + lam ‖x‖₁ + lam_group Σ w_g ‖x_g‖.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalties are
    `lam`, `lam_group` and `weights`.

    Example:
        >>> layer = ssn.nn.SqrtLasso(0.3, learn=True)
        >>> layer(torch.randn(20, 4), torch.randn(8, 20)).shape
        torch.Size([8, 4])
    """

    _function = functional.sqrt_lasso
    _loss = "sqrt"

    def __init__(
        self,
        lam: Any = 1.0,
        *,
        lam_group: Any = None,
        weights: Any = None,
        **options: Unpack[SqrtLassoOptions],
    ) -> None:
        super().__init__({"lam": lam, "lam_group": lam_group, "weights": weights}, **options)


@documented
class LogisticLasso(_SparseRegression):
    """`functional.logistic_lasso`: min Σ log(1 + exp(−yᵢ(Ax)ᵢ)) + lam Σ wᵢ|xᵢ|.

    `layer(A, y)` takes A, (..., m, n), and the labels y, (..., m), and returns x, (..., n). Its
    penalties are `lam` and `weights`.

    Example:
        >>> layer = ssn.nn.LogisticLasso(0.5, learn=True)
        >>> layer(torch.randn(20, 4), torch.randint(2, (8, 20))).shape
        torch.Size([8, 4])
    """

    _function = functional.logistic_lasso
    _loss = "logistic"

    def __init__(
        self, lam: Any = 1.0, *, weights: Any = None, **options: Unpack[LikelihoodOptions]
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


@documented
class HuberLasso(_SparseRegression):
    """`functional.huber_lasso`: min Σ h((Ax − b)ᵢ) + lam Σ wᵢ|xᵢ|, where h is Huber's loss.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalties are
    `lam`, `delta` and `weights`.

    Example:
        >>> layer = ssn.nn.HuberLasso(1.0, delta=0.5, learn=True)
        >>> layer(torch.randn(20, 4), torch.randn(8, 20)).shape
        torch.Size([8, 4])
    """

    _function = functional.huber_lasso
    _loss = "huber"

    def __init__(
        self,
        lam: Any = 1.0,
        delta: Any = 1.0,
        *,
        weights: Any = None,
        **options: Unpack[RegressionOptions],
    ) -> None:
        super().__init__({"lam": lam, "delta": delta, "weights": weights}, **options)


@documented
class BasisPursuit(ModelLayer):
    """`functional.basis_pursuit`: min Σ wᵢ|xᵢ| with Ax = b.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalty is
    `weights`.

    Example:
        >>> layer = ssn.nn.BasisPursuit(weights=torch.ones(10), learn=True)
        >>> layer(torch.randn(4, 10), torch.randn(8, 4)).shape
        torch.Size([8, 10])
    """

    _function = functional.basis_pursuit

    def __init__(self, *, weights: Any = None, **options: Unpack[BasisPursuitOptions]) -> None:
        super().__init__({"weights": weights}, **options)


@documented
class BPDN(ModelLayer):
    """`functional.bpdn`: min penalty(x) with ‖Ax − b‖ ≤ rho.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalty is
    `rho`.

    Example:
        >>> layer = ssn.nn.BPDN(0.5, learn=True)
        >>> layer(torch.randn(4, 10), torch.randn(8, 4)).shape
        torch.Size([8, 10])
    """

    _function = functional.bpdn

    def __init__(self, rho: Any, **options: Unpack[BPDNOptions]) -> None:
        super().__init__({"rho": rho}, **options)


@documented
class L1BallRegression(ModelLayer):
    """`functional.l1_ball_regression`: min ‖Ax − b‖ with ‖x‖₁ ≤ radius.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalty is
    `radius`.

    Example:
        >>> layer = ssn.nn.L1BallRegression(0.5, learn=True)
        >>> layer(torch.randn(20, 4), torch.randn(8, 20)).shape
        torch.Size([8, 4])
    """

    _function = functional.l1_ball_regression

    def __init__(self, radius: Any, **options: Unpack[L1BallOptions]) -> None:
        super().__init__({"radius": radius}, **options)
