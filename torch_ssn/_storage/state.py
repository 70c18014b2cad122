"""The state in a pickle, and its version."""

from __future__ import annotations

from typing import Any

# Raise it when a stored class gains, loses or reinterprets an attribute, and extend its `_upgrade`.
VERSION = 1
_KEY = "_state_version"


class Stored:
    """Pickles its attributes with a version, and brings those of an earlier version up to date.

    It goes before the base classes of other libraries, whose own handling of state it keeps.
    """

    def _upgrade(self, state: dict[str, Any], version: int) -> None:
        """Edit the `state` of an earlier `version` into today's.

        Version 0 is any state without one. A user's own `__getstate__` may give that for today's
        attributes too, so go by which keys there are.
        """

    def __getstate__(self) -> Any:
        inherited = getattr(super(), "__getstate__", None)  # `object` has none before Python 3.11
        state, slots = _split(vars(self) if inherited is None else inherited())
        state[_KEY] = VERSION
        return (state, slots) if slots else state

    def __setstate__(self, stored: Any) -> None:
        state, slots = _split(stored)
        version = state.pop(_KEY, 0)
        if version > VERSION:
            raise RuntimeError(
                f"this {type(self).__name__} was pickled by a later release of torch_ssn (state "
                f"version {version}, where this one reads up to {VERSION}); upgrade torch_ssn"
            )
        if version < VERSION:
            self._upgrade(state, version)
        getattr(super(), "__setstate__", vars(self).update)(state)
        for name, value in slots.items():
            object.__setattr__(self, name, value)


def _split(state: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """A copy of the attributes, and those that a subclass keeps in `__slots__`."""
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    return dict(attributes or {}), slots
