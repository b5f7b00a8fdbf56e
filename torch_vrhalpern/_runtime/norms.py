"""Norms of vectors, and bringing them to the host."""

import math
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from .vectors import Group, Vector, sign, wide_dtype


def _norm_of(tensor: Tensor) -> Tensor:
    if tensor.is_cpu and tensor.numel() > 50_000 and tensor.dtype == torch.float32 and tensor.is_contiguous():
        # On a CPU, torch's norm runs on one thread, and takes twice as long as a dot product.
        flat = tensor.view(-1)
        return flat.dot(flat).sqrt_()
    return torch.linalg.vector_norm(tensor, dtype=wide_dtype(tensor))


def norms(vector: Vector) -> list[Tensor]:
    """One for each tensor, on its device, and in float32 at least."""
    return [_norm_of(tensor) for tensor in vector]


def read(scalars: Sequence[Tensor | float]) -> list[float]:
    """Bring 0-d tensors to the host in one synchronisation."""
    remote = [s for s in scalars if isinstance(s, Tensor) and not s.is_cpu]
    if not remote:
        return [float(s) for s in scalars]
    return torch.stack([torch.as_tensor(s, device=remote[0].device) for s in scalars]).tolist()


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
