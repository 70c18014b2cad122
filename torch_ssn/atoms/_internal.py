"""What the rest of the library uses of this package, beyond its public names."""

from ._asymptotics import horizon, support, without_huge
from ._calculus import (
    BlockSum,
    Clipped,
    OnOrthant,
    Shifted,
    Zero,
    anchor,
    can_sieve,
    has_one_step,
    leaves_of,
    map_leaves,
    parts_of,
)
from ._cone_product import ConeProduct
from ._l1 import soft_threshold, weigh
from ._logarithm import barrier_jacobian, barrier_prox
from ._traced import first_order_only, traced

__all__ = [
    "BlockSum",
    "Clipped",
    "ConeProduct",
    "OnOrthant",
    "Shifted",
    "Zero",
    "anchor",
    "barrier_jacobian",
    "barrier_prox",
    "can_sieve",
    "first_order_only",
    "has_one_step",
    "horizon",
    "leaves_of",
    "map_leaves",
    "parts_of",
    "soft_threshold",
    "support",
    "traced",
    "weigh",
    "without_huge",
]
