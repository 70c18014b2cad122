"""The private classes inside a pickled `CvxpyLayer`, by the names that pickles know them by."""

from __future__ import annotations

from ._arguments import Declared
from ._canonical import Source
from ._maps import Constant, Matrix, Rows, Vector, _Product, _Selection
from ._penalties import Summand
from ._program import Program
from ._quadratic import DenseQuadratic
from ._void import VoidRows

PARTS: dict[str, type] = {
    "Constant": Constant,
    "Declared": Declared,
    "DenseQuadratic": DenseQuadratic,
    "Matrix": Matrix,
    "Program": Program,
    "Rows": Rows,
    "Source": Source,
    "Summand": Summand,
    "Vector": Vector,
    "VoidRows": VoidRows,
    "_Product": _Product,
    "_Selection": _Selection,
}
