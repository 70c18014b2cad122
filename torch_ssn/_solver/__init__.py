"""The semismooth Newton solver. It sees a `Model` and names no atom."""

from .driver import Task, chunks, minimize
from .outcome import Outcome

__all__ = ["Outcome", "Task", "chunks", "minimize"]
