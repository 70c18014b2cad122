"""Restoring images under a total-variation penalty."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from .._core import (
    ENTRYWISE,
    Frame,
    Input,
    Shape,
    describe,
    eager,
    flag_input,
    integer_input,
    optional_weights,
    real_input,
)
from .._problem import Problem, Solution, Term, solve
from .._solver import precision
from ..atoms import L1, L12, Atom, SquaredL2
from ..operators import Convolution, Gradient2D, Operator
from ..operators._internal import as_operator, probing_beside
from ._arrays import check_axes
from ._help import documented
from ._keywords import CallSettings, Unpack


@documented
@eager
def tv_restore(
    b: Any,
    lam: Any,
    *,
    op: Any = None,
    bounds: Any = None,
    weights: Any = None,
    isotropic: bool = False,
    color: bool = False,
    shape: Any = None,
    kernel: Any = None,
    boundary: str = "circular",
    **settings: Unpack[CallSettings],
) -> Solution:
    """min ½‖op u − b‖² + lam Σ w|Du| with u within `bounds`; D differences down and across.

    Args:
        b: The measurements, shaped like op u. For most operators they are images, (..., H, W), or
            (..., C, H, W) with `color`.
        op: A matrix or an operator. None, the identity, is for denoising.
        bounds: A pair (lower, upper) of limits on the pixels, such as (0, 1).
        weights: w, one for each pixel, (..., H, W), or (..., 1, H, W) with `color`; 1 by default.
        isotropic: Whether to take the ℓ2 norm of each pixel's differences, over all its channels,
            in place of the ℓ1 norm.
        color: Whether an image is (C, H, W). Otherwise channels are a batch of grey images.
        shape: Of one image, if b has another, as in CT.
        kernel: A blur, (..., h, w). It stands for `op=Convolution(kernel, boundary)`.
        boundary: What `kernel` meets beyond the edge: "circular", "zero" or "reflect".

    Returns:
        A `Solution` whose `x` is the image u, (..., H, W), or (..., C, H, W) with `color`.

    Example:
        >>> step = torch.tensor([0.0, 0.0, 4.0, 4.0]).expand(4, 4)
        >>> F.tv_restore(step, 1.0).x[0]
        tensor([0.5000, 0.5000, 3.5000, 3.5000])
    """
    b, lam = real_input(b, "b"), real_input(lam, "lam", nonnegative=True)
    if kernel is not None and op is not None:
        raise ValueError("give op or kernel, not both")
    op = as_operator(op, "op") if kernel is None else Convolution(kernel, boundary)
    shape = _image_shape(b, shape, flag_input(color, "color"))
    with probing_beside(lambda: (b, lam, weights), precision(dict(settings))):
        batch = _batch_shape(b, op, shape)
    if tuple(lam.shape[-2:]) == shape[-2:] != batch[-2:]:
        raise ValueError(
            f"lam has shape {tuple(lam.shape)}, which would be read as a batch of problems; "
            "a value per pixel goes in weights"
        )
    variation = _variation(lam, weights, shape, flag_input(isotropic, "isotropic"))
    terms = [Term(SquaredL2(), op, shift=b), Term(variation, Gradient2D())]
    return solve(Problem(shape, terms=terms, bounds=bounds), **settings)


def _image_shape(b: Any, shape: Any, color: bool) -> Shape:
    axes = 3 if color else 2
    if shape is None:
        if b.ndim == 1:
            raise ValueError("b is a vector, so it does not tell the image's size; give shape")
        return tuple(check_axes(b, "b", axes).shape[-axes:])
    if not isinstance(shape, tuple | list) or len(shape) != axes:
        raise ValueError(f"shape must be (H, W), or (C, H, W) with color=True, not {shape!r}")
    return tuple(integer_input(size, "each entry of shape", minimum=1) for size in shape)


def _batch_shape(b: Any, op: Operator, shape: Shape) -> Shape:
    advice = "if b is not of the image's shape, give shape"
    try:
        measured = tuple(op.output_shape(shape))
    except ValueError as error:
        raise ValueError(f"{error}; {advice}") from None
    if tuple(b.shape[-len(measured) :]) != measured:
        raise ValueError(
            f"b has shape {tuple(b.shape)}, but op maps an image of shape {shape} to {measured}; "
            f"{advice}"
        )
    return tuple(b.shape[: -len(measured)])


def _variation(lam: Any, weights: Any, shape: Shape, isotropic: bool) -> Atom:
    weights = optional_weights(weights, allow_inf=True)
    if weights is not None:
        describe(
            "weights", weights, ENTRYWISE, (1, *shape[-2:]) if isotropic and shape[2:] else shape
        )
        if weights.ndim > len(shape):  # batch axes go in front of the gradient's own axis
            batch, own = weights.shape[: -len(shape)], weights.shape[-len(shape) :]
            weights = weights.reshape(*batch, *[1] * (not isotropic), *own)
        if isotropic and len(shape) == 3 and weights.ndim >= 3:
            weights = weights[..., 0, :, :]
    return _PixelNorms(lam, weights, dim=0) if isotropic else L1(lam, weights)


class _PixelNorms(L12):
    """Reads the directions and the channels of a gradient as one axis."""

    def inputs(self, shape: Shape) -> Iterator[Input]:
        return super().inputs(_by_pixel(shape))

    def bind(self, shape: Shape, frame: Frame) -> Any:
        return super().bind(_by_pixel(shape), frame)


def _by_pixel(shape: Shape) -> Shape:
    return (math.prod(shape[:-2]), *shape[-2:])
