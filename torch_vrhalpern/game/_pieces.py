"""How many samples a full pass evaluates at a time."""

import math
from typing import Any

import torch
from torch import Tensor

from .._runtime import ranks
from .._runtime.private_torch import AnyBatchNorm
from .._runtime.replay import RandomState, Replay
from .._runtime.vectors import pointing_at
from . import _batches
from ._source import Source

_BYTES = 2**23  # of a piece's data and activations. Beyond that they leave the cache, and calls cost nothing anyway.


def couples_samples(game: torch.nn.Module) -> bool:
    """Whether it has a BatchNorm that uses the statistics of the batch."""
    return any(isinstance(m, AnyBatchNorm) and (m.training or m.running_mean is None) for m in game.modules())


def piece_size(game: Any, source: Source) -> int:
    """The loader's batch size, or a multiple of it if a sample's loss is seen not to depend on its batch."""
    size = source.batch_size
    if source.loader.batch_sampler is None or len(source.indices) < 4 * size or couples_samples(game):
        return size
    params = list(game._trainable().values())
    with Replay([game], params):
        try:
            with pointing_at(params, [_nearby(param) for param in params]):
                batches = _batches_that_fit(game, source)
        except Exception:  # the game or its collate_fn takes no other batch size, or no such parameters
            batches = 1
    share = math.ceil(len(source.indices) / size / ranks.world_size())  # so that every rank has a piece
    return ranks.from_first(size * min(batches, share))


def _nearby(param: Tensor) -> Tensor:
    """At a special point, such as zero, samples may seem independent that are not."""
    draws = torch.rand(param.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(param)
    return param.detach() * (1 + draws / 10) + draws * (param == 0) / 10


def _batches_that_fit(game: Any, source: Source) -> int:
    """Evaluates the first and the last batch, apart and together."""
    first, last = list(source.indices[: source.batch_size]), list(source.indices[-source.batch_size :])
    device = next(game.parameters()).device
    batches = [_batches.to_device(batch, device) for batch in source.read([first, last, first + last])]
    devices = {param.device for param in game.parameters()}
    before = RandomState(devices)
    one, bytes_for_one = _losses_and_bytes(game, batches[0])
    if RandomState(devices).differs_from(before):
        return 1  # with noise, nothing can be compared
    other, _ = _losses_and_bytes(game, batches[1])
    both, bytes_for_two = _losses_and_bytes(game, batches[2])
    apart = torch.cat([one, other], 1)
    rounding = 100 * torch.finfo(both.dtype).eps * apart.abs().max()
    if not (both - apart).abs().max() <= min(rounding, 1e-4 * apart.abs().max()):
        return 1
    return max(1, _BYTES // max(1, bytes_for_two - bytes_for_one))


def _losses_and_bytes(game: Any, batch: Any) -> tuple[Tensor, int]:
    """Each player's losses, and the memory that the batch and its backward pass would take."""
    sizes = [column.nbytes for column in _batches.columns(batch) if isinstance(column, Tensor)]

    def note(saved: Tensor) -> Tensor:
        sizes.append(saved.numel() * saved.element_size())
        return saved.detach()

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(note, lambda t: t):
        losses = game.losses(batch)
    return torch.stack([loss.detach() for loss in losses.values()]), sum(sizes)
