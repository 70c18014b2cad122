"""A device called "pretend", which computes on the CPU, but has the rules of a GPU.

It refuses `.numpy()` and mixed devices, and its tensors' pointers lead nowhere. PyTorch cannot
unregister a device, so it belongs in a process of its own.
"""

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "pretend"
IS_POSSIBLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
operations = []  # the names of those that ran on it, other than views and copies

aten = torch.ops.aten
_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold"}
_MAY_MIX = {"copy_", "_copy_from", "index", "index_put_", "_index_put_impl_"}
_libraries = []


def register():
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16]
    _libraries.extend([torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")])
    _libraries[0].fallback(_dispatch, "PrivateUse1")
    _libraries[1].impl("_copy_from", _copy, "PrivateUse1")


def _is_there(value):
    return torch.is_tensor(value) and value.device.type == NAME


def _on_host(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    if not _is_there(value):
        return value
    layout = value.storage_offset(), value.shape, value.stride()
    return torch.empty(0, dtype=value.dtype).set_(value.untyped_storage().memory, *layout)


def _on_device(value):
    if not torch.is_tensor(value):
        return value
    memory = value.untyped_storage()
    tensor = torch._C._acc.create_empty_tensor((0,), value.dtype)
    storage = torch._C._construct_storage_from_data_pointer(64, tensor.device, memory.nbytes())
    storage.memory = memory
    layout = value.storage_offset(), value.shape, value.stride()
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU, tensor, storage, *layout)


def _copy(source, target, non_blocking=False):
    _on_host(target).copy_(_on_host(source))
    return target


def _dispatch(op, *args, **kwargs):
    name = op.overloadpacket.__name__
    if name in _VIEWS:
        return op.redispatch(_CPU, *args, **kwargs)
    tensors = [value for value in tree_leaves((args, kwargs)) if torch.is_tensor(value)]
    if name not in _MAY_MIX and any(t.ndim and not _is_there(t) for t in tensors):
        raise RuntimeError(f"{op} expected all tensors to be on the same device")
    if not name.startswith("empty"):
        operations.append(name)
    # A number that stood for a tensor arrives as a number again.
    kinds = (str(parameter.type) for parameter in op._schema.arguments)
    args = [
        torch.tensor(value, dtype=torch.result_type(tensors[0], value))
        if kind == "Tensor" and not torch.is_tensor(value)
        else value
        for value, kind in zip(args, kinds)
    ]
    originals = {}

    def brought(value):
        twin = _on_host(value)
        originals[id(twin)] = value, twin
        return twin

    def returned(result):
        if not torch.is_tensor(result) or id(result) not in originals:
            return _on_device(result)
        original = originals[id(result)][0]
        if (original.shape, original.stride()) != (result.shape, result.stride()):  # by out=
            original.data = _on_device(result)
        return original

    return tree_map(returned, op(*tree_map(brought, args), **tree_map(brought, kwargs)))
