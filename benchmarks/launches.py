"""Counting what a run would cost on a GPU, forward and backward, without needing one.

A launch is an operation that reaches the dispatcher and is not a view. A composite, such as
`reshape`, `matmul` or `item`, counts as its parts, so `inference_mode` changes nothing.

A wait is a point at which the host would stand still until the device has caught up. On the CPU
no data moves, so each is recognised by the call that would cause it:

- A scalar read (`item`, `bool`, `torch.equal`): the operation's tag `data_dependent_output`.
- A size that depends on values (`nonzero`, `unique`): the tag `dynamic_output_shape`, or a
  conversion to a sparse layout. Indexing waits only if an index is a boolean mask.
- Linear algebra that checks its `info` on the host (`cholesky`, `eigh`, `svd`): by name.
- A copy to the host: `tolist`, `numpy` and `cpu`. They bypass the dispatcher, so they are wrapped.
- A copy to the device. A tensor built from Python or NumPy values during the run is taken to be on
  the host, and so is whatever is computed from such tensors alone; reading one is no wait. It is
  copied when a call names a device for it (`device=`, `to`, `type_as`, `new_tensor`), or when it
  meets a tensor of the device, as a list of indices does. A 0-d operand needs no copy.

Every other tensor is taken to be on the device, so make the inputs before the count starts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tag, Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_COMPOSITE = torch.DispatchKey.CompositeImplicitAutograd
_CHECKS_INFO = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_eigvals",
    "_linalg_svd",
    "cholesky",
    "cholesky_inverse",
    "linalg_eig",
    "linalg_pinv",
}
_SPARSIFIES = {"_coalesce", "_to_sparse", "_to_sparse_csc", "_to_sparse_csr"}
_ASSIGNS = {"index_put", "index_put_", "_index_put_impl_"}


class Counts(NamedTuple):
    launches: int
    waits: int


def count(run: Callable[[], Any]) -> Counts:
    """The launches and the host waits of one call of `run`."""
    with _Counter():
        torch.empty(0)  # a mode's first use imports modules, which must not see the wrappers
    counter = _Counter()
    with ExitStack() as stack:
        # A TorchFunctionMode would see these calls too, but torch suspends it in backward.
        for owner, names, wrap in (
            (Tensor, ("tolist", "numpy", "cpu"), counter.download),
            (Tensor, ("to", "type_as", "new_tensor"), counter.upload),
            (torch, ("tensor", "as_tensor", "asarray"), counter.upload),
        ):
            for name in names:
                stack.enter_context(patch.object(owner, name, wrap(getattr(owner, name))))
        with counter:
            run()
    return Counts(counter.launches, counter.waits)


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.launches = self.waits = 0
        self._host: dict[int, Tensor] = {}  # by id; holding them keeps the ids from being reused

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if _is_composite(func):
            with self:  # not `func.decompose`, which prefers the compiler's Python versions
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        result = func(*args, **kwargs)
        self.launches += not _is_view(func)
        operands = list(_tensors([*args, *kwargs.values()]))
        on_host = [tensor for tensor in operands if self._is_on_host(tensor)]
        if func is torch.ops.aten.lift_fresh.default or 0 < len(on_host) == len(operands):
            self._host.update((id(tensor), tensor) for tensor in _tensors([result]))
        elif _name(func) in _ASSIGNS:
            self.waits += self._waits_to_assign(*args[1:3])
        else:
            self.waits += _reads(func, args, kwargs) + sum(t.ndim > 0 for t in on_host)
        return result

    def download(self, method: Callable) -> Callable:
        def wrapper(tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
            self.waits += not self._is_on_host(tensor)
            result = method(tensor, *args, **kwargs)
            if isinstance(result, Tensor):
                result = result[...]  # the original stays on the device
                self._host[id(result)] = result
            return result

        return wrapper

    def upload(self, function: Callable) -> Callable:
        def wrapper(*args: Any, **kwargs: Any) -> Tensor:
            result = function(*args, **kwargs)
            places = [args[0]] if function.__name__ == "new_tensor" else args[1:]
            if self._is_on_host(result) and any(map(self._is_device, [*places, *kwargs.values()])):
                self.waits += 1
                if args and result is args[0]:
                    result = result[...]  # the original stays on the host
                del self._host[id(result)]
            return result

        return wrapper

    def _is_on_host(self, tensor: Tensor) -> bool:
        return id(tensor) in self._host

    def _is_device(self, place: Any) -> bool:
        if isinstance(place, Tensor):
            return not self._is_on_host(place)
        return isinstance(place, torch.device | str)

    def _waits_to_assign(self, indices: list, values: Tensor) -> int:
        given = list(_tensors(indices))
        masks = sum(index.dtype == torch.bool for index in given)
        copies = sum(map(self._is_on_host, given))
        if masks == len(given) == 1 and self._is_on_host(values) and values.ndim == 0:
            return copies  # torch runs `x[mask] = number` as `masked_fill_`
        return masks + copies + self._is_on_host(values)


def _name(func: Any) -> str:
    return func.overloadpacket.__name__


def _is_composite(func: Any) -> bool:
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    return (
        func.namespace == "aten"
        and has_kernel(func.name(), _COMPOSITE)
        and not has_kernel(func.name(), torch.DispatchKey.CPU)
    )


def _is_view(func: Any) -> bool:
    return func.is_view or Tag.inplace_view in func.tags or _name(func) == "_unsafe_view"


def _reads(func: Any, args: tuple, kwargs: dict) -> int:
    """How often the operation itself reads the device."""
    if _name(func) == "index":
        return sum(index.dtype == torch.bool for index in _tensors(args[1]))
    if kwargs.get("output_size") is not None:
        return 0
    return int(
        _name(func) in _CHECKS_INFO | _SPARSIFIES
        or kwargs.get("check_errors", False)
        or Tag.data_dependent_output in func.tags
        or Tag.dynamic_output_shape in func.tags
    )


def _tensors(values: list | tuple) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)
