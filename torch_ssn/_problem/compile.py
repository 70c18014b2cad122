"""From a `Problem` to the solver's `Model`, by differentiable operations."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import ENTRYWISE, Frame, Input, Shape, anywhere, describe, is_varied, join, reshaped
from .._solver import Model, Settings, mixing_for
from ..atoms import Atom, Box, SquaredL2
from ..atoms._internal import (
    BlockSum,
    Clipped,
    Elastic,
    OnOrthant,
    Shifted,
    Zero,
    parts_of,
    smoothed,
)
from ..operators import Identity, Operator
from ..operators._internal import Grid
from .convexity import convex_quadratic
from .negligible_rows import negligible_rows, warn_of_negligible_rows
from .problem import Block, Constraint, Problem, Term


@dataclass(frozen=True)
class Layout:
    """How the flat vectors of a `Model` map back to the problem."""

    frame: Frame
    blocks: dict[Any, Shape]
    duals: tuple[Shape, ...]  # of the constraints and terms, which are the first rows of K

    def variables(self, x: Tensor) -> Any:
        """Copies, since users may change them in place."""
        blocks = dict(zip(self.blocks, self.unflatten(x, tuple(self.blocks.values()), copy=True)))
        return blocks.get(None, blocks)

    def unflatten(self, flat: Tensor, shapes: tuple[Shape, ...], copy: bool = False) -> tuple:
        blocks, start, frame = [], 0, self.frame
        for shape in shapes:
            size = math.prod(shape)
            block = flat if size == flat.shape[-1] else flat.narrow(-1, start, size)
            blocks.append(
                reshaped(block, frame.batch_shape + shape).to(frame.result_dtype, copy=copy)
            )
            start += size
        return tuple(blocks)


class Compiled(NamedTuple):
    model: Model
    layout: Layout
    crossed: Tensor | None  # (B or 1, 1): the items with a lower bound above its upper one, if any


class _Row(NamedTuple):
    """A constraint or term, with its operators by block name."""

    atom: Atom
    shift: Any
    operators: Mapping[Any, Operator]
    shape: Shape


def compile_problem(problem: Problem, settings: Settings) -> Compiled:
    blocks = problem._blocks
    rows = [_row(_sides(given), None, given.op, blocks) for given in problem.constraints]
    rows += [_row(term.atom, term.shift, term.op, blocks) for term in problem.terms]
    m, n = (sum(math.prod(part.shape) for part in parts) for parts in (rows, blocks.values()))
    frame = Frame.of(_inputs(blocks, rows), settings.compute_dtype, (m, n))
    layout = Layout(
        frame,
        {name: block.shape for name, block in blocks.items()},
        tuple(row.shape for row in rows),
    )

    column = {name: j for j, name in enumerate(blocks)}
    g: list[Atom] = []
    K: dict[tuple[int, int], Operator] = {}
    negligible: dict[int, Tensor] = {}
    for index, row in enumerate(rows):
        if not math.prod(row.shape):
            continue
        bound = {name: op.bind(blocks[name].shape, frame) for name, op in row.operators.items()}
        K.update({(len(g), column[name]): op for name, op in bound.items()})
        g.append(atom := _bind(row.atom, row.shift, row.shape, frame))
        if index < len(problem.constraints) and isinstance(atom, Box):  # not an elastic one
            mask = negligible_rows(atom, list(bound.values()), frame)
            negligible |= {} if mask is None else {index: mask}
    boxes = [atom for atom in g if isinstance(atom, Box)]
    boxes += [atom.atom for atom in g if isinstance(atom, Elastic)]

    p = []
    for j, block in enumerate(blocks.values()):
        own = block.p or Term(Zero())
        atom = _bind(own.atom, own.shift, block.shape, frame)
        boxes += [part for part in parts_of(atom)[0] if isinstance(part, Box)]
        if block.bounds is not None:
            boxes.append(box := block.bounds.bind(block.shape, frame))
            folded = _fold(atom, box) if isinstance(atom, Zero) or not settings.smoothing else None
            if folded is None:
                K[len(g), j] = Identity().bind(block.shape, frame)
                g.append(box)
            atom = folded or atom
        p.append(atom)
    if not g:  # a row of zeros spares the solver a special case
        g.append(SquaredL2().bind((1,), frame))

    widths = tuple(math.prod(block.shape) for block in blocks.values())
    heights = tuple(math.prod(atom.shape) for atom in g)
    Q, Q_root = _quadratic_part(blocks, widths, frame)
    model = Model(
        BlockSum.of(p),
        BlockSum.of(g),
        Grid.of(K, heights, widths),
        _linear_part(blocks, widths, frame),
        Q,
        settings.linear_solver,
        settings.smoothing,
        Q_root,
        mixing_for(settings, frame),
    )
    if settings.smoothing:
        mu = frame.tensor([[settings.smoothing]])
        model = model.replace(p=smoothed(model.p, mu), g=smoothed(model.g, mu))
    return Compiled(model, layout, _checked(boxes, negligible, frame))


def _sides(constraint: Constraint) -> Atom:
    box, penalty = constraint.box, constraint.penalty
    return box if penalty is None else Elastic(box, penalty)


def _row(atom: Atom, shift: Any, op: Any, blocks: dict[Any, Block]) -> _Row:
    operators = op if isinstance(op, Mapping) else {None: op or Identity()}
    shapes = [tuple(part.output_shape(blocks[name].shape)) for name, part in operators.items()]
    if len({math.prod(shape) for shape in shapes}) > 1:
        raise ValueError(f"the images in op do not add up: {dict(zip(operators, shapes))}")
    return _Row(atom, shift, operators, max(shapes, key=len))


def _inputs(blocks: dict[Any, Block], rows: list[_Row]) -> Iterator[Input]:
    for block in blocks.values():
        if block.p is not None:
            yield from _atom_inputs(block.p.atom, block.p.shift, block.shape)
        if block.c is not None:
            yield describe("c", block.c, ENTRYWISE, block.shape)
        for part in (block.Q, block.bounds):
            if part is not None:
                yield from part.inputs(block.shape)
    for row in rows:
        for name, op in row.operators.items():
            yield from op.inputs(blocks[name].shape)
        yield from _atom_inputs(row.atom, row.shift, row.shape)


def _atom_inputs(atom: Atom, shift: Any, shape: Shape) -> Iterator[Input]:
    yield from atom.inputs(shape)
    if shift is not None:
        yield describe("shift", shift, ENTRYWISE, shape)


def _bind(atom: Atom, shift: Any, shape: Shape, frame: Frame) -> Atom:
    bound = atom.bind(shape, frame)
    return bound if shift is None else Shifted(bound, frame.flatten(shift, ENTRYWISE, shape))


def _fold(atom: Atom, box: Box) -> Atom | None:
    """The atom within the box, where its prox stays exact."""
    if isinstance(atom, Zero):
        return box
    # Clipping to the box can leave a domain, which would hide that the two do not meet.
    if atom.finite and atom.clips_to(box.lower, box.upper):
        return Clipped(atom, box.lower, box.upper)
    if not atom.sign_symmetric or is_varied(box.lower):
        return None
    return None if anywhere(box.lower != 0) or anywhere(box.upper < math.inf) else OnOrthant(atom)


def _linear_part(blocks: dict[Any, Block], widths: tuple[int, ...], frame: Frame) -> Tensor | None:
    if all(block.c is None for block in blocks.values()):
        return None
    parts = [
        frame.flatten(0.0 if b.c is None else b.c, ENTRYWISE, b.shape) for b in blocks.values()
    ]
    return parts[0] if len(parts) == 1 and parts[0].shape[-1] == widths[0] else join(parts, widths)


def _quadratic_part(
    blocks: dict[Any, Block], widths: tuple[int, ...], frame: Frame
) -> tuple[Operator | None, Tensor | None]:
    """Q, and its Cholesky factor if the check of convexity has found one."""
    parts = {
        (j, j): convex_quadratic(block.Q, block.shape, frame)
        for j, block in enumerate(blocks.values())
        if block.Q is not None
    }
    if not parts or len(blocks) == 1:
        return parts.get((0, 0), (None, None))
    return Grid.of({place: Q for place, (Q, _) in parts.items()}, widths, widths), None


def _checked(boxes: list[Box], negligible: dict[int, Tensor], frame: Frame) -> Tensor | None:
    """The items with crossed bounds, if any. The same read of the host finds `negligible` rows."""
    # The difference is NaN where both sides are the same infinity.
    rooms = [(box.upper.detach() - box.lower.detach()).amin(-1, keepdim=True) for box in boxes]
    if not rooms or frame.batch_size == 0:
        return None
    crossed = ~(reduce(torch.minimum, rooms) >= 0)
    faults = reduce(
        torch.logical_or, (m.any(-1, keepdim=True) for m in negligible.values()), crossed
    )
    if not anywhere(faults):
        return None
    for index, mask in negligible.items():
        warn_of_negligible_rows(mask, index)
    return crossed if anywhere(crossed) else None
