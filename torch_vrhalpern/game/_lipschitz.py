"""Estimates of a game's Lipschitz constants, by power iteration on its per-sample Jacobians J_i.

They hold at the current parameters: everywhere if the operator is affine, and only nearby otherwise. Power iteration
approaches the constant from below.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.func import vjp
from torch.utils.data import DataLoader

from .._runtime import checks
from .._runtime.replay import Replay
from .._runtime.vectors import precise_dtype, wide_dtype
from . import _batches, _per_sample, _source
from ._module import GameModule
from ._per_sample import Named

_ELEMENTS = 2**21  # in one batch of per-sample operators
Product = Callable[[Named], Named]


def estimate_lipschitz(game: GameModule, loader: DataLoader, *, batch_size: int = 1, iterations: int = 30) -> float:
    """The L with mean |F_i(u) - F_i(v)|^2 <= L^2 |u - v|^2, which `InexactHalpern` and `VRFoRB` take.

    With a larger `batch_size` it is the smaller constant of the mean over such a batch, which those two may take
    when they run on batches of that size. Each iteration is one pass over the data; they stop early once the estimate
    has settled.
    """
    checks.count("iterations", iterations)
    checks.count("batch_size", batch_size)
    game, point = _widened(game)
    operator = _per_sample.mean if batch_size > 1 else _per_sample.vectorised
    vector, estimate = _start(point), 0.0
    for _ in range(iterations):
        length = _length(vector)
        unit, vector, samples, scale = _times(vector, 1 / length), _zeros(point), 0, 0.0
        with Replay([game], point.values()):  # every pass sees the same noise, and the caller sees none
            for batch in _read(game, loader, point, batch_size):
                forward, backward = _products(functools.partial(operator, game, batch=batch), point)
                image, size = forward(unit), _batches.size(batch)
                scale = scale or _length(image)  # J^T J v itself has the loss's scale squared, and may overflow
                for name, value in backward(_times(image, 1 / (scale or 1.0))).items():
                    vector[name].add_(value, alpha=size if batch_size > 1 else 1)
                samples += size
        before, estimate = estimate, math.sqrt(scale * _length(vector) / samples)
        if not estimate or abs(estimate - before) <= 1e-4 * estimate:
            break
    if not 0 < estimate < math.inf:
        raise ValueError(f"The operator's Jacobian has norm {estimate} here, which gives no step size. Pass lr=.")
    return estimate


def estimate_sample_lipschitz(game: GameModule, loader: DataLoader, *, iterations: int = 20) -> Tensor:
    """The Lipschitz constant L_i of each sample's operator, shape (n,).

    For convex losses, pass the largest L_i to `VRHalpern` as `lipschitz`. As the weights of an `ImportanceSampler`,
    the constants give a Lipschitz constant in expectation of at most their mean.
    """
    checks.count("iterations", iterations)
    game, shared = _widened(game)
    found = []
    with Replay([game], shared.values()):
        for batch in _read(game, loader, shared):
            size = _batches.lengths(batch)[0]
            point = {name: p.expand(size, *p.shape).clone() for name, p in shared.items()}
            operator = functools.partial(_per_sample.vectorised, game, batch=batch, point_per_sample=True)
            (forward, backward), vector = _products(operator, point), _start(point)
            for _ in range(iterations):
                vector = backward(_unit_rows(forward(_unit_rows(vector))))
            found.append(_row_norms(vector).to(next(iter(point.values())).dtype))
    return torch.cat(found)


def _zeros(like: Named) -> Named:
    return {name: torch.zeros_like(value) for name, value in like.items()}


def _start(like: Named) -> Named:
    generator = torch.Generator().manual_seed(0)
    return {name: torch.randn(value.shape, generator=generator).to(value) for name, value in like.items()}


def _times(vector: Named, factor: float) -> Named:
    return {name: value * factor for name, value in vector.items()}


def _length(vector: Named) -> float:
    return float(_row_norms({name: value[None] for name, value in vector.items()}))


def _row_norms(rows: Named) -> Tensor:
    """In float64, where the squares neither overflow nor vanish."""
    joined = torch.cat([value.reshape(len(value), -1) for value in rows.values()], 1)
    return torch.linalg.vector_norm(joined, dim=1, dtype=precise_dtype(joined.device))


def _unit_rows(rows: Named) -> Named:
    lengths = _row_norms(rows)
    lengths = lengths.where(lengths > 0, 1.0)
    return {name: value / lengths.to(value.dtype).view(-1, *[1] * (value.dim() - 1)) for name, value in rows.items()}


def _widened(game: GameModule) -> tuple[GameModule, Named]:
    """The game and its parameters, as a copy in float32 if they are in half precision, which would overflow."""
    if any(param.element_size() < 4 for param in game._trainable().values()):
        game = copy.deepcopy(game).float()
    return game, {name: param.detach() for name, param in game._trainable().items()}


def _in_float32_at_least(column: Any) -> Any:
    return column.to(wide_dtype(column)) if isinstance(column, Tensor) and column.is_floating_point() else column


def _read(game: GameModule, loader: DataLoader, point: Named, pool: int = 1) -> Iterator[Any]:
    _per_sample.refuse_coupling(game)
    source = _source.full_source(loader)
    size = max(1, min(256, _ELEMENTS // sum(p.numel() for p in point.values())))
    if pool > 1:  # random batches, as in training: neighbours in a dataset may be alike
        order = torch.randperm(len(source.indices), generator=torch.Generator().manual_seed(0))
        source.indices, size = [source.indices[i] for i in order.tolist()], pool
    device = next(iter(point.values())).device
    batches = (_batches.to_device(batch, device) for batch in source.read(source.chunks(size)))
    return (_batches.map_batch(_in_float32_at_least, batch) for batch in batches)


def _products(operator: Product, point: Named) -> tuple[Product, Product]:
    """v -> J v and w -> J^T w, with J the operator's Jacobian. J v is the derivative of J^T w in w."""
    try:
        values, transposed = vjp(operator, point)[:2]
        forward = vjp(transposed, _zeros(values))[1]
    except (RuntimeError, _per_sample.NotVectorisable) as error:
        raise ValueError(
            f"torch.func cannot differentiate this game's operator ({error}). Pass lr= or lipschitz= yourself."
        ) from error
    return lambda vector: forward((vector,))[0], lambda image: transposed(image)[0]
