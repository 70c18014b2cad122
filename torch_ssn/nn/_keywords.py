"""The keywords behind each layer's `**options`, as editors and type checkers read them.

They are the arguments of the layer's function, the data included, that its constructor omits.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..atoms import Atom
from ..functional._internal import FitOptions, SolverSettings


class _Layer(SolverSettings, total=False):
    warm_start: bool


class _Learnable(_Layer, total=False):
    learn: bool | str | Iterable[str]


class _Fit(FitOptions, _Learnable, total=False):
    A: Any
    sample_weight: Any


class RegressionOptions(_Fit, total=False):
    b: Any


class LassoOptions(RegressionOptions, total=False):
    shape: Any


class SqrtLassoOptions(RegressionOptions, total=False):
    groups: Any


class LikelihoodOptions(_Fit, total=False):
    y: Any


class MultinomialOptions(LikelihoodOptions, total=False):
    classes: int | None


class MultiTaskOptions(_Fit, total=False):
    B: Any


class BasisPursuitOptions(_Learnable, total=False):
    A: Any
    b: Any
    shape: Any


class BPDNOptions(BasisPursuitOptions, total=False):
    penalty: Atom | None
    norm: Any


class L1BallOptions(_Learnable, total=False):
    A: Any
    b: Any
    norm: int


class ConvOptions(_Layer, total=False):
    b: Any


class LPOptions(_Learnable, total=False):
    c: Any
    A: Any
    lower: Any
    upper: Any
    bounds: Any


class QPOptions(LPOptions, total=False):
    Q: Any


class SparsePCAOptions(_Learnable, total=False):
    S: Any
    rank: int


class GraphicalOptions(_Learnable, total=False):
    S: Any
    penalize_diagonal: bool


class MatrixCompletionOptions(_Learnable, total=False):
    M: Any
    mask: Any


class RobustPCAOptions(_Learnable, total=False):
    D: Any


class TensorCompletionOptions(_Learnable, total=False):
    T: Any
    mask: Any
    correction: Any


class ClusteringOptions(_Learnable, total=False):
    points: Any
    edges: Any
    q: float


class TVOptions(_Learnable, total=False):
    b: Any
    op: Any
    bounds: Any
    isotropic: bool
    color: bool
    shape: Any
    kernel: Any
    boundary: str
