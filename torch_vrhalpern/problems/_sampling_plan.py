"""Choosing between full passes and pairs for VRHalpernCurvature, and their batch sizes, by what they cost."""

import math
from typing import Any, NamedTuple

from torch.utils.data import DataLoader, Subset

from .._runtime.replay import Replay
from ..game import GameModule, _batches, _pieces, _source
from ..optim import VRHalpernCurvature
from ._leverage import LeverageSampler

_BATCH_ELEMENTS = 2**19  # A call on this many numbers takes about as long as its overhead, and they stay in the cache.
_FEWEST_BATCHES = 16  # of that size in the data, for pairs to save time


class SamplingPlan(NamedTuple):
    """Attributes:
    loader: draws the batches of pairs, and tells a full closure how to draw the curvature's samples.
    sampler: the loader's, or None if every step is a full pass.
    numbers: what a full pass costs, as the numbers that it reads.
    """

    loader: DataLoader
    num_samples: int
    full_batch_size: int
    sampler: LeverageSampler | None = None
    numbers: int = 0

    def optimizer(self, game: GameModule, seed: int, **options: Any) -> VRHalpernCurvature:
        return VRHalpernCurvature(game.param_groups(), seed=seed, **options)

    def after_epoch(self, game: GameModule, optimizer: VRHalpernCurvature) -> None:
        if self.sampler is not None:
            self.sampler.adapt(game, optimizer, self.loader, self.full_batch_size)

    def evaluations(self, optimizer: VRHalpernCurvature) -> int:
        return optimizer.sample_evaluations + (0 if self.sampler is None else self.sampler.evaluations)


def plan_sampling(
    game: GameModule, loader: DataLoader, seed: int, fewest_batches: float = _FEWEST_BATCHES
) -> SamplingPlan:
    source = _source.full_source(loader)
    n = len(source.indices)
    with Replay([], game.parameters()):
        elements = _batches.elements(next(source.read([source.indices[:1]])))
    # A sample costs the reading of its numbers, or its products with the parameters if those are many.
    per_sample = max(16, elements, sum(param.numel() for param in game.parameters()) // 16)
    if source.holds_batches or loader.batch_sampler is None or _pieces.couples_samples(game):
        return SamplingPlan(loader, n, max(1, source.batch_size), numbers=n * per_sample)
    full_batch_size = min(n, max(source.batch_size, _BATCH_ELEMENTS // per_sample))
    if n * per_sample < fewest_batches * _BATCH_ELEMENTS / 2:
        return SamplingPlan(loader, n, full_batch_size, numbers=n * per_sample)
    sampler = LeverageSampler(n, min(n // 8, max(2 * _BATCH_ELEMENTS // per_sample, math.isqrt(n))) or 1, seed)
    is_whole = source.indices == range(len(loader.dataset))  # type: ignore[arg-type]
    dataset = loader.dataset if is_whole else Subset(loader.dataset, source.indices)
    drawing = DataLoader(dataset, batch_sampler=sampler, collate_fn=loader.collate_fn)
    return SamplingPlan(drawing, n, full_batch_size, sampler, n * per_sample)
