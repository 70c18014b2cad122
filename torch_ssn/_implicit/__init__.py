"""Derivatives of a solution, by the implicit function theorem. They stand once, for all problems."""

from .autograd import differentiable

__all__ = ["differentiable"]
