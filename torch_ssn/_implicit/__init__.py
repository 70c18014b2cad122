"""Derivatives of a solution, by the implicit function theorem. They stand once, for all problems."""

from .autograd import solve_differentiably

__all__ = ["solve_differentiably"]
