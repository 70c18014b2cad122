"""The arrays that kernels take. All are contiguous. Inside a kernel, each is a `View`."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

Vector: TypeAlias = "np.ndarray[Any, Any]"  # float64, with one axis
Matrix: TypeAlias = "np.ndarray[Any, Any]"  # float64, with two
Stack: TypeAlias = "np.ndarray[Any, Any]"  # float64, with three
Indices: TypeAlias = "np.ndarray[Any, Any]"  # int64, with one
Table: TypeAlias = "np.ndarray[Any, Any]"  # int64, with two

# The places in `control`, the counters that the threads of one call share. Each has a cache line.
NEXT_ITEM, STOP, STORED, CONTROL_SIZE = 0, 8, 16, 24
