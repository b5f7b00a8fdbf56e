"""Noticing that a solve of a game will not get further, and saying what was seen."""

import math
from collections.abc import Iterable

from torch import Tensor

from .._runtime.norms import distance, norm

NOT_MONOTONE = (
    "The game is not monotone: between two points, the operator changed against the move, as it does where a player's "
    "loss is not convex in its own parameters."
)
NO_MINIMUM = (
    "The loss has fallen below 1e-30 of its start and goes on falling, as it does on classes that a plane separates, "
    "where there is no solution at finite weights. Add a ridge."
)
STUCK = (
    "The residual stopped falling, as it does under noise, or at a kink in the loss that was not restated. "
    "Call game.eval() to turn noise off, or write the kink with abs, relu, clamp, maximum or where."
)
_EITHER = "the constraints are infeasible, or a loss is unbounded. Loosen the constraints, or add a ridge"
_LOOK_EVERY = 50  # exact residuals without a gain
_LONGEST_WAIT = 10_000  # for a point that still moves, as on a linear program's plateau


def ran_off(player: str, maximises: bool | None) -> str:
    """Multipliers are the ones that maximise. `maximises` is None unless the game is zero-sum or has one player."""
    if maximises is None:
        fault = _EITHER
    elif maximises:
        fault = "the constraints are infeasible, if that player holds their multipliers. Loosen them"
    else:
        fault = "the loss is unbounded below. Add a constraint or a ridge"
    return f"The player {player!r} ran off without end, so there is no solution: {fault}."


class StallWatch:
    """Attributes:
    cause: once it has stalled, what shows that the game is at fault, if anything does.
    """

    def __init__(self, players: dict[str, list[Tensor]]) -> None:
        self._players = players
        self._level, self._gap_level, self._waited = math.inf, math.inf, 0
        self._last_seen = self._copy()
        self._first_norms: dict[str, float] = {}  # at the first look since a gain, when the units have shown
        self.cause: str | None = None

    def has_stalled(self, residual: float, gap: float, non_monotone: bool) -> bool:
        """Note an exact residual. A game that is not monotone may creep on for ever, so it must gain more."""
        self._waited += 1
        if residual < (0.5 if non_monotone else 0.9) * self._level or gap < 0.1 * self._gap_level:
            self._level, self._gap_level = min(residual, self._level), min(gap, self._gap_level)
            self._waited, self._first_norms = 0, {}
        if self._waited == 0 or self._waited % _LOOK_EVERY:
            return False
        before, self._last_seen = self._last_seen, self._copy()
        least_move = 1e-7 * norm(before)
        stands_still = self._waited >= 4 * _LOOK_EVERY and distance(before, self._last_seen) <= least_move
        self.look_for_cause(non_monotone)
        return self.cause is not None or stands_still or self._waited >= _LONGEST_WAIT

    def look_for_cause(self, non_monotone: bool) -> None:
        norms = self._norms()
        self._first_norms = {name: self._first_norms.get(name) or now for name, now in norms.items()}
        growth = {name: now / (self._first_norms[name] or 1.0) for name, now in norms.items()}
        name = max(growth, key=growth.__getitem__)
        if non_monotone:
            self.cause = f"{NOT_MONOTONE} Check the signs of the losses, or train it with fit()."
        elif growth[name] > (1e4 if self._waited < 10 * _LOOK_EVERY else 10):
            self.cause = (
                f"The residual stopped falling while the player {name!r} ran off, so there seems to be no solution: "
                f"{_EITHER}."
            )

    def _norms(self) -> dict[str, float]:
        return {name: norm(_detached(params)) for name, params in self._players.items()}

    def _copy(self) -> list[Tensor]:
        return [param.clone() for params in self._players.values() for param in _detached(params)]


def _detached(params: Iterable[Tensor]) -> list[Tensor]:
    return [param.detach() for param in params]
