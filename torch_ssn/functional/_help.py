"""Completes the docstrings and signatures of the models, so that `help` hides no keyword.

A docstring's `Args:` holds what is particular to its model. The other parameters get their entries
from `_SHARED`, and the keys of an `Unpack[...]` join the signature. No call passes through here.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from inspect import Parameter
from typing import Any, TypeVar

from .._solver import SETTING_NAMES

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = {
    "A": "The features, (..., m, n), dense or sparse.",
    "b": "The targets, (..., m).",
    "lam": "The penalty, (...). All its axes are batch axes.",
    "weights": """w, one for each feature, (..., n); 1 by default. A weight of 0 frees its
        coefficient, and inf pins it to 0.""",
    "groups": "An integer label for each feature, (n,), in any order. The batch shares them.",
    "shape": """Of one x, for an A that is an operator. What is given per feature is then shaped
        like x, and what is given per row like the result of A.""",
    "intercept": """Whether to add an unpenalised constant to the predictions. It is returned as
        the solution's `intercept`.""",
    "positive": "Whether to require x ≥ 0.",
    "sample_weight": "The weight of each row's loss, (..., m). A weight of 0 drops the row.",
    "constraints": "`Constraint` objects on x. Their multipliers come first in `duals`.",
    "warm_start": "An earlier `Solution` to start from. One of another size is ignored.",
    "**settings": """Those of `solve`:

        - `tol`: the bound on the relative residual; 1e-6, or 1e-4 in float32 arithmetic.
        - `max_iter`: the most Newton steps; 1000.
        - `time_limit`: seconds for the whole batch; none by default.
        - `verbose`: whether to print the trace; False.
        - `method`: "auto", or else "alpdsn" or "alm" for that method alone.
        - `on_failure`: "warn", or else "raise" or "ignore", if an item is not solved.
        - `smoothing`: the weight of log barriers in place of inequalities and cones; 0.
        - `linear_solver`: "auto", or else "dense", "sparse" or "cg".
        - `compute_dtype`: of the arithmetic; `torch.float64`, or else `torch.float32`.
        - `mixed_precision`: True or False to force or forbid float32 factors.
        - `backend`: "auto", or else "torch" or "compiled" to forbid or force a kernel.""",
}
_DEFAULTS = {"intercept": False, "positive": False, "constraints": ()}  # the others' is None
_IMPORTS = {
    "torch.": "import torch",
    "ssn.": "import torch_ssn as ssn",
    "F.": "from torch_ssn import functional as F",
}
_ENTRY = re.compile(r"^    ([*\w]+): (.*(?:\n+        .*)*)", re.MULTILINE)
_entries_of: dict[Any, dict[str, str]] = {}


def documented(function: F) -> F:
    """Complete a function in place. It goes above the other decorators."""
    complete(function, function)
    return function


def documented_like(model: Callable[..., Any]) -> Callable[[F], F]:
    """`documented`, for a function that passes its options on to `model`."""

    def decorate(function: F) -> F:
        complete(function, function, model)
        return function

    return decorate


def complete(owner: Any, function: Any, model: Any = None, **own: tuple[Any, str]) -> None:
    """Rewrite the signature of `function`, and the docstring of `owner`, which is it or its class.

    Defaults and entries come from `own`, a pair for each name, or else from `model`.
    """
    defaults, entries = dict(_DEFAULTS), dict(_entries_of.get(model, _SHARED))
    if model is not None:
        defaults |= {name: p.default for name, p in model.__signature__.parameters.items()}
    for name, (default, entry) in own.items():
        defaults[name], entries[name] = default, entry
    function.__signature__ = signature = _unpacked(function, defaults)
    if owner.__doc__ is None:  # under python -OO
        return
    head, written, tail = _sections(owner.__doc__)
    _entries_of[owner] = entries = entries | written
    names = ["**" * (p.kind is p.VAR_KEYWORD) + p.name for p in signature.parameters.values()]
    args = "\n".join(f"    {name}: {entries[name]}" for name in names if name != "self")
    imports = "".join(f"    >>> {line}\n" for use, line in _IMPORTS.items() if use in tail)
    tail = tail.replace("Example:\n", "Example:\n" + imports)
    owner.__doc__ = f"{head}\n\nArgs:\n{args}\n\n{tail}\n"


def _unpacked(function: Any, defaults: dict[str, Any]) -> inspect.Signature:
    """With the options as parameters. The settings stay together, as do data without a default."""
    signature = inspect.signature(function := inspect.unwrap(function))
    *parameters, rest = signature.parameters.values()
    if not rest.annotation.startswith("Unpack["):
        return signature
    keys = function.__globals__[rest.annotation[7:-1]].__annotations__
    for name in sorted(keys, key=lambda name: name in ("learn", "warm_start")):
        if name not in SETTING_NAMES and (default := defaults.get(name)) is not Parameter.empty:
            kind = keys[name].__forward_arg__
            parameters.append(
                Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=kind)
            )
    settings = Parameter("settings", Parameter.VAR_KEYWORD, annotation="Any")
    return signature.replace(parameters=[*parameters, settings])


def _sections(docstring: str) -> tuple[str, dict[str, str], str]:
    """The text before `Args:`, its entries, and the sections after it."""
    head, *sections = re.split(r"\n\n(?=[A-Z]\w+:\n)", inspect.cleandoc(docstring))
    args = sections.pop(0) if sections and sections[0].startswith("Args:") else ""
    return head, dict(_ENTRY.findall(args)), "\n\n".join(sections)
