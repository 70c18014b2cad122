"""The penalties that were kept out of the cone form, as atoms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from torch import Tensor

from ... import Term, atoms
from ...atoms import Atom
from ._maps import Inputs, Rows, Vector
from ._table import ONE, Table

_WITH_WEIGHTS: dict[str, Callable[[Tensor, np.ndarray], Atom]] = {
    "abs": lambda weights, _: atoms.L1(weights=weights),
    "square": lambda weights, _: atoms.SquaredL2(2.0, weights),
    "logistic": lambda weights, _: atoms.Logistic(-1.0, weights=weights),
    "norm": lambda weights, labels: atoms.Group(groups=labels, weights=weights),
}
_WITH_ONE_FACTOR: dict[str, Callable[[Tensor], Atom]] = {
    "exp": atoms.Exp,
    "neg_log": atoms.NegLog,
    "neg_entropy": atoms.NegEntropy,
}


class Sum(NamedTuple):
    """Σₖ weightsₖ f(the arguments whose label is k), for the function f called `kind`."""

    kind: str
    arguments: Table
    weights: Table
    labels: np.ndarray

    def fits_its_atom(self) -> bool:
        """Some atoms have one factor, which must then be the weight of every entry."""
        if self.kind not in _WITH_ONE_FACTOR:
            return True
        weights = self.weights
        slots, places = np.unique(weights.slots, return_inverse=True)
        by_slot = scipy.sparse.csc_array(
            (weights.values, (weights.rows, places)), (weights.height, len(slots))
        )
        if by_slot.nnz < weights.height * len(slots):
            return False
        dense = by_slot.toarray()
        return np.allclose(dense, dense[0], rtol=1e-14, atol=0)


class Summand:
    """A compiled `Sum`. With `is_on_x`, its arguments are the entries of x, in their order."""

    def __init__(self, own: Sum, width: int, sizes: Sequence[int]) -> None:
        columns, factors = own.arguments.single_entries()
        self.kind, self.labels, self.weights = own.kind, own.labels, Vector(own.weights, sizes)
        is_identity = np.array_equal(columns, np.arange(width)) and (factors == 1).all()
        self.is_on_x = is_identity and ONE not in own.arguments.columns
        self.rows = Rows(own.arguments, width, sizes)

    def atom(self, inputs: Inputs) -> Atom:
        if self.kind in _WITH_ONE_FACTOR:
            return _WITH_ONE_FACTOR[self.kind](self.weights(inputs)[..., 0])
        return _WITH_WEIGHTS[self.kind](self.weights(inputs), self.labels)

    def term(self, inputs: Inputs) -> Term:
        return Term(self.atom(inputs), *self.rows(inputs))


def merged(sums: Sequence[Sum], width: int) -> Iterator[Sum]:
    """As few sums as the atoms allow, since each costs the solver operations of its own."""
    alike: dict[Any, list[Sum]] = defaultdict(list)
    on_x = []
    for own in sums:
        columns, factors = own.arguments.single_entries()
        if own.kind == "abs" and factors.all() and ONE not in own.arguments.columns:
            weights = own.weights.scaled(abs(factors))
            on_x.append(weights._replace(height=width, rows=columns[weights.rows]))
        elif own.kind in _WITH_ONE_FACTOR:
            factor = own.weights.where(own.weights.rows == 0)
            alike[own.kind, factor.slots.tobytes(), factor.values.tobytes()].append(own)
        else:
            alike[own.kind].append(own)
    if on_x:  # the other entries get a weight of 0
        yield Sum("abs", Table.identity(width), Table.added(on_x), np.arange(width))
    for like in alike.values():
        kinds, arguments, weights_of_each, labels = zip(*like)
        firsts = np.cumsum([0, *(own.height for own in weights_of_each)])
        joined = np.concatenate([own + first for own, first in zip(labels, firsts)])
        yield Sum(kinds[0], Table.stacked(arguments), Table.stacked(weights_of_each), joined)
