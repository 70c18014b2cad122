"""The solver: `plan` chooses stages, `run` takes them, and `stopping` judges their points."""

from .equation import NewtonSystem, Piece, Steps, Vector, apply_Q
from .job import TRACE_HEADER, Outcome, StageRecord
from .model import Iterate, Model, Task
from .plan import SUBMATRIX_SHARE, chunks, matrix_free_patience, mixing_for
from .reduced import Dual, Face, sides_of, slopes_of
from .run import minimize
from .scaling import Metric, lengthened, metric_for
from .settings import SETTING_NAMES, Settings, check_keywords, precision
from .working_sets import Submatrix, has_submatrices, used_submatrix

__all__ = [
    "Dual",
    "Face",
    "Iterate",
    "Metric",
    "Model",
    "NewtonSystem",
    "Outcome",
    "Piece",
    "SETTING_NAMES",
    "SUBMATRIX_SHARE",
    "Settings",
    "StageRecord",
    "Steps",
    "Submatrix",
    "TRACE_HEADER",
    "Task",
    "Vector",
    "apply_Q",
    "check_keywords",
    "chunks",
    "has_submatrices",
    "lengthened",
    "matrix_free_patience",
    "metric_for",
    "minimize",
    "mixing_for",
    "precision",
    "sides_of",
    "slopes_of",
    "used_submatrix",
]
