"""Smooth fits under a penalty: min p(x) + g(Kx), where g has a gradient."""

from __future__ import annotations

from torch import Tensor

from ..._core import join
from ...atoms import Atom, Kink
from ...atoms._internal import Zero, leaves_of, parts_of, with_walls
from ...jacobians import Jacobian
from ...operators._internal import Columnwise, is_matrix_free
from ..model import Model
from .base import Form, present


def slopes_of(p: Atom, like: Tensor) -> Kink | None:
    """p as a kink at 0, which an orthant and a free variable are too."""
    if not p.indicator:
        return p.as_kink()
    flat = Kink(*[like.new_zeros(1, 1)] * 2)
    box = p.as_box()
    return flat if isinstance(p, Zero) else box and with_walls(flat, *box)


class SmoothFit(Form):
    @staticmethod
    def matches(model: Model) -> bool:
        return model.g.quadratic or model.g.curvature() is not None

    def curvature(self) -> Tensor:
        """A diagonal bound on ∇²g, (B or 1, m or 1). For least squares, the rows' weights."""
        return present(self.model.g.curvature())

    def offers_hessian(self, like: Tensor) -> bool:
        return self.model.g.hessian(self.model.zeros(like).z) is not None

    def is_nearly_quadratic(self) -> bool:
        return all(f.quadratic or f._is_nearly_quadratic for f in leaves_of(self.model.g))

    def hessian(self, z: Tensor) -> Jacobian:
        """∇²g(z), if it `offers_hessian`."""
        return present(self.model.g.hessian(z))

    def kinks(self, like: Tensor) -> Kink | None:
        """The slopes of all of p's blocks, if each has them. It reads the values of bounds."""
        parts, sizes = parts_of(self.model.p)
        kinks = [kink for part in parts if (kink := slopes_of(part, like)) is not None]
        if len(kinks) < len(parts):
            return None
        filled = ([like[:1] if v is None else v for v in own] for own in zip(*kinks))
        left, right, ridge = (join(own, sizes) for own in filled)
        return Kink(left, right, None if all(kink.ridge is None for kink in kinks) else ridge)


class MatrixFreeFit(SmoothFit):
    """K cannot list its entries, so a Newton system would cost a product for each column."""

    @staticmethod
    def matches(model: Model) -> bool:
        if model.linear_solver not in ("auto", "cg") or model.smoothing:
            return False
        if model.Q is not None or model.c is not None or not is_matrix_free(model.K):
            return False
        return SmoothFit.matches(model) and not any(leaf.costly for leaf in leaves_of(model.p))


class MultiResponseFit(SmoothFit):
    """Least squares in AX, for a dense `matrix` A and an X of `responses` columns."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        product = present(Columnwise.within(model.K))
        self.matrix = product.op
        self.responses = product.count

    @staticmethod
    def matches(model: Model) -> bool:
        product = Columnwise.within(model.K) if model.g.quadratic else None
        return product is not None and product.places is None and product.op.is_dense

    def has_row_weights(self) -> bool:
        """Whether the responses share their weights, and so one Gram matrix."""
        weights = self.curvature()
        return (
            weights.shape[-1] == 1 or not weights.unflatten(-1, (-1, self.responses)).diff().any()
        )
