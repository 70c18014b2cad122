"""Complex data and operators on arrays, restated as a real matrix acting on a real vector.

A complex entry becomes a pair of real ones, and its modulus the norm of a group. Autograd follows
both conversions, so gradients have PyTorch's convention for complex tensors.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core import (
    ENTRYWISE,
    VECTOR,
    Frame,
    Shape,
    as_array,
    describe,
    flag_input,
    inspect,
    real_input,
    shape_input,
)
from .._problem import Solution
from .._solver import precision
from ..atoms import L1, Atom, Group
from ..operators import Dense, MatrixFree, Operator
from ..operators._internal import (
    CentredPairs,
    Flattened,
    as_operator,
    as_pairs,
    centred,
    is_complex,
    mean_pair,
    on_pairs,
)
from ._design import cast

S = TypeVar("S", bound=Solution)


def in_flat_form(
    model: Callable[..., S], A: Any, b: Any, penalty: Atom, shape: Any, **options: Any
) -> S:
    """`model(A, b, penalty, **options)`, for a model that takes only real matrices."""
    if is_flat(A, b, shape):
        return model(A, b, penalty, **options)
    form = FlatForm(A, b, penalty, shape, **options)
    return form.restored(model(form.A, form.b, form.penalty, **form.options))


def is_flat(A: Any, b: Any, shape: Any) -> bool:
    return shape is None and _is_matrix(A) and not (is_complex(A) or is_complex(b))


class FlatForm:
    """A, b, the penalty and the options of the real model, and the way back from its solution."""

    share: Tensor | None = None  # each row's in the mean, if there is a complex intercept

    def __init__(self, A: Any, b: Any, penalty: Atom, shape: Any, **options: Any) -> None:
        if A is None:
            raise TypeError("A must be a matrix or an operator, not None")
        if shape is not None:
            shape = shape_input(shape)
        self.options = options
        self.view = view = _find_view(A, b, shape)
        self.A: Operator = Flattened(view.op, view.real_shape, view.parts * math.prod(view.rows))
        self.b = self._per_row(as_pairs(b, "b") if view.is_complex else as_array(b, "b")[..., None])
        self.penalty = _flat_penalty(penalty, view)
        if isinstance(view.op, Dense) or hasattr(view.op, "matrix_shape"):
            self.A = view.op
        inputs = [*self.A.inputs(self._flat_shape), describe("b", self.b, VECTOR, ())]
        self.frame = Frame.of(inputs, precision(options))

        weight = options.get("sample_weight")
        if weight is not None:
            weight = real_input(weight, "sample_weight", nonnegative=True)
            options["sample_weight"] = self._per_row(weight[..., None], "sample_weight")
        if options.get("constraints") and (view.is_complex or len(view.shape) > 1):
            raise ValueError("constraints need x to be a real vector; write a Problem instead")
        if view.is_complex and flag_input(options.get("positive", False), "positive"):
            raise ValueError("positive needs x to be real, but A or b is complex")
        if view.is_complex and flag_input(options.get("intercept", False), "intercept"):
            self._eliminate_intercept()

    @property
    def _flat_shape(self) -> Shape:
        return (math.prod(self.view.real_shape),)

    def _per_row(self, array: Any, name: str = "b") -> Any:
        """From (..., *rows, parts or 1) to (..., real rows)."""
        rows, given = self.view.rows, tuple(array.shape[:-1])
        batch = given[: max(len(given) - len(rows), 0)]
        if given[len(batch) :] != rows:
            raise ValueError(
                f"{name} must have shape (..., {', '.join(map(str, rows))}), one entry per row of "
                f"A, but its shape is {given}; batch axes come first"
            )
        return _flattened(array, batch, (*rows, self.view.parts))

    def _eliminate_intercept(self) -> None:
        """The best intercept is the mean of b − Ax, which leaves a fit of the centred data."""
        weight, rows = self.options.get("sample_weight"), self.b.shape[-1]
        share = self.frame.tensor(np.ones(rows) if weight is None else weight)[..., ::2]
        self.share = share / share.sum(-1, keepdim=True).clamp_min(torch.finfo(share.dtype).tiny)
        self.uncentred = self.A, self.frame.tensor(real_input(self.b, "b"))
        self.A = Flattened(CentredPairs(self.A, self.share), self._flat_shape, rows)
        self.b, self.options["intercept"] = centred(self.uncentred[1], self.share), False

    def restored(self, solution: S) -> S:
        view = self.view
        if view.is_complex and solution.intercept is not None:
            offset = self._intercept(solution)
            solution = dataclasses.replace(solution, intercept=offset)
        if self.share is not None:
            solution = cast(solution, self.frame.result_dtype)  # type: ignore[assignment]
        return solution._viewed_as(view.shape, view.rows, view.is_complex)

    def _intercept(self, solution: Solution) -> Tensor:
        """As a pair."""
        batch = tuple(solution.status.shape)
        if self.share is None:
            return solution.x.new_zeros(*batch, 2)
        (A, b), frame = self.uncentred, dataclasses.replace(self.frame, batch_shape=batch)
        image = A.bind(self._flat_shape, frame).forward(frame.flatten(solution.x, VECTOR))
        return mean_pair(b - image.reshape(*batch, b.shape[-1]), self.share)


@dataclasses.dataclass(frozen=True)
class _View:
    """A as a real operator, with the shapes that one x and one b have for the user."""

    op: Operator
    shape: Shape
    rows: Shape
    is_complex: bool

    @property
    def parts(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def real_shape(self) -> Shape:
        return (*self.shape, 2) if self.is_complex else self.shape


def _is_matrix(A: Any) -> bool:
    return not isinstance(A, Operator) or isinstance(A, Dense) or hasattr(A, "matrix_shape")


def _find_view(A: Any, b: Any, shape: Shape | None) -> _View:
    is_paired = is_complex(A) or is_complex(b)
    if _is_matrix(A):
        return _matrix_view(A, shape, is_paired)
    b_shape = tuple(as_pairs(b, "b").shape[:-1])
    # Only a call shows whether a function is complex, and what shapes it takes.
    kinds = (False, True) if isinstance(A, MatrixFree) and not is_paired else (is_paired,)
    ends = [b_shape[-axes:] for axes in range(1, len(b_shape) + 1)]
    errors = []
    for rows in [None] if shape is not None else ends:
        for kind in kinds:
            try:
                return _operator_view(A, shape, rows, kind)
            except (IndexError, RuntimeError, TypeError, ValueError) as error:
                errors.append(error)
    reasons = "".join(f"\n  {reason}" for reason in dict.fromkeys(map(str, errors)))
    if shape is not None:
        raise ValueError(f"A cannot be applied to an x of shape {shape}:{reasons}")
    raise ValueError(
        f"the shape of x does not follow from that of b, {b_shape}, or A is faulty; "
        f"pass it as shape=. The attempts gave:{reasons}"
    )


def _matrix_view(A: Any, shape: Shape | None, is_paired: bool) -> _View:
    op: Any = on_pairs(A, "A") if is_paired else as_operator(A, "A")
    own = A if hasattr(A, "matrix_shape") else op
    m, n = own.matrix.shape[-2:] if isinstance(own, Dense) else own.matrix_shape
    if is_paired and own is op:
        m, n = m // 2, n // 2
    if shape is not None and math.prod(shape) != n:
        raise ValueError(f"A has {n} columns, but shape is {shape}")
    return _View(op, (n,) if shape is None else shape, (m,), is_paired)


def _operator_view(A: Operator, shape: Shape | None, rows: Shape | None, is_paired: bool) -> _View:
    """Without `shape`, x has the shape that the adjoint makes of `rows`, or else the same one."""
    op, pair = (on_pairs(A, "A"), (2,)) if is_paired else (A, ())
    if shape is not None:
        real_shape = (*shape, *pair)
    else:
        real_shape = (*(rows or ()), *pair)
        if isinstance(op, MatrixFree) and len(op.functions) == 2:
            real_shape = MatrixFree(op.functions[1].function).output_shape(real_shape)
        with torch.no_grad():  # binding tests that the first axis was rightly read as a batch
            op.bind(real_shape, Frame.of(op.inputs(real_shape)))
    shape, found = (s[: len(s) - len(pair)] for s in (real_shape, op.output_shape(real_shape)))
    if rows not in (None, found):
        raise ValueError(f"A turns shape {shape} into {found}, not {rows}")
    return _View(op, shape, tuple(found), is_paired)


def _flat_penalty(penalty: Atom, view: _View) -> Atom:
    shape, n = view.shape, math.prod(view.shape)
    if len(shape) == 1 and not view.is_complex:
        return penalty
    if type(penalty) is L1 and (penalty.ridge is None or not view.is_complex):
        weights = penalty.weights
        if weights is not None:
            batch = describe("weights", weights, ENTRYWISE, shape).batch_shape
            weights = _flattened(weights, batch, shape)
        if not view.is_complex:
            return penalty.replace(weights=weights)
        return Group(penalty.lam, np.arange(2 * n) // 2, 1 if weights is None else weights)
    if type(penalty) is not Group:
        raise TypeError(
            "penalty must be atoms.L1 without a ridge or atoms.Group where x is complex or has "
            f"several axes, not {type(penalty).__name__}"
        )
    if (given := tuple(penalty.groups_shape)) not in (shape, (n,)):
        raise ValueError(f"groups needs one label per entry, shape {shape}, not {given}")
    weights, groups = penalty.weights, penalty.groups
    if weights is None:
        weights = np.sqrt(inspect(groups.sizes[0], Tensor.tolist))
    return Group(penalty.lam, groups.labels[0].repeat_interleave(view.parts), weights)


def _flattened(array: Any, batch: Shape, shape: Shape) -> Any:
    """Broadcast to (*batch, *shape), with the axes of `shape` joined."""
    whole = (torch if isinstance(array, Tensor) else np).broadcast_to(array, (*batch, *shape))
    return whole.reshape(*batch, math.prod(shape))
