"""The semismooth Newton solver. It sees a `Model` and names no atom."""

from .driver import Task, chunks, minimize
from .equation import NewtonSystem, Steps, Vector, apply_Q, evaluate_at
from .metric import Metric
from .model import Iterate, Model
from .outcome import Outcome
from .settings import SETTING_NAMES, Settings, check_keywords, precision

__all__ = [
    "Iterate",
    "Metric",
    "Model",
    "NewtonSystem",
    "Outcome",
    "SETTING_NAMES",
    "Settings",
    "Steps",
    "Task",
    "Vector",
    "apply_Q",
    "check_keywords",
    "chunks",
    "evaluate_at",
    "minimize",
    "precision",
]
