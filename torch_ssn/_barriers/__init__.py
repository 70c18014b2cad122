"""Smoothed proxes: each kink max(t, 0) becomes (t + √(t² + 4·step·μ))/2, a log barrier's prox."""

from .base import Barrier
from .catalogue import barrier_of, joined
from .smoothing import smoothed, smoothing_of

__all__ = ["Barrier", "barrier_of", "joined", "smoothed", "smoothing_of"]
