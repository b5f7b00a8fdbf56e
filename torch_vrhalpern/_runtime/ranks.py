"""Agreement between the processes of a torch.distributed run."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def on_device_of(tensors: Iterable[Tensor]) -> AbstractContextManager[Any]:
    """Make the first tensor's device the current one. NCCL sends Python objects through that."""
    device = next((tensor.device for tensor in tensors), None) if world_size() > 1 else None
    if device is None or device.type not in ("cuda", "xpu"):
        return nullcontext()
    return torch.get_device_module(device).device(device)


def from_first(value: T) -> T:
    """Rank 0's value, on every rank."""
    box = [value]
    if world_size() > 1:
        dist.broadcast_object_list(box, src=0)
    return box[0]


def from_all(value: T) -> list[T]:
    """Every rank's value, on every rank."""
    values = [value] * world_size()
    if len(values) > 1:
        dist.all_gather_object(values, value)
    return values


def average(tensors: Sequence[Tensor], weight: int, vote: bool) -> tuple[int, bool]:
    """Replace `tensors` with their weighted mean over the ranks, in one all-reduce.

    Returns the sum of the weights, and whether any rank voted.
    """
    tail = tensors[0].new_tensor([weight, vote], dtype=torch.float32)
    flat = torch.cat([*(t.reshape(-1) for t in tensors), tail])
    flat[:-2] *= weight
    dist.all_reduce(flat)
    total, votes = flat[-2:].tolist()
    for tensor, part in zip(tensors, flat[:-2].div_(total).split([t.numel() for t in tensors])):
        tensor.copy_(part.view(tensor.shape))
    return round(total), votes > 0
