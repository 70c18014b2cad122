"""Tuning penalties by gradient, beside scikit-learn's grids."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .. import data
from ..model import Case, Context, Result, Run, Solver, Verdict, Workload
from ..targets import faster, right

_SLACK = 0.03  # on the held-out error, which rests on as few as 19 rows
_RATIOS = [0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95, 0.99, 1.0]


def _case(penalties: int, name: str, context: Context) -> Case:
    from sklearn.linear_model import ElasticNet, ElasticNetCV, LassoCV
    from sklearn.model_selection import GridSearchCV, KFold, train_test_split

    from torch_ssn import estimators

    assert context.data is not None
    X, X_test, y, y_test = train_test_split(*data.regression(context.data, name), random_state=0)
    folds = KFold(5, shuffle=True, random_state=0)
    depth = 1e-5 if X.shape[0] > 2 * X.shape[1] else 1e-3  # a wide fit interpolates before that
    errors: dict[str, float] = {}

    def held_out(model: Any) -> float:
        return float(np.mean(np.square(model.fit(X, y).predict(X_test) - y_test)))

    def ours() -> float:
        model = estimators.Lasso if penalties == 1 else estimators.ElasticNet
        search = estimators.GradientSearchCV(model(device=context.device), folds, progress=False)
        errors["held-out error"], errors["trials"] = held_out(search), search.n_iter_
        return errors["held-out error"]

    def grid_search() -> Any:
        top = abs(X.T @ (y - y.mean())).max() / len(y)
        grid = {"alpha": top * np.geomspace(1, depth, 10), "l1_ratio": _RATIOS}
        return GridSearchCV(ElasticNet(), grid, cv=folds, scoring="neg_mean_squared_error")

    @cache
    def finest() -> float:
        ratios, count = ([1.0], 200) if penalties == 1 else (_RATIOS, 100)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # thousands, from the far ends of its paths
            return held_out(
                ElasticNetCV(l1_ratio=ratios, alphas=count, eps=depth, cv=folds, max_iter=5000)
            )

    def check(error: float) -> Verdict:
        excess = error / finest() - 1
        return Verdict(bool(np.isfinite(error)), excess, flawed=excess > _SLACK)

    def figures(_: Result) -> dict[str, float]:
        return errors | {"the fine grid's": finest()}

    def peer(make: Callable[[], Any]) -> Solver:
        def prepare(_: None) -> Run:
            return lambda: held_out(make())

        return Solver(prepare)

    peers = {"LassoCV": peer(partial(LassoCV, cv=folds))}
    if penalties == 2:
        paths = partial(ElasticNetCV, l1_ratio=_RATIOS, cv=folds)
        peers = {"GridSearchCV": peer(grid_search), "ElasticNetCV": peer(paths)}
    return Case(Solver(lambda _: ours), check, peers, figures=figures)


_SETS = ("housing", "mpg", "bodyfat", "abalone", "pyrim", "triazines", "space_ga")
_SMALL = tuple(f"{name}{degree}" for degree in (1, 2) for name in _SETS)
_CHECK = (
    " Five folds and a refit on three quarters of the rows. Right: the squared error on the last "
    f"quarter is at most {_SLACK:.0%} above a fine grid's; a peer is timed whatever its error."
)
WORKLOADS = [
    Workload(
        "search-lasso",
        "search",
        "GradientSearchCV for the Lasso, beside LassoCV with its defaults." + _CHECK,
        partial(_case, 1),
        [right()],
        (*_SMALL, "farm_ads"),
    ),
    Workload(
        "search-elastic-net",
        "search",
        "GradientSearchCV for the elastic net's two penalties, beside scikit-learn's ElasticNet "
        "under GridSearchCV on 10×10 values, and ElasticNetCV on 10×100." + _CHECK,
        partial(_case, 2),
        [right(), faster(3, "GridSearchCV", mean=True)],
        _SMALL,
    ),
]
