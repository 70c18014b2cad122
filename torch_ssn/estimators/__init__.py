"""Estimators with scikit-learn's interface. They need the extra `sklearn`."""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401  (old versions lack it)
except ImportError as error:
    raise ImportError(
        "torch_ssn.estimators needs scikit-learn 1.7 or later, which the extra `sklearn` "
        'installs: pip install "torch_ssn[sklearn]"'
    ) from error

from .._storage import publish as _publish
from ._graphical import GraphicalLasso
from ._lasso import ElasticNet, Lasso, MultiTaskLasso
from ._logistic import SparseLogisticRegression
from ._search import GradientSearchCV
from ._sparse_pca import SparsePCA
from ._structured import FusedLasso, GroupLasso, Slope, SqrtLasso

__all__ = [
    "ElasticNet",
    "FusedLasso",
    "GradientSearchCV",
    "GraphicalLasso",
    "GroupLasso",
    "Lasso",
    "MultiTaskLasso",
    "Slope",
    "SparseLogisticRegression",
    "SparsePCA",
    "SqrtLasso",
]

_publish(__name__)
