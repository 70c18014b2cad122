"""One algorithm a file. None knows another."""

from .active_set import ActiveSet
from .admm import ADMM
from .base import Leg, Stage
from .douglas_rachford import DouglasRachford
from .feasibility import Feasibility
from .gradient import Gradient
from .newton import Newton
from .path import Path
from .secant import Secant
from .sieve import Sieve
from .submatrix import PrincipalSubmatrix

__all__ = [
    "ADMM",
    "ActiveSet",
    "DouglasRachford",
    "Feasibility",
    "Gradient",
    "Leg",
    "Newton",
    "Path",
    "PrincipalSubmatrix",
    "Secant",
    "Sieve",
    "Stage",
]
