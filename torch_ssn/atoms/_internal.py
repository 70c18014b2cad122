"""What the rest of the library uses of this package, beyond its public names."""

from ._barriers.base import Aim, Barrier, Move
from ._barriers.proxes import without_huge
from ._calculus import (
    BlockSum,
    Clipped,
    OnOrthant,
    Shifted,
    Zero,
    anchor,
    approximate,
    barrier_of,
    can_sieve,
    clearance,
    has_one_step,
    leaves_of,
    parts_of,
    with_walls,
)
from ._cone_product import ConeProduct
from ._decompositions import leading_eigenvectors, saturated, singular_values
from ._discs import Discs
from ._elastic import Elastic
from ._gauge import as_autograd_node, dual_norm
from ._kinked import Slopes
from ._l1 import soft_threshold, weigh
from ._log_sum_exp import CrossEntropy
from ._poisson import Poisson
from ._recession import domain_of, recession_function
from ._smoothing import Smoothable, smoothed
from ._traced import traced

__all__ = [
    "Aim",
    "Barrier",
    "BlockSum",
    "Clipped",
    "ConeProduct",
    "CrossEntropy",
    "Discs",
    "Elastic",
    "Move",
    "OnOrthant",
    "Poisson",
    "Shifted",
    "Slopes",
    "Smoothable",
    "Zero",
    "anchor",
    "approximate",
    "as_autograd_node",
    "barrier_of",
    "can_sieve",
    "clearance",
    "domain_of",
    "dual_norm",
    "has_one_step",
    "leading_eigenvectors",
    "leaves_of",
    "parts_of",
    "recession_function",
    "saturated",
    "singular_values",
    "smoothed",
    "soft_threshold",
    "traced",
    "weigh",
    "with_walls",
    "without_huge",
]
