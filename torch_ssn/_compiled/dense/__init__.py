"""The dense active-set kernel: least squares with kinks, and quadratic programs."""
