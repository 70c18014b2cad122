"""The solver: `structure` classifies, `plan` chooses stages, `loop` runs them, `verify` judges."""

from .equation import NewtonSystem, ProxJacobians, Steps, Vector, apply_Q
from .forms import (
    ActiveSetFactor,
    Dual,
    KeptFactor,
    PenalisedFantope,
    QuadraticProgram,
    SmoothFit,
    Submatrix,
    present,
    slopes_of,
    used_submatrix,
)
from .kernels import KernelSizes, backend_for, crew, gram_for, most_rounds, precompile, shares_gram
from .loop import minimize
from .methods import DenseKernel
from .model import Iterate, Model, Task, row_blocks
from .outcome import Outcome
from .resources import chunks, matrix_free_patience, mixing_for
from .scaling import Metric, metric_at_solution, units_of
from .settings import SETTING_NAMES, Settings, check_keywords, default_backend, precision
from .thresholds import SUBMATRIX_SHARE
from .trace import TRACE_HEADER, StageRecord

__all__ = [
    "ActiveSetFactor",
    "DenseKernel",
    "Dual",
    "Iterate",
    "KeptFactor",
    "KernelSizes",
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
    "backend_for",
    "check_keywords",
    "chunks",
    "crew",
    "default_backend",
    "gram_for",
    "matrix_free_patience",
    "metric_at_solution",
    "minimize",
    "mixing_for",
    "most_rounds",
    "precision",
    "precompile",
    "present",
    "row_blocks",
    "shares_gram",
    "slopes_of",
    "units_of",
    "used_submatrix",
]
