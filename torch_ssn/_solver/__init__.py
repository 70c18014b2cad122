"""The semismooth Newton solver. It sees a `Model` and names no atom."""

from .driver import minimize
from .outcome import Outcome

__all__ = ["Outcome", "minimize"]
