"""Eliminating an intercept."""

from __future__ import annotations

from ..arrays import Matrix, Stack
from ..jit import kernel, workspace
from ..products import set_sum
from .rounds import own, read_row


@kernel
def centre(matrix: Stack, row_weights: Matrix, centred: Stack, means: Matrix) -> None:
    """Take the weighted means from the columns. They are NaN if no row has weight."""
    count, m, n = centred.shape
    weights = workspace(1, m)[0]
    for item in range(count):
        source = matrix[own(item, len(matrix))]
        read_row(weights, row_weights, item, m)
        heaviest = 0
        total = 0.0
        for t in range(m):
            total += weights[t]
            heaviest = t if weights[t] > weights[heaviest] else heaviest
        mean = means[item]
        for j in range(n):
            mean[j] = 0.0
        # Measuring from a row that counts makes a constant column exactly zero.
        for t in range(m):
            set_sum(centred[item, t], 1.0, source[t], -1.0, source[heaviest], n)
            set_sum(mean, 1.0, mean, weights[t] / total, centred[item, t], n)
        for t in range(m):
            set_sum(centred[item, t], 1.0, centred[item, t], -1.0, mean, n)
        set_sum(mean, 1.0, mean, 1.0, source[heaviest], n)
