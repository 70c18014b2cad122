"""Messages between a leading process and the others of its group."""

from __future__ import annotations

import io
import pickle
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_FRAME = 1024  # bytes; a message whose description fits needs no second broadcast
_PREFIX = 8  # of these, for the description's length


def is_distributed(value: Any) -> bool:
    """Whether it is a DTensor. Their module is slow to import, and whoever holds one has it."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


@dataclass(frozen=True)
class Split:
    """In a message, a tensor of which each process gets only its own part of the last axis."""

    whole: Tensor
    sizes: Sequence[int]


def pack(value: Any) -> tuple[bytes, list]:
    """A description of `value`, and the tensors and splits that it leaves out."""
    found, stream = list[Any](), io.BytesIO()

    class Packer(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, Tensor | Split):
                return None
            found.append(part)
            return len(found) - 1

    Packer(stream).dump(value)
    tensors = found.copy()
    found.clear()  # the class is freed late, and must not keep them alive
    return stream.getvalue(), tensors


def unpack(description: bytes, tensors: Sequence[Tensor]) -> Any:
    unpacker = _Unpacker(io.BytesIO(description))
    unpacker.tensors = tensors
    return unpacker.load()


class _Unpacker(pickle.Unpickler):
    tensors: Sequence[Tensor]

    def persistent_load(self, place: int) -> Tensor:
        return self.tensors[place]


class Team:
    """A process group, led by its rank 0. All its processes call each method together."""

    def __init__(self, group: Any, device: torch.device) -> None:
        self.group, self.device, self.rank = group, device, dist.get_rank(group)
        self.size, self.is_leader = dist.get_world_size(group), self.rank == 0
        self.addresses = [dist.get_global_rank(group, rank) for rank in range(self.size)]

    def share(self, value: Any = None) -> Any:
        """The leader's `value`, on every process."""
        description, parts = pack(value)
        layouts = [
            (p.whole.shape, p.whole.dtype, p.sizes)
            if isinstance(p, Split)
            else (p.shape, p.dtype, None)
            for p in parts
        ]
        description, layouts = pickle.loads(self._share_bytes(pickle.dumps((description, layouts))))
        parts = parts if self.is_leader else [None] * len(layouts)
        return unpack(description, [self._deliver(p, *own) for p, own in zip(parts, layouts)])

    def everyones(self, value: Any) -> list:
        """Each process's `value`, which is small and holds no tensor, on every process."""
        values = [None] * self.size
        dist.all_gather_object(values, value, self.group)
        return values

    def total(self, addend: Tensor) -> Tensor:
        """On the leader, the sum over the processes. `addend` is overwritten."""
        addend = addend.contiguous()
        dist.reduce(addend, self.addresses[0], group=self.group)
        return addend

    def mean(self, value: Tensor) -> Tensor:
        """The mean over the processes, on each of them."""
        share = (value / self.size).contiguous()
        dist.all_reduce(share, group=self.group)
        return share

    def joined(self, part: Tensor, sizes: Sequence[int], axis: int = -1) -> Tensor:
        """On the leader, the parts side by side. `sizes` are their lengths along `axis`."""
        if not self.is_leader:
            if part.numel():
                dist.send(part.contiguous(), self.addresses[0], self.group)
            return part
        shape, parts = list(part.shape), [part]
        for shape[axis] in sizes[1:]:
            parts.append(part.new_empty(shape))
        self._with_each_follower(dist.irecv, parts)
        return torch.cat(parts, axis)

    def _share_bytes(self, data: bytes) -> bytes:
        frame = self._broadcast_bytes(len(data).to_bytes(_PREFIX, "little") + data, _FRAME)
        end = _PREFIX + int.from_bytes(frame[:_PREFIX], "little")
        if end > _FRAME:
            frame += self._broadcast_bytes(data[_FRAME - _PREFIX :], end - _FRAME)
        return frame[_PREFIX:end]

    def _broadcast_bytes(self, data: bytes, size: int) -> bytes:
        buffer = torch.frombuffer(bytearray(data[:size].ljust(size)), dtype=torch.uint8)
        buffer = buffer.to(self.device)
        dist.broadcast(buffer, self.addresses[0], self.group)
        return buffer.cpu().numpy().tobytes()

    def _deliver(self, part: Any, shape: tuple, dtype: torch.dtype, sizes: Any) -> Tensor:
        if sizes is not None and self.is_leader:
            pieces = [v.contiguous() for v in part.whole.detach().split_with_sizes(sizes, -1)]
            self._with_each_follower(dist.isend, pieces)
            return pieces[0]
        if self.is_leader:
            # A copy, since a backend's own threads may not write to an inference tensor.
            tensor = part.detach().to(self.device, memory_format=torch.contiguous_format, copy=True)
        else:
            shape = shape if sizes is None else (*shape[:-1], sizes[self.rank])
            tensor = torch.empty(shape, dtype=dtype, device=self.device)
        if tensor.numel() and sizes is None:
            dist.broadcast(tensor, self.addresses[0], self.group)
        elif tensor.numel():
            dist.recv(tensor, self.addresses[0], self.group)
        return tensor

    def _with_each_follower(self, transfer: Any, parts: list[Tensor]) -> None:
        pairs = zip(parts[1:], self.addresses[1:])
        for work in [
            transfer(part, address, self.group) for part, address in pairs if part.numel()
        ]:
            work.wait()
