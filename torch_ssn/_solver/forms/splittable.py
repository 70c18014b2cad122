"""Models whose terms have cheap proxes, but whose Newton systems are costly."""

from __future__ import annotations

from torch import Tensor

from ..._core import Shape
from ...atoms._internal import Zero, leaves_of, parts_of
from ...operators import Operator
from ...operators._internal import Grid
from ..model import Model, image_shape
from .base import Form
from .fits import SmoothFit


def _is_no_program(model: Model) -> bool:
    """Neither a quadratic nor a conic one."""
    return model.Q is None and not (model.p.indicator and model.g.indicator)


class ImageModel(Form):
    """Some block of K may resemble a convolution."""

    @staticmethod
    def matches(model: Model) -> bool:
        blocks = model.K.blocks if isinstance(model.K, Grid) else (model.K,)
        has_symbol = any(type(op).symbol is not Operator.symbol for op in blocks)
        return has_symbol and _is_no_program(model)

    def shape(self, like: Tensor) -> Shape:
        """(H, W) if a whole row of blocks does, and () otherwise."""
        return image_shape(self.model, like)


class MatrixModel(Form):
    """K only selects entries, and some prox decomposes a matrix."""

    @staticmethod
    def matches(model: Model) -> bool:
        if not (model.K.is_selection and _is_no_program(model)):
            return False
        return any(leaf.costly for leaf in leaves_of(model.p) + leaves_of(model.g))


class GraphFit(Form):
    """Least squares with nonsmooth penalties on a sparse map of a free x, as over a graph."""

    @staticmethod
    def matches(model: Model) -> bool:
        if not isinstance(model.p, Zero) or model.K.is_dense or model.K.is_selection:
            return False
        parts = parts_of(model.g)[0]
        is_fit = any(f.quadratic for f in parts) and not any(f.indicator for f in parts)
        return is_fit and _is_no_program(model) and not SmoothFit.matches(model)
