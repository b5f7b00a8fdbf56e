"""Norms of vectors, and bringing them to the host."""

import math
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from .vectors import Group, Vector, sign, wide_dtype


def norms(vector: Vector) -> Sequence[Tensor]:
    """One for each tensor, on its device."""
    # On a CPU, torch's norm runs on one thread, and takes twice as long as a dot product.
    if not vector[0].is_cpu:
        return torch._foreach_norm(vector)
    return [
        (flat := t.view(-1)).dot(flat).sqrt_()
        if t.numel() > 50_000 and t.dtype == torch.float32 and t.is_contiguous()
        else torch.linalg.vector_norm(t, dtype=wide_dtype(t))
        for t in vector
    ]


def read(scalars: Sequence[Tensor]) -> list[float]:
    """Bring 0-d tensors to the host in one synchronisation."""
    if all(s.is_cpu for s in scalars):
        return [s.item() for s in scalars]
    return torch.stack([s.to(scalars[0].device) for s in scalars]).tolist()


def norm(vector: Vector) -> float:
    return math.hypot(*read(norms(vector))) if vector else 0.0


def distance(first: Vector, second: Vector) -> float:
    return norm(list(torch._foreach_sub(first, second)))


def gradient_mapping(groups: Iterable[Group], gradients: Mapping[Tensor, Tensor], step: float | None = None) -> float:
    """|u - J_{s G}(u - s F(u))| / s: a residual that needs no subgradient. `step` is s, and defaults to each lr."""
    parts = []
    for group in groups:
        s = step or float(group.get("lr", 0)) or 1.0
        for param in filter(gradients.__contains__, group["params"]):
            value, point = sign(group) * gradients[param].to_dense(), param.detach()
            parts.append(value if group.get("prox") is None else (point - group["prox"](point - s * value, s)) / s)
    return norm(parts)
