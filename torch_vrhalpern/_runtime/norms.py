"""Norms of vectors, and bringing them to the host."""

import math
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from .vectors import Group, Vector, sign


def norms(vector: Vector) -> list[Tensor]:
    """One for each tensor, on its device, and in float32 at least."""
    if not vector:
        return []
    wide = [tensor if tensor.element_size() >= 4 else tensor.float() for tensor in vector]
    return list(torch._foreach_norm(wide))


def distances(first: Vector, second: Vector) -> list[Tensor]:
    """One for each pair of tensors, on its device. Only a few million differences are held at a time."""
    found, start, entries = list[Tensor](), 0, 0
    for end, tensor in enumerate(first, 1):
        entries += tensor.numel()
        if entries >= 2**22 or end == len(first):
            found += norms(list(torch._foreach_sub(first[start:end], second[start:end])))
            start, entries = end, 0
    return found


def read(scalars: Sequence[Tensor | float]) -> list[float]:
    """Bring 0-d tensors to the host in one synchronisation."""
    tensors = [scalar for scalar in scalars if isinstance(scalar, Tensor)]
    if len({tensor.device for tensor in tensors}) > 1:
        tensors = [tensor.to(tensors[0].device) for tensor in tensors]
    values = iter(torch.stack(tensors).tolist() if tensors else ())
    return [float(next(values) if isinstance(scalar, Tensor) else scalar) for scalar in scalars]


def norm(vector: Vector) -> float:
    return math.hypot(*read(norms(vector))) if vector else 0.0


def distance(first: Vector, second: Vector) -> float:
    return norm([one - other for one, other in zip(first, second)])


def gradient_mapping(groups: Iterable[Group], gradients: Mapping[Tensor, Tensor], step: float | None = None) -> float:
    """|u - J_{s G}(u - s F(u))| / s: a residual that needs no subgradient. `step` is s, and defaults to each lr."""
    parts = []
    for group in groups:
        s = step or float(group.get("lr", 0)) or 1.0
        for param in group["params"]:
            if param not in gradients:
                continue
            value, point = sign(group) * gradients[param].to_dense(), param.detach()
            if group.get("prox") is not None:
                value = (point - group["prox"](point - s * value, s)) / s
            parts.append(value)
    return norm(parts)
