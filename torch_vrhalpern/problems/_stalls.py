"""Noticing that a solve of a game will not get further, and saying what was seen."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._runtime.norms import distance, norm

NOT_MONOTONE = (
    "The game is not monotone: between two points, the operator changed against the move, as it does where a player's "
    "loss is not convex in its own parameters."
)
_LOOK_EVERY = 50  # exact residuals without a gain
_LONGEST_WAIT = 10_000  # for a point that still moves, as on a linear program's plateau


def ran_off(player: str, norm: float) -> str:
    return (
        f"The residual stopped falling while player {player!r} ran off to a norm of {norm:.1e}, so there seems to be "
        "no solution: the constraints are infeasible, or the loss is unbounded. Loosen the constraints, or add a ridge."
    )


class StallWatch:
    """Attributes:
    cause: once it has stalled, what shows that the game is at fault, if anything does.
    """

    def __init__(self, players: dict[str, list[Tensor]]) -> None:
        self._players = players
        self._level, self._waited = math.inf, 0
        self._norms_at_gain, self._last_seen = self._norms(), self._copy()
        self.cause: str | None = None

    def has_stalled(self, residual: float, non_monotone: bool) -> bool:
        """Note an exact residual. A game that is not monotone may creep on for ever, so it must gain more."""
        self._waited += 1
        if residual < (0.5 if non_monotone else 0.9) * self._level:
            self._level, self._waited, self._norms_at_gain = residual, 0, self._norms()
        if self._waited == 0 or self._waited % _LOOK_EVERY:
            return False
        before, self._last_seen = self._last_seen, self._copy()
        least_move = (1e-7 if before[0].dtype == torch.float64 else 1e-4) * norm(before)
        stands_still = self._waited >= 4 * _LOOK_EVERY and distance(before, self._last_seen) <= least_move
        self.look_for_cause(non_monotone)
        return self.cause is not None or stands_still or self._waited >= _LONGEST_WAIT

    def look_for_cause(self, non_monotone: bool) -> None:
        norms = self._norms()
        growth = {name: now / max(self._norms_at_gain[name], 1.0) for name, now in norms.items()}
        name = max(growth, key=growth.__getitem__)
        if non_monotone:
            self.cause = f"{NOT_MONOTONE} Check the signs of the losses, or train it with fit()."
        elif growth[name] > (1e4 if self._waited < 10 * _LOOK_EVERY else 10):
            self.cause = ran_off(name, norms[name])

    def _norms(self) -> dict[str, float]:
        return {name: norm(_detached(params)) for name, params in self._players.items()}

    def _copy(self) -> list[Tensor]:
        return [param.clone() for params in self._players.values() for param in _detached(params)]


def _detached(params: Iterable[Tensor]) -> list[Tensor]:
    return [param.detach() for param in params]
