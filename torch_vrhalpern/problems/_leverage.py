"""The paper's importance sampling, by each sample's curvature in the optimizer's metric: its leverage."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._runtime.replay import Replay
from .._runtime.vectors import Vector, pointing_at
from ..game import GameModule, _batches, _source
from ..optim import VRHalpernCurvature
from ..sampling import ImportanceSampler

_PROBES = 3  # random moves, each of which takes two evaluations of the losses
_NOISY_FROM = 2  # refreshes in an epoch of pairs


class LeverageSampler(ImportanceSampler):
    """Uniform until the pairs prove noisy. Rare features and small groups are then drawn more often.

    Attributes:
        evaluations: of single samples' losses, spent on leverages.
    """

    def __init__(self, num_samples: int, batch_size: int, seed: int) -> None:
        super().__init__(torch.ones(num_samples), batch_size, seed=seed)
        self.evaluations = self._refreshes = self._adapted_at = 0

    def adapt(self, game: GameModule, optimizer: VRHalpernCurvature, loader: DataLoader, batch_size: int) -> None:
        """Call this after each epoch. It measures afresh only once the run's cost has doubled."""
        refreshes, self._refreshes = optimizer.full_evaluations - self._refreshes, optimizer.full_evaluations
        if refreshes < _NOISY_FROM or optimizer.sample_evaluations < 2 * self._adapted_at:
            return
        self._adapted_at = optimizer.sample_evaluations
        moves = optimizer._random_moves(_PROBES, self._seed + optimizer.steps)
        if not moves:
            return
        leverage = _leverage(game, moves, loader, batch_size)
        self.evaluations += (1 + 2 * _PROBES) * self.num_samples
        if 0 < leverage.sum() < math.inf:  # half stays uniform, for what the probes miss
            self._draw_by((leverage / leverage.sum() + 1 / self.num_samples) / 2)

    def state_dict(self) -> dict[str, Any]:
        counts = self.evaluations, self._refreshes, self._adapted_at
        return super().state_dict() | {"probabilities": self.probabilities, "counts": counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._draw_by(state["probabilities"])
        self.evaluations, self._refreshes, self._adapted_at = state["counts"]


def _leverage(game: GameModule, moves: list[dict[Tensor, Tensor]], loader: DataLoader, batch_size: int) -> Tensor:
    """The second differences of each sample's losses along the moves."""
    params = list(moves[0])
    middle = [param.detach() for param in params]
    length = 0.3 / math.sqrt(sum(param.numel() for param in params))  # which makes a move 0.3 long in the metric
    ends = [[u + side * length * move[p] for u, p in zip(middle, params)] for move in moves for side in (1, -1)]

    def losses_at(point: Vector, batch: Any) -> Tensor:
        copy = _batches.map_batch(lambda column: column.clone() if torch.is_tensor(column) else column, batch)
        with pointing_at(params, point), torch.enable_grad():
            return torch.stack(list(game.losses(copy).values())).detach().cpu().double()

    source, found = _source.full_source(loader), []
    with Replay([game], params):
        for batch in source.read(source.chunks(batch_size)):
            batch = _batches.to_device(batch, params[0].device)
            around = torch.stack([losses_at(point, batch) for point in ends])
            found.append((around[::2] + around[1::2] - 2 * losses_at(middle, batch)).abs().sum((0, 1)))
    return torch.cat(found)
