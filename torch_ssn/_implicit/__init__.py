"""Derivatives of a solution, by the implicit function theorem. One rule serves all problems."""

from .autograd import differentiable

__all__ = ["differentiable"]
