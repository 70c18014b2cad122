"""What the rest of the library uses of this package, beyond its public names."""

from ._design import REGRESSION_OPTIONS
from ._help import complete
from ._keywords import FitOptions, SolverSettings, Unpack

__all__ = ["REGRESSION_OPTIONS", "FitOptions", "SolverSettings", "Unpack", "complete"]
