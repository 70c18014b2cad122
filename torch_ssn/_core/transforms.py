"""Living under `torch.func` and `torch.compile`, which cannot follow data-dependent code.

This is the one file that uses private parts of PyTorch.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .rounding import full_precision

F = TypeVar("F", bound=Callable[..., Any])


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is running."""
    return torch._C._are_functorch_transforms_active()


def is_tracked(*tensors: Tensor) -> bool:
    """Whether any kind of differentiation may be following one of the tensors."""
    if not torch.is_grad_enabled() and forward_ad._current_level < 0:  # the solver's own case
        return is_transformed()
    return is_transformed() or any(is_varied(tensor) for tensor in tensors)


def is_varied(tensor: Tensor) -> bool:
    """Whether the innermost differentiation, in either mode, follows the tensor."""
    if torch.is_grad_enabled() and tensor.requires_grad:
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


def inspect(tensor: Tensor, read: Callable[[Tensor], Any]) -> Any:
    """`read` of the tensor's values; under `vmap`, of those of all the calls at once."""
    if not is_transformed():
        return read(tensor.detach())
    with torch._C._DisableFuncTorch():
        return read(torch.func.debug_unwrap(tensor).detach())


def anywhere(mask: Any) -> bool:
    """`mask.any()` as a bool, also under `vmap`."""
    if not isinstance(mask, Tensor):
        return bool(mask.any())
    return inspect(mask, lambda values: bool(values.any()))


def refuse_tracing() -> None:
    """`torch.jit.trace` would keep the branches and the constants of this call for all others."""
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace cannot record a torch_ssn solve, whose steps depend on the values of "
            "its inputs; use torch.compile, or trace only the modules around the layer"
        )


def eager(function: F) -> F:
    """Run `function` as it is written: not compiled or traced, not autocast, and without TF32."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        refuse_tracing()
        with torch._C._DisableAutocast(), full_precision:  # on every type of device
            try:
                return function(*args, **kwargs)
            except Exception as error:
                if not full_precision.resolves(error):
                    raise
            return function(*args, **kwargs)

    return uncompiled(cast(F, wrapper))


def uncompiled(function: F) -> F:
    """Keep `torch.compile` out of `function`, without importing the compiler until it is used."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    # The compiler also takes up frames that it did not trace into, such as those of a backward.
    try:
        frames: Any = torch._C._dynamo.eval_frame
        skip = frames._FrameAction.SKIP
        code = cast(Any, wrapper).__code__
        frames.set_code_exec_strategy(code, frames._FrameExecStrategy(skip, skip))
    except (AttributeError, TypeError):  # these names are private; the public way imports Dynamo
        return cast(F, torch.compiler.disable(function))
    return cast(F, wrapper)


def is_view(tensor: Tensor) -> bool:
    return tensor._is_view()


def stored_coo(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The indices and values of a COO tensor, in their stored order, coalesced or not."""
    return matrix._indices(), matrix._values()


def is_plain_autograd() -> bool:
    """Whether reverse mode is the only differentiation that can be running."""
    return forward_ad._current_level < 0 and not is_transformed()


def has_memory(tensor: Tensor) -> bool:
    """Not so a sparse or nested tensor, or one of a transform or of `is_grads_batched`."""
    return torch._C._has_storage(tensor) and not tensor.is_nested


def version_of(tensor: Tensor) -> int:
    """It grows with each change in place. An inference tensor has none."""
    return 0 if tensor.is_inference() else tensor._version


def keeps_graph() -> bool:
    """In a backward pass, whether another may follow."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


def direct_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` without its search for transforms, for a caller that has ruled them out."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]
