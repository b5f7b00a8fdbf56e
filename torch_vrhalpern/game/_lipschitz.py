"""Estimates of a game's Lipschitz constants, by power iteration on its per-sample Jacobians J_i.

They hold at the current parameters: everywhere if the operator is affine, and only nearby otherwise. Power iteration
approaches the constant from below.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.func import vjp
from torch.utils.data import DataLoader

from .._runtime import checks
from .._runtime.norms import norm
from .._runtime.replay import Replay
from . import _batches, _per_sample, _source
from ._module import GameModule
from ._per_sample import Named

_ELEMENTS = 2**21  # in one batch of per-sample operators


def estimate_lipschitz(game: GameModule, loader: DataLoader, *, batch_size: int = 1, iterations: int = 30) -> float:
    """The L with mean |F_i(u) - F_i(v)|^2 <= L^2 |u - v|^2, which `InexactHalpern` and `VRFoRB` take.

    With a larger `batch_size` it is the smaller constant of the mean over such a batch, which those two may take
    when they run on batches of that size. Each iteration is one pass over the data; they stop early once the estimate
    has settled.
    """
    checks.count("iterations", iterations)
    checks.count("batch_size", batch_size)
    point = {name: p.detach() for name, p in game._trainable().items()}
    vector, estimate = _start(point), 0.0
    for _ in range(iterations):
        length = norm(list(vector.values()))
        unit, vector, samples = {n: v / length for n, v in vector.items()}, _zeros(point), 0
        with Replay([game], point.values()):  # every pass sees the same noise, and the caller sees none
            for batch in _read(game, loader, point, batch_size):
                for name, value in _gram(game, point, batch, pooled=batch_size > 1)(unit).items():
                    vector[name] += value
                samples += _batches.lengths(batch)[0]
        before, estimate = estimate, (norm(list(vector.values())) / samples) ** 0.5
        if abs(estimate - before) <= 1e-4 * estimate:
            break
    if not 0 < estimate < float("inf"):
        raise ValueError(f"The operator's Jacobian has norm {estimate} here, which gives no step size. Pass lr=.")
    return estimate


def estimate_sample_lipschitz(game: GameModule, loader: DataLoader, *, iterations: int = 20) -> Tensor:
    """The Lipschitz constant L_i of each sample's operator, shape (n,).

    For convex losses, pass the largest L_i to `VRHalpern` as `lipschitz`. As the weights of an `ImportanceSampler`,
    the constants give a Lipschitz constant in expectation of at most their mean.
    """
    checks.count("iterations", iterations)
    shared = {name: p.detach() for name, p in game._trainable().items()}
    found = []
    with Replay([game], shared.values()):
        for batch in _read(game, loader, shared):
            size = _batches.lengths(batch)[0]
            point = {name: p.expand(size, *p.shape).clone() for name, p in shared.items()}
            gram, vector = _gram(game, point, batch, point_per_sample=True), _start(point)
            for _ in range(iterations):
                lengths = _row_norms(vector).clamp(min=1e-30)
                vector = gram({n: v / lengths.view(-1, *[1] * (v.dim() - 1)) for n, v in vector.items()})
            found.append(_row_norms(vector).sqrt())
    return torch.cat(found)


def _zeros(like: Named) -> Named:
    return {name: torch.zeros_like(value) for name, value in like.items()}


def _start(like: Named) -> Named:
    generator = torch.Generator().manual_seed(0)
    return {name: torch.randn(value.shape, generator=generator).to(value) for name, value in like.items()}


def _row_norms(rows: Named) -> Tensor:
    return torch.cat([value.reshape(len(value), -1) for value in rows.values()], 1).norm(dim=1)


def _read(game: GameModule, loader: DataLoader, point: Named, pool: int = 1) -> Iterator[Any]:
    _per_sample.refuse_coupling(game)
    source = _source.full_source(loader)
    size = max(1, min(256, _ELEMENTS // sum(p.numel() for p in point.values())))
    if pool > 1:  # random batches, as in training: neighbours in a dataset may be alike
        order = torch.randperm(len(source.indices), generator=torch.Generator().manual_seed(0))
        source.indices, size = [source.indices[i] for i in order.tolist()], pool
    device = next(iter(point.values())).device
    return (_batches.to_device(batch, device) for batch in source.read(source.chunks(size)))


def _gram(
    game: GameModule, point: Named, batch: Any, *, point_per_sample: bool = False, pooled: bool = False
) -> Callable[[Named], Named]:
    """v -> J^T J v, with J the Jacobian of the batch's stacked operators. J v is the derivative of J^T w in w."""

    def operators(at: Named) -> Named:
        rows = _per_sample.vectorised(game, at, batch, point_per_sample)
        return {name: row.mean(0).expand_as(row) for name, row in rows.items()} if pooled else rows

    try:
        values, transposed = vjp(operators, point)[:2]
        forward = vjp(transposed, _zeros(values))[1]
    except (RuntimeError, _per_sample.NotVectorisable) as error:
        raise ValueError(
            f"torch.func cannot differentiate this game's operator ({error}). Pass lr= or lipschitz= yourself."
        ) from error
    return lambda vector: transposed(forward((vector,))[0])[0]
