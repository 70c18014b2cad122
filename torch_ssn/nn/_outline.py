"""The shapes of a call's results, which a compiler needs before there are any values.

No model states them. They are read off trial calls that take no step, on constant tensors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._calls import Plan

_FILLS = (1, 2, 0.5)  # every model takes one of these for its data


class Form(NamedTuple):
    """A tensor without its values. A size (k, axis) is that of the call's tensor k."""

    shape: tuple[Any, ...]
    dtype: str
    device: str
    requires_grad: bool

    @staticmethod
    def of(tensor: Tensor) -> Form:
        dtype = str(tensor.dtype).removeprefix("torch.")
        return Form(tuple(tensor.shape), dtype, str(tensor.device), tensor.requires_grad)

    def sizes(self, given: Sequence[Tensor]) -> tuple[Any, ...]:
        return tuple(given[n[0]].shape[n[1]] if isinstance(n, tuple) else n for n in self.shape)

    def full(self, value: float, given: Sequence[Tensor] = ()) -> Tensor:
        dtype = getattr(torch, self.dtype)
        return torch.full(self.sizes(given), value, dtype=dtype, device=self.device)


class Outline(NamedTuple):
    plan: Plan
    forms: tuple[Form, ...]


Trial = Callable[[tuple[Form, ...], float], Outline]
"""Makes the call on tensors of these forms, full of that value."""


class NoOutline(Exception):
    """The call cannot be part of a graph."""


def outline_of(trial: Trial, given: Sequence[Form]) -> Outline:
    """For tensors whose sizes may be symbols. One that the results do not just copy gets fixed."""
    symbols: dict[int, list[tuple[int, int]]] = {}  # their places, by their present size
    for k, form in enumerate(given):
        for axis, size in enumerate(form.shape):
            if not isinstance(size, int):
                symbols.setdefault(_present(size), []).append((k, axis))
    outline, fill = _agreed(trial, _concrete(given, []))
    shapes = [list(form.shape) for form in outline.forms]
    for size, places in symbols.items():
        first, *others = sizes = [given[k].shape[axis] for k, axis in places]
        copies = _copies(trial, _concrete(given, places), fill, outline, size)
        # Comparing a symbol makes the compiler guard on the answer.
        if copies is None:
            all(symbol == size for symbol in sizes)
        elif copies and all(symbol == first for symbol in others):
            for k, axis in copies:
                shapes[k][axis] = places[0]
    forms = (form._replace(shape=tuple(shape)) for form, shape in zip(outline.forms, shapes))
    return Outline(outline.plan, tuple(forms))


def _present(size: Any) -> int:
    if not isinstance(size, int) and size.node.hint is None:
        raise NoOutline("the size of an input depends on values")
    return size if isinstance(size, int) else int(size.node.hint)


def _concrete(given: Sequence[Form], grown: list[tuple[int, int]]) -> tuple[Form, ...]:
    """With the present sizes, and one more at the places `grown`."""
    return tuple(
        form._replace(
            shape=tuple(_present(n) + ((k, axis) in grown) for axis, n in enumerate(form.shape))
        )
        for k, form in enumerate(given)
    )


def _agreed(trial: Trial, given: tuple[Form, ...]) -> tuple[Outline, float]:
    """The one outline of all the fills that the model takes, and one of those."""
    found, errors = {}, []
    for fill in _FILLS:
        try:
            found[trial(given, fill)] = fill
        except Exception as error:  # if the call is at fault, it raises this when it runs
            errors.append(error)
    if len(found) != 1:
        raise NoOutline("the shape of its result depends on values" if found else errors[0])
    return found.popitem()


def _copies(
    trial: Trial, grown: tuple[Form, ...], fill: float, before: Outline, size: int
) -> list[tuple[int, int]] | None:
    """The results' axes that grow from `size` as the inputs did; None if anything else changes."""
    try:
        after = trial(grown, fill)
    except Exception:  # other sizes must match this one
        return None
    if after.plan != before.plan:
        return None
    changes = {
        (k, axis): pair
        for k, (old, new) in enumerate(zip(before.forms, after.forms))
        for axis, pair in enumerate(zip(old.shape, new.shape))
        if pair[0] != pair[1]
    }
    return list(changes) if set(changes.values()) <= {(size, size + 1)} else None
