"""The module form of a function in `functional`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from .._core import is_plain_autograd, uncompiled
from .._problem import Solution
from .._solver import SETTING_NAMES, Settings, check_keywords
from ._held import Held
from ._layer import CompositeLayer
from ._operator import as_operator, new_handle
from ._positive import Positive

_DERIVED = ("_option_names", "_given", "_signature", "_handle")  # which pickles leave out


class ModelLayer(CompositeLayer):
    """Holds a model's penalties and options; a call supplies the data and may override either.

    `learn` is True for all the penalties that were given, or the names of some. Penalties, options
    and settings read and assign as attributes, such as `layer.lam`.
    """

    _function: ClassVar[Callable[..., Solution]]
    _shared_options: ClassVar[tuple[str, ...]] = ()  # those that the function's signature omits
    _penalty_names: tuple[str, ...] = ()
    _option_names: tuple[str, ...] = ()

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
        positional, keywords = self._argument_names()
        check_keywords(options, tuple(dict.fromkeys((*positional, *keywords))))
        given = {name: value for name, value in penalties.items() if value is not None}
        learned = _names(learn, list(given))
        self.penalties = torch.nn.ModuleDict(
            {name: Positive(value, name in learned, name=name) for name, value in given.items()}
        )
        self.held = Held()
        self._penalty_names = tuple(penalties)
        for name, value in options.items():
            self.held.hold(name, value)
        self._derive()

    def forward(self, *inputs: Any, **named: Any) -> Any:
        """Solve for the minimiser.

        Args:
            *inputs: The data, as the layer's function takes them.
            **named: Other arguments of that function, in place of what the layer holds.

        Returns:
            The `x` of the function's solution, batch axes first.
        """
        if torch.compiler.is_dynamo_compiling() and type(self).solve is ModelLayer.solve:
            return self._traced(inputs, named, whole=False)
        return self.solve(*inputs, **named).x

    def solve(self, *inputs: Any, **named: Any) -> Solution:
        """Solve as a call of the layer does.

        Args:
            *inputs: The data, as the layer's function takes them.
            **named: Other arguments of that function, in place of what the layer holds.

        Returns:
            The function's whole `Solution`, with the duals, the objective and any intercept.
        """
        if torch.compiler.is_dynamo_compiling():
            return self._traced(inputs, named, whole=True)
        return self._solve_eagerly(inputs, named)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._derive()

    def _upgrade(self, state: dict[str, Any], version: int) -> None:
        modules = state["_modules"]
        if type(modules["held"]) is torch.nn.Module:
            modules["held"] = Held.of_former(modules["held"], state.pop("_options"))

    def _derive(self) -> None:
        """Set the attributes that follow from the others and from this release, `_DERIVED`."""
        keywords = self._argument_names()[1]
        self._option_names = tuple({*keywords, *self.held._options} - {"warm_start"})
        self._given: tuple[dict, dict] | None = None  # a twin's tensors
        self._sign()
        self._handle = new_handle(self)

    @classmethod
    def _argument_names(cls) -> tuple[list[str], list[str]]:
        """The function's positional arguments, and its keywords."""
        arguments = inspect.getfullargspec(inspect.unwrap(cls._function))
        return arguments.args, [*arguments.kwonlyargs, *cls._shared_options]

    def __getattr__(self, name: str) -> Any:
        if name in self._penalty_names:
            return self.penalties[name]() if name in self.penalties else None
        if name in self._option_names:
            return self.held.filled(self.held(copies=False)).get(name)
        if name in SETTING_NAMES:
            return getattr(Settings.of(self.settings), name)
        return super().__getattr__(name)

    @uncompiled  # the compiler would put it off until after the operator, which reads the layer
    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._penalty_names:
            if name in self.penalties and not isinstance(value, torch.nn.Parameter):
                cast(Positive, self.penalties[name]).assign(value)
            else:
                self.penalties[name] = Positive(value, learn=False, name=name)
        elif name in self._option_names:
            self.held.hold(name, value)
            self._sign()
        elif name in SETTING_NAMES:
            Settings.of({name: value})
            self.settings[name] = value
        else:
            super().__setattr__(name, value)

    def extra_repr(self) -> str:
        options = self.held._options
        plain = (f"{k}={v!r}" for k, v in options.items() if isinstance(v, int | float | str))
        return ", ".join((*plain, super().extra_repr()))

    def _tensors(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Those of the options by key, and the penalties by name."""
        if self._given is not None:
            return self._given
        held = self.held
        return held() if held._keys else {}, {name: one() for name, one in self.penalties.items()}

    def _arguments(self) -> dict[str, Any]:
        found, penalties = self._tensors()
        return self.held.filled(found) | penalties

    def _solve(self, inputs: tuple, named: dict[str, Any], start: Solution | None) -> Solution:
        keywords = {**self._arguments(), **self.settings, "warm_start": start, **named}
        return type(self)._function(*inputs, **keywords)

    # Under torch.compile

    def _sign(self) -> None:
        """Layers of one signature give results of one shape, so they can share a graph."""
        options, kind = self.held.signature(), type(self)
        self._signature = options and f"{kind.__qualname__}({kind.__module__}, {options})"

    def _traced(self, inputs: tuple, named: dict[str, Any], whole: bool) -> Any:
        if self._signature is not None and is_plain_autograd():
            # As tensors, penalties can follow a schedule without a graph for each value.
            own = {
                name: torch.ones((), dtype=torch.float64, device="cpu") * value
                for name, value in named.items()
                if name in self._penalty_names and isinstance(value, float)
            }
            result = as_operator(self, inputs, {**named, **own}, whole)
            if result is not None:
                return result
        solution = self._solve_eagerly(inputs, named)
        return solution if whole else solution.x

    def _twin(self, found: dict[str, Tensor], penalties: dict[str, Tensor]) -> ModelLayer:
        """A shallow copy that solves with these in place of its `_tensors`."""
        twin = self.__new__(type(self))
        vars(twin).update(vars(self), _given=(found, penalties))
        return twin

    def _take_state(self, twin: ModelLayer) -> None:
        """The warm start, and whatever else a call has left on the twin."""
        vars(self).update(vars(twin), _given=None)


def _names(learn: bool | str | Iterable[str], available: list[str]) -> list[str]:
    if isinstance(learn, bool):
        if learn and not available:
            raise ValueError("learn is True, but this layer was given no penalty")
        return available if learn else []
    names = [learn] if isinstance(learn, str) else list(learn)
    if not set(names) <= set(available):
        raise ValueError(f"learn names {names}, but the penalties given are {available}")
    return names
