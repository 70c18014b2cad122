"""The module form of a function in `functional`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._settings import Settings
from .._solution import Solution
from ._layer import CompositeLayer
from ._positive import Positive


class ModelLayer(CompositeLayer):
    """Holds a model's penalties and options; a call supplies the data and may override either.

    `learn` is True for all the penalties that were given, or the names of some. Each penalty reads
    and assigns as an attribute, such as `layer.lam`.
    """

    _function: ClassVar[Callable[..., Solution]]

    def __init__(
        self,
        penalties: dict[str, Any],
        *,
        learn: bool | str | Iterable[str] = False,
        warm_start: bool = False,
        **options: Any,
    ) -> None:
        settings = {f.name: options.pop(f.name) for f in fields(Settings) if f.name in options}
        super().__init__(warm_start=warm_start, **settings)
        given = {name: value for name, value in penalties.items() if value is not None}
        learned = _names(learn, list(given))
        self.penalties = torch.nn.ModuleDict(
            {name: Positive(value, name in learned, name=name) for name, value in given.items()}
        )
        # Tensors are registered, so that they move and are saved with the module.
        self._options, self.held = {}, torch.nn.Module()
        for name, value in options.items():
            if isinstance(value, torch.nn.Parameter):
                self.held.register_parameter(name, value)
            elif isinstance(value, Tensor):
                self.held.register_buffer(name, value if value.requires_grad else value.clone())
            else:
                self._options[name] = value

    def __getattr__(self, name: str) -> Any:
        penalties = vars(self).get("_modules", {}).get("penalties", {})
        return penalties[name]() if name in penalties else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        penalties = vars(self).get("_modules", {}).get("penalties", {})
        if name not in penalties:
            super().__setattr__(name, value)
        elif isinstance(value, torch.nn.Parameter):
            penalties[name] = Positive(value, learn=False, name=name)
        else:
            penalties[name].assign(value)

    def _arguments(self) -> dict[str, Any]:
        held = {name: getattr(self.held, name) for name in self.held._parameters}
        held |= {name: getattr(self.held, name).clone() for name in self.held._buffers}
        return self._options | held | {name: value() for name, value in self.penalties.items()}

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
