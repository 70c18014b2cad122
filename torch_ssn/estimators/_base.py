"""What all the estimators share: the device, the solver's settings and the report of failure."""

from __future__ import annotations

import inspect
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from torch import Tensor

from .. import Solution, Status
from .._storage import Stored

if TYPE_CHECKING:
    from ._validation import Splits, Validation

FLOATS = (np.float64, np.float32)
_TIGHTEST = 1e-12  # scikit-learn's users pass a tol of 0 for "as exact as can be"


class StoredEstimator(Stored, BaseEstimator):
    """A parameter that was added after it was pickled takes its default."""

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        for name, parameter in inspect.signature(type(self).__init__).parameters.items():
            if parameter.default is not parameter.empty:
                self.__dict__.setdefault(name, parameter.default)


class Estimator(StoredEstimator):
    """Takes arrays, solves on `device`, and keeps arrays."""

    alpha: Any
    tol: float
    max_iter: int
    device: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validation(self, X: Any, y: Any, sample_weight: Any, splits: Splits) -> Validation:
        """The held-out loss as a function of the penalties, for `GradientSearchCV`."""
        raise NotImplementedError

    def _parameters_for(self, penalties: list[float]) -> dict[str, Any]:
        """The constructor's arguments that give these penalties."""
        return {"alpha": penalties[0]}

    def _tensor(self, array: Any) -> Any:
        """In the device's widest dtype. Sparse stays sparse, and SciPy's where torch has none."""
        try:
            device = torch.device("cpu" if self.device is None else self.device)
        except (RuntimeError, TypeError) as error:
            raise ValueError(f"device must name a device, not {self.device!r}: {error}") from None
        dtype = np.float32 if device.type == "mps" else np.float64
        if scipy.sparse.issparse(array):
            if device.type not in ("cpu", "cuda"):
                return array.astype(dtype)
            entries = array.tocoo()
            index = torch.as_tensor(np.stack([entries.row, entries.col]), device=device)
            values = self._tensor(entries.data)
            return torch.sparse_coo_tensor(
                index, values, array.shape, check_invariants=False
            ).coalesce()
        return torch.as_tensor(np.require(array, dtype, ["C", "W"]), device=device)

    def _settings(self) -> dict[str, Any]:
        return {"tol": max(self.tol, _TIGHTEST), "max_iter": self.max_iter, "on_failure": "ignore"}

    def _report(self, solution: Solution) -> list[int]:
        """Warns of failure. Returns each item's steps, of which a first-order start makes one."""
        warn_of_failures(type(self).__name__, solution.status.flatten().tolist())
        return solution.iterations.clamp_min(1).flatten().tolist()


def warn_of_failures(who: str, codes: list[int]) -> None:
    for status in map(Status, sorted(set(codes) - {Status.SOLVED})):
        share = f" in {codes.count(status)} of {len(codes)} solves" * (len(codes) > 1)
        message = f"{who} did not converge{share} ({status.name}): {status.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def to_array(tensor: Tensor, dtype: Any = np.float64) -> np.ndarray:
    return tensor.numpy(force=True).astype(dtype, order="C")
