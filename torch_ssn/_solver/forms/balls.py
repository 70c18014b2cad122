"""Problems with a ball that is better handled through another problem."""

from __future__ import annotations

from torch import Tensor

from ...atoms import L1Ball, L2Ball, SquaredL2
from ...atoms._internal import Shifted
from ..model import Model
from .base import Form


class ResidualBall(Form):
    """min p(x) with ‖Kx − target‖ ≤ radius, for a norm p."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert isinstance(model.g, Shifted) and isinstance(model.g.atom, L2Ball)
        self.target: Tensor = model.g.shift
        self.radius: Tensor = model.g.atom.radius

    @staticmethod
    def matches(model: Model) -> bool:
        is_in_ball = isinstance(model.g, Shifted) and type(model.g.atom) is L2Ball
        is_norm = not model.p.indicator and (model.p.homogeneous or model.p.sign_symmetric)
        return is_in_ball and is_norm and model.c is None and model.Q is None

    def penalised(self, weight: Tensor) -> Model:
        """min p(x) + ½ weight ‖Kx − target‖²."""
        fit = SquaredL2().replace(shape=self.model.g.shape, lam=weight)
        return self.model.replace(g=Shifted(fit, self.target))


class L1BallModel(Form):
    """min g(Kx) + ⟨c, x⟩ with ‖x‖₁ ≤ radius."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert isinstance(model.p, L1Ball)
        self.radius: Tensor = model.p.radius

    @staticmethod
    def matches(model: Model) -> bool:
        return type(model.p) is L1Ball and model.Q is None
