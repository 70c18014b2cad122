"""The module form of a function in `functional`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, cast

import torch

from .._problem import Solution
from .._solver import SETTING_NAMES, Settings, check_keywords
from ._held import Held
from ._layer import CompositeLayer
from ._positive import Positive


class ModelLayer(CompositeLayer):
    """Holds a model's penalties and options; a call supplies the data and may override either.

    `learn` is True for all the penalties that were given, or the names of some. Penalties, options
    and settings read and assign as attributes, such as `layer.lam`.
    """

    _function: ClassVar[Callable[..., Solution]]
    _shared_options: ClassVar[tuple[str, ...]] = ()  # those that the function's signature omits

    def __init__(
        self,
        penalties: dict[str, Any],
        *,
        learn: bool | str | Iterable[str] = False,
        warm_start: bool = False,
        **options: Any,
    ) -> None:
        settings = {name: options.pop(name) for name in SETTING_NAMES if name in options}
        super().__init__(warm_start=warm_start, **settings)
        arguments = inspect.getfullargspec(inspect.unwrap(type(self)._function))
        keywords = (*arguments.kwonlyargs, *self._shared_options)
        check_keywords(options, tuple(dict.fromkeys((*arguments.args, *keywords))))
        given = {name: value for name, value in penalties.items() if value is not None}
        learned = _names(learn, list(given))
        self.penalties = torch.nn.ModuleDict(
            {name: Positive(value, name in learned, name=name) for name, value in given.items()}
        )
        self.held = Held()
        self._penalty_names = tuple(penalties)
        self._option_names = tuple({*keywords, *options} - {"warm_start"})
        for name, value in options.items():
            self.held.hold(name, value)

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_penalty_names", ()):
            return self.penalties[name]() if name in self.penalties else None
        if name in vars(self).get("_option_names", ()):
            return self.held.filled(self.held(copies=False)).get(name)
        if name in SETTING_NAMES:
            return getattr(Settings.of(self.settings), name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_penalty_names", ()):
            if name in self.penalties and not isinstance(value, torch.nn.Parameter):
                cast(Positive, self.penalties[name]).assign(value)
            else:
                self.penalties[name] = Positive(value, learn=False, name=name)
        elif name in vars(self).get("_option_names", ()):
            self.held.hold(name, value)
        elif name in SETTING_NAMES:
            Settings.of({name: value})
            self.settings[name] = value
        else:
            super().__setattr__(name, value)

    def extra_repr(self) -> str:
        options = self.held._options
        plain = (f"{k}={v!r}" for k, v in options.items() if isinstance(v, int | float | str))
        return ", ".join((*plain, super().extra_repr()))

    def _arguments(self) -> dict[str, Any]:
        held = self.held
        penalties = {name: value() for name, value in self.penalties.items()}
        return (held.filled(held()) if held._keys else held._options) | penalties

    def _solve(self, inputs: tuple, named: dict[str, Any], start: Solution | None) -> Solution:
        keywords = {**self._arguments(), **self.settings, "warm_start": start, **named}
        return type(self)._function(*inputs, **keywords)


def _names(learn: bool | str | Iterable[str], available: list[str]) -> list[str]:
    if isinstance(learn, bool):
        if learn and not available:
            raise ValueError("learn is True, but this layer was given no penalty")
        return available if learn else []
    names = [learn] if isinstance(learn, str) else list(learn)
    if not set(names) <= set(available):
        raise ValueError(f"learn names {names}, but the penalties given are {available}")
    return names
