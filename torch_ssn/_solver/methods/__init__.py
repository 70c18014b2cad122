"""One algorithm a file. None knows another."""

from .active_set import ActiveSet
from .admm import ADMM
from .base import Method
from .damped_newton import DampedNewton
from .dense_kernel import DenseKernel
from .douglas_rachford import DouglasRachford
from .fista import FISTA
from .gram import Gram
from .interior_point import InteriorPoint
from .newton import Newton
from .proximal_newton import ProximalNewton
from .support import Support

__all__ = [
    "ADMM",
    "ActiveSet",
    "DampedNewton",
    "DenseKernel",
    "DouglasRachford",
    "FISTA",
    "Gram",
    "InteriorPoint",
    "Method",
    "Newton",
    "ProximalNewton",
    "Support",
]
