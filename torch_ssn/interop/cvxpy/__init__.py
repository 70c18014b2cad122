"""CVXPY problems: as a layer with cvxpylayers' call, and through `problem.solve(solver=SSN())`."""

try:
    import cvxpy as _cvxpy
except ModuleNotFoundError as error:
    if error.name != "cvxpy":
        raise
    raise ModuleNotFoundError(
        'torch_ssn.interop.cvxpy needs CVXPY, and Python 3.11: pip install "torch_ssn[cvxpy]"',
        name="cvxpy",
    ) from None

if tuple(map(int, _cvxpy.__version__.split(".")[:2])) < (1, 9):
    raise ImportError(
        f"torch_ssn.interop.cvxpy needs CVXPY 1.9 or later, not {_cvxpy.__version__}: "
        'on Python 3.11 or later, pip install --upgrade "torch_ssn[cvxpy]"'
    )

from ..._storage import publish as _publish
from ._layer import CvxpyLayer
from ._parts import PARTS as _PARTS
from ._solver import SSN

__all__ = ["SSN", "CvxpyLayer"]

_publish(__name__, **_PARTS)
