"""The solver: `structure` classifies, `plan` chooses stages, `loop` runs them, `verify` judges."""

from .equation import NewtonSystem, ProxJacobians, Steps, Vector, apply_Q
from .forms import (
    ActiveSetFactor,
    Dual,
    PenalisedFantope,
    QuadraticProgram,
    SmoothFit,
    Submatrix,
    present,
    slopes_of,
    used_submatrix,
)
from .loop import minimize
from .model import Iterate, Model, Task, row_operators
from .outcome import Outcome
from .resources import chunks, matrix_free_patience, mixing_for
from .scaling import Metric, metric_at_solution
from .settings import SETTING_NAMES, Settings, check_keywords, precision
from .thresholds import SUBMATRIX_SHARE
from .trace import TRACE_HEADER, StageRecord

__all__ = [
    "ActiveSetFactor",
    "Dual",
    "Iterate",
    "Metric",
    "Model",
    "NewtonSystem",
    "Outcome",
    "PenalisedFantope",
    "ProxJacobians",
    "QuadraticProgram",
    "SETTING_NAMES",
    "SUBMATRIX_SHARE",
    "Settings",
    "SmoothFit",
    "StageRecord",
    "Steps",
    "Submatrix",
    "TRACE_HEADER",
    "Task",
    "Vector",
    "apply_Q",
    "check_keywords",
    "chunks",
    "matrix_free_patience",
    "metric_at_solution",
    "minimize",
    "mixing_for",
    "precision",
    "present",
    "row_operators",
    "slopes_of",
    "used_submatrix",
]
