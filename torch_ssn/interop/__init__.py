"""Front ends with the calls of other libraries: `interop.qpth` and `interop.cvxpy`.

Import the one that you need. Only `interop.cvxpy` needs an extra.
"""
