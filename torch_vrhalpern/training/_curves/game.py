"""The curves of a whole game: each player's denoised residual, the balance between them, and the finding."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch.optim import Optimizer

from .diagnosis import FEWEST_WINDOWS
from .players import Player
from .windows import Watch

WINDOW = 50  # rounds
_LONGEST_ROUND = 25  # steps of one optimizer, after which a round ends without the others


class GameCurves:
    """A round is over when every optimizer has stepped, so that all players' curves share one axis."""

    def __init__(self, players: Sequence[Player]) -> None:
        self.watches = [Watch(player) for player in players]
        self.rounds = 0
        self._turns = {player.optimizer: 0 for player in players}

    def read_gradients(self, optimizer: Optimizer) -> None:
        for watch in self.watches:
            if watch.player.optimizer is optimizer:
                watch.add()

    def after_step(self, optimizer: Optimizer) -> dict[str, float]:
        """The points that are due, by tag."""
        self._turns[optimizer] += 1
        begun = {watch.player.optimizer for watch in self.watches if watch.steps}
        waited_for = begun if self.rounds else self._turns  # not a critic that begins late
        if not all(self._turns[each] for each in waited_for) and self._turns[optimizer] < _LONGEST_ROUND:
            return {}
        is_alone = not self.rounds and len(begun) < len(self._turns)
        self.rounds += self._turns[optimizer] if is_alone else 1
        self._turns = dict.fromkeys(self._turns, 0)
        return self._close_window() if self.rounds % WINDOW == 0 else {}

    def _close_window(self) -> dict[str, float]:
        closed = {}
        for watch in self.watches:
            known = len(watch.windows)
            watch.close()
            if len(watch.windows) > known:
                closed[watch.player.name] = watch.windows[-1]
        if not closed:
            return {}
        points = {
            "residual/denoised": math.hypot(*(window.denoised for window in closed.values())),
            "residual/floor": math.hypot(*(window.floor for window in closed.values())),
        }
        for name, window in closed.items():
            ending = f"/{name}" if len(self.watches) > 1 else ""
            points |= {f"residual/denoised{ending}": window.denoised, f"residual/floor{ending}": window.floor}
            points |= {f"balance/signal{ending}": window.signal, f"balance/pace{ending}": window.pace}
        return points

    def can_tell(self) -> bool:
        return any(len(watch.windows) >= FEWEST_WINDOWS for watch in self.watches)

    def state_dict(self) -> dict[str, Any]:
        players = [[watch.player.name, watch.state_dict()] for watch in self.watches]
        return {"rounds": self.rounds, "turns": list(self._turns.values()), "players": players}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """A player that the state does not know starts again."""
        self.rounds = state["rounds"]
        self._turns |= dict(zip(self._turns, state["turns"]))
        saved = list(state["players"])
        self.watches = [Watch(watch.player) for watch in self.watches]
        for watch in self.watches:
            if names := [number for number, (name, _) in enumerate(saved) if name == watch.player.name]:
                watch.load_state_dict(saved.pop(names[0])[1])
