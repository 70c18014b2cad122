"""A convex composite problem, as its author writes it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from .._core import Shape, real_input, refuse_tracing, shape_input
from .._storage import Stored
from ..atoms import Atom, Box
from ..operators import Operator
from ..operators._internal import as_operator


class Term(Stored):
    """atom(op x − shift), a summand of the objective.

    Args:
        atom: An instance of an `Atom`.
        op: A dense or sparse matrix, (..., m, n), an operator, or None for the identity. With named
            blocks, a dict of these, whose images add up.
        shift: Broadcasts to the shape of op x, with batch axes in front.
    """

    def __init__(self, atom: Atom, op: Any = None, shift: Any = None) -> None:
        if not isinstance(atom, Atom):
            raise TypeError(f"atom must be an instance of an atom, not {atom!r}")
        self.atom, self.op = atom, _operators(op)
        self.shift = None if shift is None else real_input(shift, "shift")


class Constraint(Stored):
    """lower ≤ op x ≤ upper. A side may be None or infinite; equal sides make an equality.

    With a `penalty` w it is elastic: it may be violated, and the objective gains
    Σ wᵢ (max(lowerᵢ − (op x)ᵢ, 0) + max((op x)ᵢ − upperᵢ, 0)).

    Args:
        op: A matrix, (..., m, n), an operator, None for the identity, or a dict of these by block.
        lower: A number, or anything that broadcasts to (..., m).
        upper: Likewise.
        penalty: Likewise, and not negative. A row with an infinite penalty must hold.
    """

    def __init__(
        self, op: Any, lower: Any = None, upper: Any = None, *, penalty: Any = None
    ) -> None:
        self.op, self.box = _operators(op), Box(lower, upper)
        self.penalty = None
        if penalty is not None:
            self.penalty = real_input(penalty, "penalty", nonnegative=True, allow_inf=True)

    def _upgrade(self, state: dict[str, Any], version: int) -> None:
        state.setdefault("penalty", None)


def _operators(op: Any) -> Any:
    if op is None:
        return None
    if isinstance(op, Mapping):
        if not op:
            raise ValueError("op is an empty dict; name at least one block")
        return {name: as_operator(part, f"op[{name!r}]") for name, part in op.items()}
    return as_operator(op, "op")


@dataclass(frozen=True)
class Block:
    """One variable block, with what belongs to it alone."""

    shape: Shape
    p: Term | None
    c: Any
    Q: Operator | None
    bounds: Box | None


class Problem(Stored):
    """min p(x) + Σ terms + ⟨c, x⟩ + ½⟨x, Qx⟩, with x within `bounds` and the `constraints`.

    For several blocks, `shape` is a dict of shapes, and `p`, `c`, `Q`, `bounds` and each `op` are
    dicts over some of the same names. The leading axes of all inputs broadcast to the batch shape.

    Args:
        shape: One item's shape, with n entries in all. An integer is a vector's length.
        p: An atom, or a `Term` with a shift and no operator.
        terms: `Term` objects.
        constraints: `Constraint` objects.
        c: Broadcasts to (..., *shape).
        Q: A positive semidefinite matrix, (..., n, n), or operator on the flattened x. Its
            symmetric part is used.
        bounds: A pair (lower, upper). Each is None or broadcasts to (..., *shape).
    """

    def __init__(
        self,
        shape: Any,
        *,
        p: Any = None,
        terms: Iterable[Term] = (),
        constraints: Iterable[Constraint] = (),
        c: Any = None,
        Q: Any = None,
        bounds: Any = None,
    ) -> None:
        refuse_tracing()  # under which a shape holds tensors
        self.terms = sequence_of(Term, terms, "terms")
        self.constraints = sequence_of(Constraint, constraints, "constraints")
        own = {"p": p, "c": c, "Q": Q, "bounds": bounds}
        self._blocks: dict[Any, Block]
        if isinstance(shape, Mapping):
            if not shape:
                raise ValueError("shape is an empty dict; name at least one block")
            for argument, given in own.items():
                _check_names({} if given is None else given, shape, argument)
            self._blocks = {
                name: _block(size, **{key: (given or {}).get(name) for key, given in own.items()})
                for name, size in shape.items()
            }
        else:
            self._blocks = {None: _block(shape, **own)}
        for row in (*self.terms, *self.constraints):
            if isinstance(shape, Mapping):
                _check_names(row.op, shape, "op")
            elif isinstance(row.op, Mapping):
                raise TypeError("op is a dict, but shape names no blocks")


def _block(shape: Any, p: Any, c: Any, Q: Any, bounds: Any) -> Block:
    if isinstance(p, Atom):
        p = Term(p)
    if p is not None and not isinstance(p, Term):
        raise TypeError(f"p must be an instance of an atom, or a Term, not {p!r}")
    if p is not None and p.op is not None:
        raise ValueError("p takes no operator; move this Term to terms")
    return Block(
        shape_input(shape),
        p,
        None if c is None else real_input(c, "c"),
        None if Q is None else as_operator(Q, "Q"),
        None if bounds is None else as_box(bounds),
    )


def as_box(bounds: Any) -> Box:
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError("bounds must be a pair (lower, upper)")
    return Box(*bounds)


def sequence_of(kind: type, given: Any, name: str) -> tuple:
    items = tuple(given) if isinstance(given, Iterable) else (given,)
    for item in items:
        if not isinstance(item, kind):
            raise TypeError(f"{name} must hold {kind.__name__} objects, not {type(item).__name__}")
    return items


def _check_names(given: Any, shape: Mapping, argument: str) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(f"with named blocks, {argument} must be a dict over {list(shape)}")
    unknown = [name for name in given if name not in shape]
    if unknown:
        raise ValueError(f"{argument} names {unknown}, but the blocks are {list(shape)}")
