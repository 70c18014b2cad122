"""Eliminating an intercept."""

from __future__ import annotations

from ..arrays import Matrix, Stack
from ..jit import kernel
from ..products import set_sum
from .rounds import own


@kernel
def centre(matrix: Stack, row_weights: Matrix, centred: Stack, means: Matrix) -> None:
    """Take the weighted means from the columns. They are NaN if no row has weight."""
    count, m, n = centred.shape
    for item in range(count):
        source = matrix[own(item, len(matrix))]
        weights = row_weights[own(item, len(row_weights))]
        heaviest = 0
        total = 0.0
        for t in range(m):
            weight = weights[own(t, len(weights))]
            total += weight
            if weight > weights[own(heaviest, len(weights))]:
                heaviest = t
        mean = means[item]
        for j in range(n):
            mean[j] = 0.0
        # Measuring from a row that counts makes a constant column exactly zero.
        for t in range(m):
            set_sum(centred[item, t], 1.0, source[t], -1.0, source[heaviest], n)
            set_sum(mean, 1.0, mean, weights[own(t, len(weights))] / total, centred[item, t], n)
        for t in range(m):
            set_sum(centred[item, t], 1.0, centred[item, t], -1.0, mean, n)
        set_sum(mean, 1.0, mean, 1.0, source[heaviest], n)
