"""One algorithm a file. None knows another."""

from .active_set import ActiveSet
from .admm import ADMM
from .base import Leg, Stage
from .chunked import Chunked
from .damped_newton import DampedNewton
from .douglas_rachford import DouglasRachford
from .gradient import Gradient
from .gram import Gram
from .lift import Lift
from .newton import Newton
from .no_solution import Feasibility, Recession
from .path import Path
from .proximal_newton import ProximalNewton
from .secant import Secant
from .sieve import Sieve
from .submatrix import PrincipalSubmatrix
from .support import Support

__all__ = [
    "ADMM",
    "ActiveSet",
    "DampedNewton",
    "Chunked",
    "DouglasRachford",
    "Feasibility",
    "Gradient",
    "Gram",
    "Leg",
    "Lift",
    "Newton",
    "Path",
    "PrincipalSubmatrix",
    "ProximalNewton",
    "Recession",
    "Secant",
    "Sieve",
    "Stage",
    "Support",
]
