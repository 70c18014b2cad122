"""Completes the docstring and the signature of a layer from those of its function."""

from __future__ import annotations

from typing import TypeVar

from ..functional._internal import complete

L = TypeVar("L", bound=type)

_LEARN = """True to make a parameter of each penalty that was given, or the names of some. They stay
        positive, and read and assign as attributes."""
_WARM_START = "Whether each call starts from the last one's solution, where that helps."


def documented(layer: L) -> L:
    function = getattr(layer, "_function", None)
    own = {"learn": (False, _LEARN), "warm_start": (False, _WARM_START)}
    complete(layer, vars(layer)["__init__"], function, **own)
    return layer
