"""The private modules that pickles named before they used public names alone.

Each stands under the public package that has its classes and functions. This is a record of those
pickles, not of today's files: it does not change when a file moves, and it never grows.
"""

from __future__ import annotations


def _within(package: str, modules: str) -> list[str]:
    return [f"{package}.{module}" for module in modules.split()]


FORMER_MODULES = {
    "torch_ssn": _within(
        "torch_ssn",
        """_core.status _problem _problem.problem _problem.solution _problem.solve _solution _solve
        _solver.job""",
    ),
    "torch_ssn.atoms": _within("torch_ssn", "_core.inputs _inputs")
    + _within(
        "torch_ssn.atoms",
        """_base _box _entropy _exp_cone _exponential _fused _group _huber _kinked _l1 _l2 _linf
        _log_sum_exp _logarithm _mixed _monotone _partition _power_cone _second_order _semidefinite
        _simplex _singular _sorted _squared _top_k""",
    ),
    "torch_ssn.estimators": _within(
        "torch_ssn.estimators", "_graphical _lasso _logistic _search _sparse_pca _structured"
    ),
    "torch_ssn.functional": _within(
        "torch_ssn.functional",
        """_clustering _constrained _convolutional _graphical _imaging _lambda_max _likelihoods
        _low_rank _multi_task _paths _programs _quantile _regression _sparse_pca""",
    ),
    "torch_ssn.interop.cvxpy": _within(
        "torch_ssn.interop.cvxpy",
        "_arguments _canonical _layer _maps _penalties _program _quadratic _solver",
    ),
    "torch_ssn.jacobians": _within(
        "torch_ssn.jacobians",
        "_base _blocks _diagonal _eigenbasis _segments _singular _slices _symmetric",
    ),
    "torch_ssn.nn": _within(
        "torch_ssn.nn",
        "_convolutional _held _layer _losses _matrix _nested _positive _programs _regression",
    ),
    "torch_ssn.operators": _within(
        "torch_ssn.operators",
        """_base _convolution _dense _diagonal _differences _identity _matrix_free _radon _sampling
        _sparse _stack""",
    ),
}
