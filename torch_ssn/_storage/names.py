"""The names in a pickle, none of which tells which private file holds a class."""

from __future__ import annotations

import copyreg
import importlib
import sys
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

from .former import FORMER_MODULES

DEFINED_IN: dict[Any, str] = {}
"""The module that has the source of each public class and function."""

_PARTS: dict[str, dict[str, type]] = {}  # by package, then by stored name


def publish(package: str, **parts: type) -> None:
    """Have pickles refer to `package` for what it defines. Call it at the end of its `__init__`.

    The names in `__all__` become the package's own. `parts` are the private classes that occur
    inside its objects. Their keywords are written to pickles, so those can never change.
    """
    module = sys.modules[package]
    public = {name: getattr(module, name) for name in module.__all__}
    for member in public.values():
        if isinstance(member, type | FunctionType) and member not in DEFINED_IN:
            DEFINED_IN[member] = member.__module__
            member.__module__ = package
    _PARTS[package] = parts
    for name, kind in parts.items():
        copyreg.pickle(kind, partial(_reduce_part, package, name))
    for path in FORMER_MODULES.get(package, ()):
        _answer_at(path, public | parts)


def unpickle(package: str, name: str, *arguments: Any) -> Any:
    """Make a part of a stored object that has no public class. Pickles call this; you need not.

    Args:
        package: The public package that the part belongs to.
        name: What pickles call its class.
        *arguments: Those of the class's `__new__`.

    Returns:
        The part, whose state `pickle` then restores.
    """
    importlib.import_module(package)
    kind: Any = _PARTS.get(package, {}).get(name)
    if kind is None:
        raise RuntimeError(
            f"this pickle holds a {name} of {package}, from a later release; upgrade torch_ssn"
        )
    return kind.__new__(kind, *arguments)


def _reduce_part(package: str, name: str, part: Any) -> tuple:
    """Python's own reduction, with `unpickle` in place of `copyreg.__newobj__` and the class."""
    _, (_, *arguments), *state = part.__reduce_ex__(2)
    return unpickle, (package, name, *arguments), *state


def _answer_at(path: str, members: dict[str, Any]) -> None:
    """Let `pickle` find `members` in the module `path`, whether or not there still is one."""
    try:
        module = importlib.import_module(path)
    except ModuleNotFoundError as error:
        if not f"{path}.".startswith(f"{error.name}."):
            raise
        module = sys.modules[path] = ModuleType(path, "A name that earlier pickles use.")

    def find(name: str) -> Any:
        if name not in members:
            raise AttributeError(f"module {path!r} has no attribute {name!r}")
        return members[name]

    vars(module)["__getattr__"] = find
