"""What the rest of the library uses of this package, beyond its public names."""

from ._design import REGRESSION_OPTIONS

__all__ = ["REGRESSION_OPTIONS"]
