"""Log barriers: their proxes, and the primal-dual state that path following keeps of each."""

from .base import Barrier, ShiftedBarrier
from .cones import SecondOrderBarrier, SemidefiniteBarrier
from .entrywise import (
    BoxBarrier,
    ElasticBarrier,
    EntropyBarrier,
    KinkBarrier,
    QuadraticBarrier,
    joined,
)
from .general import ProxBarrier
from .nonsymmetric import NonsymmetricBarrier, on_triples, principal_axes
from .proxes import (
    barrier_jacobian,
    barrier_prox,
    centre_in_box,
    centre_in_cones,
    centre_in_matrices,
    pair_sums,
    without_huge,
)

__all__ = [
    "Barrier",
    "BoxBarrier",
    "ElasticBarrier",
    "EntropyBarrier",
    "KinkBarrier",
    "NonsymmetricBarrier",
    "ProxBarrier",
    "QuadraticBarrier",
    "SecondOrderBarrier",
    "SemidefiniteBarrier",
    "ShiftedBarrier",
    "barrier_jacobian",
    "barrier_prox",
    "centre_in_box",
    "centre_in_cones",
    "centre_in_matrices",
    "joined",
    "on_triples",
    "pair_sums",
    "principal_axes",
    "without_huge",
]
