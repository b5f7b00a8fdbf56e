"""Noticing that a solve of a game will not get further, and saying what was seen."""

import math
from collections.abc import Iterable

from torch import Tensor

from ..._runtime.norms import distance, norm
from .._judge import Status

_LOOK_EVERY = 50  # exact residuals without a gain
_LONGEST_WAIT = 10_000  # for a point that still moves, as on a linear program's plateau


class StallWatch:
    """Follows the residuals, to tell a stall from slow progress.

    Attributes:
        status: what it has seen. If that is DRIFTING, `runaway` names the player.
    """

    def __init__(self, players: dict[str, list[Tensor]]) -> None:
        self._players = players
        self._level, self._gap_level, self._waited = math.inf, math.inf, 0
        self._last_seen = self._copy()
        self._first_norms: dict[str, float] = {}  # at the first look since a gain, when the units have shown
        self.status, self.runaway, self._seen = Status.STALLED, "", 0

    @property
    def has_long_gained_nothing(self) -> bool:
        """Whether progress stopped long ago, so that a larger budget would not help."""
        return self._waited >= max(4 * _LOOK_EVERY, self._seen / 2)

    def has_stalled(self, residual: float, gap: float, non_monotone: bool) -> bool:
        """Note an exact residual. A game that is not monotone may creep on for ever, so it must gain more."""
        self._waited, self._seen = self._waited + 1, self._seen + 1
        if residual < (0.5 if non_monotone else 0.9) * self._level or gap < 0.1 * self._gap_level:
            self._level, self._gap_level = min(residual, self._level), min(gap, self._gap_level)
            self._waited, self._first_norms = 0, {}
        if self._waited == 0 or self._waited % _LOOK_EVERY:
            return False
        before, self._last_seen = self._last_seen, self._copy()
        least_move = 1e-7 * norm(before)
        stands_still = self._waited >= 4 * _LOOK_EVERY and distance(before, self._last_seen) <= least_move
        self.look_for_cause(non_monotone)
        return self.status is not Status.STALLED or stands_still or self._waited >= _LONGEST_WAIT

    def look_for_cause(self, non_monotone: bool) -> None:
        norms = self._norms()
        self._first_norms = {name: self._first_norms.get(name) or now for name, now in norms.items()}
        growth = {name: now / (self._first_norms[name] or 1.0) for name, now in norms.items()}
        name = max(growth, key=growth.__getitem__)
        if non_monotone:
            self.status = Status.NOT_MONOTONE
        elif growth[name] > (1e4 if self._waited < 10 * _LOOK_EVERY else 10):
            self.status, self.runaway = Status.DRIFTING, name

    def _norms(self) -> dict[str, float]:
        return {name: norm(_detached(params)) for name, params in self._players.items()}

    def _copy(self) -> list[Tensor]:
        return [param.clone() for params in self._players.values() for param in _detached(params)]


def _detached(params: Iterable[Tensor]) -> list[Tensor]:
    return [param.detach() for param in params]
