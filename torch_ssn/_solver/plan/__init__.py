"""Which stages a problem takes, in what order, and for how long. Every such threshold is here.

The choice looks at structure and sizes only. An item leaves the plan once it has a verdict, and a
stage that has no items left is skipped. docs/method.md has the plan as a table.
"""

from .resources import allowance_to_settle, chunks, mixing_for, unpacked, worth_keeping
from .route import plan
from .structure import matrix_free_patience
from .thresholds import (
    FIRST_FORECAST,
    FORECAST_GROWTH,
    FORECAST_HEAD_START,
    FORECAST_HORIZON,
    FORECAST_NEAR,
    FURTHER,
    SUBMATRIX_SHARE,
)

__all__ = [
    "FIRST_FORECAST",
    "FORECAST_GROWTH",
    "FORECAST_HEAD_START",
    "FORECAST_HORIZON",
    "FORECAST_NEAR",
    "FURTHER",
    "SUBMATRIX_SHARE",
    "allowance_to_settle",
    "chunks",
    "matrix_free_patience",
    "mixing_for",
    "plan",
    "unpacked",
    "worth_keeping",
]
