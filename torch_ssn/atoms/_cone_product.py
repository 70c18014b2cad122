"""The product of cones in a conic program."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import Frame, Input, Shape, as_array, inspect, integer_input, take
from ..jacobians import Jacobian
from ._base import Atom
from ._box import Box
from ._calculus import BlockSum
from ._exp_cone import ExpCone
from ._power_cone import PowerCone
from ._second_order import SOC
from ._semidefinite import PSD

_KINDS = ("free", "nonneg", "soc", "psd", "exp", "pow")


class ConeProduct(Atom):
    """The cones on x[order], which brings like ones together so that each kind is one block.

    First come the linear entries, within `box`; then the second-order cones; then the semidefinite
    ones, by size; then the exponential and the power cones. It binds to the sum of those blocks.
    """

    def __init__(self, cones: Any, size: int, box: Box | None) -> None:
        self.box = box or Box()
        linear, floors, second_order = [], [], []
        semidefinite: dict[int, list[np.ndarray]] = {}
        triples: dict[str, list[np.ndarray]] = {"exp": [], "pow": []}
        start, mirrors, alphas = 0, [], []
        for kind, count in _checked(cones):
            if kind == "pow":
                alphas.append(count)
                count = 3
            first, start = start, start + (count**2 if kind == "psd" else count)
            if start > size:  # an error; its entries might not even fit in memory
                continue
            entries = np.arange(first, start)
            mirrors.append(entries.reshape(count, count).T.ravel() if kind == "psd" else entries)
            if kind in ("free", "nonneg") or count <= 1:
                linear.append(entries)
                floors.append(np.full(count, -math.inf if kind == "free" else 0.0))
            elif kind == "soc":
                second_order.append(entries)
            elif kind in triples:
                triples[kind].append(entries)
            else:
                semidefinite.setdefault(count, []).append(entries)
        if start != size:
            raise ValueError(f"cones cover {start} entries, but c has {size}")
        self.mirror = np.concatenate(mirrors)  # where transposing takes each entry
        self.floor = np.concatenate([np.zeros(0), *floors])
        self.soc_sizes = [len(entries) for entries in second_order]
        self.psd_shapes = [(len(blocks), order, order) for order, blocks in semidefinite.items()]
        self.triples: list[tuple[Atom, Shape]] = []
        if triples["exp"]:
            self.triples.append((ExpCone(), (len(triples["exp"]), 3)))
        if alphas:
            self.triples.append((PowerCone(_side_by_side(alphas)), (len(alphas), 3)))
        groups = linear, second_order, *semidefinite.values(), *triples.values()
        self.order = np.concatenate([entries for group in groups for entries in group])
        self.is_sorted = bool((np.diff(self.order) > 0).all())

    def bounded_in_cones(self) -> np.ndarray:
        """The entries of x outside the linear block that have a finite bound in any item.

        Of two mirrored entries, the first stands for both.
        """
        size, bounded = len(self.order), np.zeros(len(self.order), bool)
        list(self.box.inputs((size,)))  # checks the shapes
        for side in (self.box.lower, self.box.upper):
            if isinstance(side, Tensor):
                side = inspect(side, lambda values: values.isfinite().cpu().numpy())
            finite = side if side.dtype == bool else np.isfinite(side)
            bounded |= (
                finite.reshape(-1, size).any(0) if finite.shape[-1:] == (size,) else finite.any()
            )
        rest = self.order[len(self.floor) :]
        return rest[(bounded | bounded[self.mirror])[rest] & (rest <= self.mirror[rest])]

    def inputs(self, shape: Shape) -> Iterator[Input]:
        yield from self.box.inputs(shape)
        for cone, own in self.triples:
            yield from cone.inputs(own)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        parts: list[Atom] = []
        if count := len(self.floor):
            box, index = self.box.bind(shape, frame), frame.tensor(self.order[:count], torch.long)
            lower, floor = take(box.lower, index), frame.tensor(self.floor)
            lower = torch.where(lower >= floor, lower, floor)
            parts.append(box.replace(shape=(count,), lower=lower, upper=take(box.upper, index)))
        if self.soc_sizes:
            parts.append(SOC(self.soc_sizes).bind((sum(self.soc_sizes),), frame))
        parts += [PSD().bind(own, frame) for own in self.psd_shapes]
        return BlockSum.of(parts + [cone.bind(own, frame) for cone, own in self.triples])

    def value(self, x: Tensor) -> Tensor:
        raise NotImplementedError("bind it first")

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        raise NotImplementedError("bind it first")


def _checked(cones: Any) -> Iterator[tuple[str, Any]]:
    try:
        pairs = [(kind, size) for kind, size in cones]
    except (TypeError, ValueError):
        raise TypeError('cones must list pairs such as [("nonneg", 5), ("soc", 4)]') from None
    for kind, size in pairs:
        if kind not in _KINDS:
            raise ValueError(f"cones has the kind {kind!r}; the known ones are {_KINDS}")
        if kind == "pow":
            yield kind, size
            continue
        size = integer_input(size, "each size in cones")
        if kind == "exp" and size != 3:
            raise ValueError(
                f'cones has ("exp", {size}), but each such cone is listed as ("exp", 3)'
            )
        yield kind, size


def _side_by_side(alphas: list[Any]) -> Any:
    """The exponents along a last axis. Their own axes are batch axes."""
    arrays = [as_array(alpha, "each alpha in cones") for alpha in alphas]
    try:
        batch = np.broadcast_shapes(*{tuple(array.shape) for array in arrays})
    except ValueError:
        raise ValueError("the batch shapes of the alphas in cones do not broadcast") from None
    tensors = [array for array in arrays if isinstance(array, Tensor)]
    if not tensors:
        return np.stack([np.broadcast_to(array, batch) for array in arrays], -1)
    dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
    alike = (torch.as_tensor(array, dtype=dtype, device=tensors[0].device) for array in arrays)
    return torch.stack([tensor.expand(batch) for tensor in alike], -1)
