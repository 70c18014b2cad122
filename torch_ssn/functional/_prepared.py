"""Which argument of a model fills which slot of a prepared call."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._core import uncompiled
from .._problem import Call, Fit, Program, Unfinished, solve_prepared

F = TypeVar("F", bound=Callable[..., Any])
Match = tuple[Call | None, dict[str, Any]]  # with the settings


def prepared(match: Callable[..., Match]) -> Callable[[F], F]:
    """Try the prepared call first. `match` takes the arguments of the model.

    The model's own code runs unless the kernel accepts every item, so it alone raises errors.
    """

    def decorate(model: F) -> F:
        @functools.wraps(model)
        def wrapper(*args: Any, **keywords: Any) -> Any:
            try:
                call, settings = match(*args, **keywords)
            except TypeError:
                call = None
            if call is not None:
                found = solve_prepared(call, settings.pop("warm_start", None), settings)
                if type(found) is Unfinished:  # `isinstance` would make the deferred fields
                    keywords["warm_start"] = found
                elif found is not None:
                    return found
            return model(*args, **keywords)

        return uncompiled(cast(F, wrapper))

    return decorate


def _fit_call(
    A: Any,
    b: Any,
    lam: Any,
    ridge: Any,
    /,
    *,
    weights: Any = None,
    sample_weight: Any = None,
    intercept: Any = False,
    positive: Any = False,
    constraints: Any = (),
    **settings: Any,
) -> Match:
    has_flags = type(intercept) is bool and type(positive) is bool
    if lam is None or not has_flags or not isinstance(constraints, tuple | list) or constraints:
        return None, settings
    slots = A, b, None, sample_weight, ridge, lam, weights
    return Call(Fit, slots, (positive, intercept)), settings


def lasso_call(A: Any, b: Any, lam: Any, *, shape: Any = None, **options: Any) -> Match:
    return _fit_call(A, b, lam, None, **options) if shape is None else (None, options)


def elastic_net_call(A: Any, b: Any, lam1: Any, lam2: Any, **options: Any) -> Match:
    return (None, options) if lam2 is None else _fit_call(A, b, lam1, lam2, **options)


def qp_call(
    Q: Any,
    c: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    bounds: Any = None,
    l1: Any = None,
    **settings: Any,
) -> Match:
    bounds = (None, None) if bounds is None else bounds
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    has_stray_sides = A is None and not (lower is None and upper is None)
    if c is None or l1 is not None or not is_pair or has_stray_sides:
        return None, settings
    rows = () if A is None else (A, lower, upper)
    return Call(Program, (Q, c, *bounds, *rows), ()), settings
