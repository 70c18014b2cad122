"""Linear maps given as functions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import Frame, Input, Shape, is_tracked, is_transformed, random_like, real_input
from ._autograd import Map
from ._base import Operator
from ._closure import call, discover


class _Function(NamedTuple):
    name: str
    function: Map
    is_complex: tuple[bool, ...] = ()  # of each tensor that it closes over


class MatrixFree(Operator):
    """A linear map that is given as a function.

    Gradients reach the tensors and module parameters that the functions close over. The whole batch
    shares those tensors: N is any count of vectors, not the batch size. Each solve first tests
    linearity, and the adjoint if one is given.

    Args:
        forward: Maps tensors (N, *shape) to (N, *out_shape), item by item.
        adjoint: Maps (N, *out_shape) to (N, *shape). By default autograd supplies it.
        out_shape: The shape of one result. By default a call of `forward` finds it.
    """

    held: tuple[tuple[Tensor, ...], ...]  # what each function closes over

    def __init__(
        self, forward: Map, adjoint: Map | None = None, out_shape: Shape | None = None
    ) -> None:
        given = {"forward": forward} | ({} if adjoint is None else {"adjoint": adjoint})
        for name, function in given.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}")
        self.functions = tuple(_Function(f"MatrixFree's {name}", f) for name, f in given.items())
        self.declared = None if out_shape is None else tuple(out_shape)

    def _discover(
        self, shape: Shape, device: torch.device | None = None
    ) -> tuple[Shape, list[list[Tensor]]]:
        """The output's shape, and the tensors of each function."""
        shapes, tensors = [shape], []
        for (name, function, _), wanted in zip(self.functions, (self.declared, shape)):
            image, found = discover(function, (1, *shapes[-1]), name, device)
            device = image.device
            if image.shape[:1] != (1,):
                raise ValueError(
                    f"{name} turns shape {(1, *shapes[-1])} into {tuple(image.shape)}, but it "
                    f"must keep the first axis. {_NO_BATCH}"
                )
            shapes.append(tuple(image.shape[1:]))
            tensors.append(found)
            if wanted not in (None, shapes[-1]):
                raise ValueError(f"{name} gives items of shape {shapes[-1]}, not {wanted}")
        return shapes[1], tensors

    def inputs(self, shape: Shape) -> Iterator[Input]:
        for function, found in zip(self.functions, self._discover(shape)[1]):
            for tensor in found:
                yield Input(f"a tensor in {function.name}", tensor, (), is_data=False)

    def output_shape(self, shape: Shape) -> Shape:
        return self._discover(shape)[0]

    def bind(self, shape: Shape, frame: Frame) -> MatrixFree:
        out_shape, tensors = self._discover(shape, frame.device)
        functions = tuple(
            function._replace(is_complex=tuple(t.is_complex() for t in found))
            for function, found in zip(self.functions, tensors)
        )
        held = tuple(
            tuple(frame.tensor(_as_real(t)).unsqueeze(0) for t in found) for found in tensors
        )
        bound = self.replace(shape=shape, out_shape=out_shape, functions=functions, held=held)
        with torch.no_grad():
            bound._check(torch.zeros(1, 1, dtype=frame.dtype, device=frame.device))
        return bound

    def forward(self, x: Tensor) -> Tensor:
        return self._call(0, x, self.shape, self.size[0])

    def adjoint(self, y: Tensor) -> Tensor:
        if len(self.functions) == 2:
            return self._call(1, y, self.out_shape, self.size[1])
        shape = (*y.shape[:-1], self.size[1])
        if is_transformed():
            return torch.func.vjp(self.forward, y.new_zeros(shape))[1](y)[0]
        if is_tracked(y, *self.held[0]):
            return self._pullback(shape, y, create_graph=torch.is_grad_enabled())(y)
        # The graph of a linear map serves every y of one shape.
        latest = self.cached("pullback", dict)
        if (key := (shape, y.dtype)) not in latest:
            latest.clear()
            latest[key] = self.map_tensors(Tensor.detach)._pullback(shape, y, create_graph=False)
        return latest[key](y)

    def _pullback(self, shape: Shape, like: Tensor, create_graph: bool) -> Map:
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(shape, dtype=like.dtype, device=like.device, requires_grad=True)
            image = self.forward(x)
        if not image.requires_grad:
            raise ValueError("autograd cannot follow MatrixFree's forward; give its adjoint too")
        return lambda y: torch.autograd.grad(
            image, x, y, retain_graph=True, create_graph=create_graph
        )[0]

    def _call(self, which: int, v: Tensor, shape: Shape, size: int) -> Tensor:
        name, function, is_complex = self.functions[which]
        tensors = [
            torch.complex(*t[0].unbind(-1)) if paired else t[0]
            for t, paired in zip(self.held[which], is_complex)
        ]
        image = call(function, v.reshape(-1, *shape), tensors, name)
        return image.reshape(*v.shape[:-1], size).to(v.dtype)

    def _check(self, like: Tensor) -> None:
        """Test linearity, that the items do not mix, and the adjoint, on fixed random vectors."""
        m, n = self.size
        u, v, y = random_like(like, 2 * n + m).split([n, n, m], -1)
        tolerance = torch.finfo(like.dtype).eps ** 0.5
        images = self.forward(torch.cat([u, v, u - 2 * v]))
        real_input(images, "the result of MatrixFree's forward")
        scale = tolerance * images.norm()
        if (self.forward(v.clone()) - images[1]).norm() > scale:
            raise ValueError(f"MatrixFree's forward mixes its first axis or is random. {_NO_BATCH}")
        if (images[0] - 2 * images[1] - images[2]).norm() > scale:
            raise ValueError(
                "MatrixFree's forward is not linear; drop any bias, or move it to the term's shift"
            )
        if len(self.functions) == 2:
            # With y near Ku, a wrong scale cannot hide in a small inner product.
            y = images[:1] + y * images[0].norm() / max(m, 1) ** 0.5
            back = self.adjoint(torch.cat([y, torch.zeros_like(y)]))[0]
            left, right = images[:2] @ y[0], torch.cat([u, v]) @ back
            if not (left - right).norm() <= scale * y.norm():
                raise ValueError(
                    "MatrixFree's adjoint is not the adjoint of its forward: "
                    f"⟨Kx, y⟩ = {left[0]:.9g} but ⟨x, Kᵀy⟩ = {right[0]:.9g}"
                )


_NO_BATCH = (
    "That axis counts vectors, and the tensors that the function uses cannot have batch axes; "
    "Dense, Sparse, Diagonal and Convolution take batches."
)


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
