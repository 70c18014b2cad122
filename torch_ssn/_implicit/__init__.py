"""Derivatives of a solution, by the implicit function theorem. One rule serves all problems."""

from .autograd import differentiable
from .doubts import warn_of_ambiguity

__all__ = ["differentiable", "warn_of_ambiguity"]
