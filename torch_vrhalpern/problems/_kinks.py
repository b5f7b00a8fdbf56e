"""A finish for losses with kinks, such as the hinge, where the operator jumps and no step size fits.

Shor's r-algorithm stretches the space along each jump that it meets. It serves one free player, alone or against
opponents whose payoff is linear, who then reply to each of its points. It has no guarantee.
"""

import torch
from torch import Tensor

from .._runtime.closure import Closure
from .._runtime.norms import gradient_mapping
from .._runtime.vectors import copy_into
from ..game import GameModule
from ..prox import SquaredL2

AT_A_KINK = (
    "The loss has a kink there, as a hinge has, so the residual cannot fall. The point is where Shor's method came to "
    "rest, which is usually the optimum. Smooth the loss to get a residual that certifies it."
)
_MOST_ENTRIES = 1024
_REPLY_STEP = 1e4  # of an opponent's proximal step, which is nearly its best reply
_ROUNDS = 2  # the second begins from the first one's reply, and removes what that step's length had cost
_STRETCH = 3.0
_LONGEST_SEARCH = 300


class KinkFinish:
    """Attributes:
    epochs: the full passes made.
    """

    def __init__(self, game: GameModule, full: Closure, max_epochs: float) -> None:
        self._game, self._full, self._max_epochs, self.epochs = game, full, max_epochs, 0
        self._names = {param: name for name, param in game._trainable().items()}
        (first, own), *others = game._players().items()
        resolvents = game.resolvents()
        self._own, self._resolvent = [param for param in own if param in self._names], resolvents.get(first)
        self._others = {p: resolvents.get(name) for name, params in others for p in params if p in self._names}
        self._centres = [param.detach().clone() for param in self._others]

    def run(self) -> bool:
        """Returns whether it applies and came to rest, which leaves the game there."""
        if not self._applies():
            return False
        for _ in range(_ROUNDS if self._others else 1):
            if not self._minimise(torch.cat([param.detach().flatten() for param in self._own])):
                return False
            self._centres = [param.detach().clone() for param in self._others]
        return True

    def residual(self) -> float:
        return gradient_mapping(self._game.param_groups(), self._operator(), step=1.0)

    def _applies(self) -> bool:
        is_free = self._resolvent is None or isinstance(self._resolvent, SquaredL2)
        is_zero_sum = not self._others or not self._game._defines("losses")
        if not (is_free and is_zero_sum and 0 < sum(param.numel() for param in self._own) <= _MOST_ENTRIES):
            return False
        first, again = self._operator(), self._operator()
        if not all(torch.equal(first[param], again[param]) for param in first):
            return False  # the trouble is noise
        self._reply(first)
        moved = self._operator()
        return all(torch.allclose(first[param], moved[param]) for param in self._others)

    def _operator(self) -> dict[Tensor, Tensor]:
        self.epochs += 1
        operator = self._game._operator(self._full)
        return {param: operator[name] for param, name in self._names.items()}

    @torch.no_grad()
    def _reply(self, operator: dict[Tensor, Tensor]) -> None:
        for (param, resolvent), centre in zip(self._others.items(), self._centres):
            moved = centre - _REPLY_STEP * operator[param]
            param.copy_(moved if resolvent is None else resolvent(moved, _REPLY_STEP))

    def _subgradient(self, point: Tensor) -> Tensor:
        with torch.no_grad():
            parts = point.split([param.numel() for param in self._own])
            copy_into(self._own, [part.view_as(param) for part, param in zip(parts, self._own)])
        if self._others:
            self._reply(self._operator())
        operator = self._operator()
        return torch.cat([operator[p].flatten() for p in self._own]) + getattr(self._resolvent, "weight", 0.0) * point

    def _minimise(self, point: Tensor) -> bool:
        stretch, step = torch.ones_like(point).diag(), 0.1 * float(point.norm()) or 1.0
        gradient, least_move = self._subgradient(point), min(1e-5, torch.finfo(point.dtype).eps ** 0.5)
        while self.epochs < self._max_epochs:
            seen = gradient @ stretch
            if not seen.any():
                return True
            direction, start, before = stretch @ (seen / seen.norm()), point, gradient
            for count in range(1, _LONGEST_SEARCH + 1):  # until the loss rises
                point = point - step * direction
                gradient = self._subgradient(point)
                if gradient @ direction <= 0:
                    break
                step *= 1.2 if count % 3 == 0 else 1.0
            else:
                return False
            if (point - start).norm() <= least_move * max(1.0, float(point.norm())):
                return True
            step *= 0.95 if count == 1 else 1.0
            jump = torch.nn.functional.normalize((gradient - before) @ stretch, dim=0, eps=1e-300)
            stretch.addr_(stretch @ jump, jump, alpha=1 / _STRETCH - 1)
        return False
