"""Pickles that outlive a release: stable names, and state with a version."""

from .names import DEFINED_IN, publish, unpickle
from .state import Stored

__all__ = ["DEFINED_IN", "Stored", "publish", "unpickle"]
