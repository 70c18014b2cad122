"""What a form is, and the one that every problem has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TypeVar

from torch import Tensor

from ...atoms._internal import Barrier, Zero, barrier_of, leaves_of
from ..model import Model

T = TypeVar("T")


class Form(ABC):
    """A class of problems. An instance is a typed view of the data of a model that `matches`.

    A view computes nothing until it is asked. Its methods may read values, and so serve as guards.
    """

    def __init__(self, model: Model) -> None:
        self.model = model

    @staticmethod
    @abstractmethod
    def matches(model: Model) -> bool:
        """By types and shapes, never by values."""


def present(value: T | None) -> T:
    """A part of a model that its form, or a guard of the plan, vouches for."""
    assert value is not None
    return value


class Composite(Form):
    """min p(x) + g(Kx) + ⟨c, x⟩ + ½⟨x, Qx⟩."""

    @staticmethod
    def matches(model: Model) -> bool:
        return True

    def barrier(self, like: Tensor) -> Barrier | None:
        """Of p and g together, if every atom has one."""
        return barrier_of(self.model.p, self.model.g, like)

    def is_linear_program(self) -> bool:
        """A linear cost over sets, or a dense fit of kinks, as in quantile regression."""
        model = self.model
        if model.Q is not None or model.smoothing:
            return False
        if model.p.indicator and model.g.indicator:
            return True
        leaves = leaves_of(model.p) + leaves_of(model.g)
        kinks = (leaf.as_kink() for leaf in leaves if not isinstance(leaf, Zero))
        return model.K.is_dense and all(kink is not None and kink.ridge is None for kink in kinks)
