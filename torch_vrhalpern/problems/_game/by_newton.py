"""Trying Newton's method on a GameModule: with and without restating its kinks, from zero and from the user's start."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from ..._runtime.replay import Replay
from ...game import _batches, _source
from ...prox import SquaredL2
from .._judge import Status, ran_off
from .._newton.boxed import can_be_boxed
from .._newton.operator import NotConvex, Unsuitable, allowed, residual
from .._newton.solver import Outcome, solve_by_newton
from .._search import Search
from .float64 import widened
from .operator import GameOperator
from .preparing import Prepared

_MOST_ENTRIES, _MOST_ENTRIES_WITH_KINKS = 1024, 4096
_MOST_NUMBERS = 2**23  # in the data of a smooth game. Beyond that, steps on batches are faster.
_MOST_IN_MEMORY = 2**27  # numbers, in any game
_MOST_COUPLINGS = 2**26  # switches times entries. Several matrices of this size are held, of 0.5 GB each.
_FEWEST_STEPS = 20  # that the budget must allow


class NewtonOnGame:
    def __init__(self, search: Search, game: Prepared) -> None:
        self._search, self._prepared, self._game, self._plan = search, game, game.module, game.plan
        self._params = list(game.module._trainable().values())
        self._is_narrow = set(game.dtypes.values()) != {torch.float64}
        self.was_tried = False

    def run(self, as_last_resort: bool = False) -> Status:
        """Try Newton's method, and leave the game as it was. A large smooth game is tried only `as_last_resort`."""
        start = [param.data for param in self._params]
        try:
            with Replay([self._game], self._params):
                for operator in self._operators(as_last_resort):
                    status = self._solve(operator, is_second=self.was_tried)
                    self._search.epochs, self.was_tried = operator.epochs, True
                    if status.is_final:
                        return status
                    self._restore(start)
        finally:
            self._restore(start)
        return Status.UNSUITABLE

    def _restore(self, start: list[Tensor]) -> None:
        for param, value in zip(self._params, start):
            param.data = value

    def _operators(self, as_last_resort: bool) -> Iterator[GameOperator]:
        game, plan, size = self._game, self._plan, sum(param.numel() for param in self._params)
        if not self._is_possible(size):
            return
        is_small = size <= _MOST_ENTRIES and plan.numbers <= _MOST_NUMBERS
        takes_smooth = is_small or as_last_resort or self._has_no_free_player()
        if not takes_smooth:
            first = GameOperator(game, [next(self._read())], 1, with_kinks=True).switches
            if not 0 < first * size * plan.num_samples / plan.full_batch_size <= _MOST_COUPLINGS:
                return
        batches = list(self._read())
        if type(plan.loader.dataset) not in (TensorDataset, Tensor) and not all(map(_same, batches, self._read())):
            return  # the data is drawn afresh in each pass
        for with_kinks in (True, False) if takes_smooth else (True,):
            operator = GameOperator(game, batches, plan.num_samples, with_kinks)
            operator.epochs = self._search.epochs
            if operator.is_noisy:
                return
            if operator.switches * size <= _MOST_COUPLINGS:
                yield operator
            if not operator.switches:
                return

    def _has_no_free_player(self) -> bool:
        """Whether every player is constrained. VRHalpernCurvature is slow on such games."""
        held = {param for param, resolvent in self._game._resolvents().items() if type(resolvent) is not SquaredL2}
        players = self._game._players().values()
        return len(players) > 1 and all(held.intersection(own) for own in players)

    def _is_possible(self, size: int) -> bool:
        owned = [param for own in self._game._players().values() for param in own if param.requires_grad]
        is_plain = all(p.dtype == torch.float64 and p.device == self._params[0].device for p in self._params)
        fits = size <= _MOST_ENTRIES_WITH_KINKS and self._plan.numbers <= _MOST_IN_MEMORY
        is_affordable = fits and _FEWEST_STEPS * (size + 1) <= self._search.goal.max_epochs
        is_registered = len(owned) == len(self._params)
        return is_plain and is_affordable and is_registered and can_be_boxed(self._game._resolvents().values())

    def _read(self) -> Iterator[Any]:
        source = _source.full_source(self._plan.loader)
        for batch in source.read(source.chunks(self._plan.full_batch_size)):
            batch = _batches.to_device(batch, self._params[0].device)
            yield _batches.map_batch(widened, batch) if self._is_narrow else batch

    def _solve(self, operator: GameOperator, is_second: bool) -> Status:
        """Solve from zero, which is the same point in any units, and check convexity at the user's start too.

        After the kinks have failed, zero comes last: torch gives some of them no slope there, convex or not.
        """
        origin, given = operator.point(at_origin=True), operator.point()
        starts = [origin, given] if given[: operator.dense_size].any() else [origin]
        for start in reversed(starts) if is_second else starts:
            try:
                outcome = solve_by_newton(operator, start, self._search.goal, self._search.monitor)
                if start is origin and len(starts) > 1:
                    with np.errstate(all="ignore"):
                        operator.at(allowed(operator.pieces, given)).jacobian()
            except NotConvex:
                self._search.is_not_monotone = not operator.switches
                break
            except Unsuitable:
                continue
            if (status := self._offer(operator, outcome)).is_final:
                return status
        return Status.UNSUITABLE

    def _offer(self, operator: GameOperator, outcome: Outcome) -> Status:
        """Offer the outcome to the search, unless another method may do better."""
        search, gap, status = self._search, outcome.gap, outcome.status
        if operator.switches and (error := operator.switching_error(outcome.point)) > 1e-6 * outcome.loss:
            gap = max(gap, error / outcome.loss if outcome.loss else math.inf)
        if outcome.runaway is not None:
            names = list(self._game._players())
            has_sides = len(names) == 1 or not self._game._defines("losses")
            search.runaway, status = names[outcome.runaway], ran_off(outcome.runaway == 1 if has_sides else None)
        elif gap > max(outcome.gap, search.goal.bound) and status in (Status.CONVERGED, Status.ROUNDING):
            status = Status.STALLED  # the switches did not give the game's own loss
        if not status.is_final:
            return status
        point, found = outcome.point, outcome.residual
        if self._is_narrow and np.isfinite(rounded := operator.rounded(point, self._prepared.dtypes)).all():
            point, found = rounded, residual(operator.pieces, rounded, operator.at(rounded).value)
        operator.place(point)
        search.offer(self._prepared.solution(), found, gap)
        against = f", against a player who chooses the slope at {operator.switches:,} kinks"
        search.methods.append(f"Newton's method{against if operator.switches else ''}")
        return status


def _same(first: Any, second: Any) -> bool:
    pairs = zip(_batches.columns(first), _batches.columns(second))
    return all(torch.equal(one, other) if isinstance(one, Tensor) else one == other for one, other in pairs)
