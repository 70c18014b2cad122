"""The classes of problems that the plan tells apart, each with a typed view of its data."""

from .active_set_factor import ActiveSetFactor
from .balls import L1BallModel, ResidualBall
from .base import Composite, Form, present
from .fantope import PenalisedFantope, Submatrix, leading_rows, used_rows, used_submatrix
from .fits import MatrixFreeFit, MultiResponseFit, SmoothFit, slopes_of
from .kept_factor import KeptFactor
from .kernel_factor import KernelFactor
from .least_squares import DenseLeastSquares
from .quadratic_program import DefiniteQP, Dual, QuadraticProgram
from .reduced import Reduced
from .reduction import reduced_form, residual_of_start
from .splittable import GraphFit, ImageModel, MatrixModel

FORMS: tuple[type[Form], ...] = (
    Composite,
    SmoothFit,
    MatrixFreeFit,
    MultiResponseFit,
    DenseLeastSquares,
    QuadraticProgram,
    DefiniteQP,
    ResidualBall,
    L1BallModel,
    PenalisedFantope,
    ImageModel,
    MatrixModel,
    GraphFit,
)

__all__ = [
    "ActiveSetFactor",
    "Composite",
    "DefiniteQP",
    "DenseLeastSquares",
    "Dual",
    "FORMS",
    "Form",
    "GraphFit",
    "ImageModel",
    "KeptFactor",
    "KernelFactor",
    "L1BallModel",
    "MatrixFreeFit",
    "MatrixModel",
    "MultiResponseFit",
    "PenalisedFantope",
    "QuadraticProgram",
    "Reduced",
    "ResidualBall",
    "SmoothFit",
    "Submatrix",
    "leading_rows",
    "present",
    "reduced_form",
    "residual_of_start",
    "slopes_of",
    "used_rows",
    "used_submatrix",
]
