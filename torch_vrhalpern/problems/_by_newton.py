"""Trying Newton's method on a GameModule: with its kinks restated and as it is, from zero and from its own start."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from .._runtime.replay import Replay
from ..game import GameModule, _batches, _source
from ..prox import SquaredL2
from ._float64 import widened
from ._game_operator import GameOperator
from ._goal import Goal
from ._monitor import Monitor
from ._newton.boxed import can_be_boxed
from ._newton.operator import NotConvex, Unsuitable, allowed, residual
from ._newton.solver import Outcome, solve_by_newton
from ._result import SolveResult
from ._sampling_plan import SamplingPlan
from ._stalls import NO_MINIMUM, ran_off

_MOST_ENTRIES, _MOST_ENTRIES_WITH_KINKS = 1024, 4096
_MOST_NUMBERS = 2**23  # in the data of a smooth game. Beyond that, steps on batches are faster.
_MOST_IN_MEMORY = 2**27  # numbers, in any game
_MOST_COUPLINGS = 2**26  # switches times entries. Several matrices of this size are held, of 0.5 GB each.
_FEWEST_STEPS = 20  # that the budget must allow


class NewtonAttempt:
    """Attributes:
    epochs: spent so far.
    is_not_convex: whether the game, as it is written, was seen not to be monotone.
    """

    def __init__(
        self, game: GameModule, plan: SamplingPlan, goal: Goal, monitor: Monitor, dtypes: dict[Tensor, torch.dtype]
    ) -> None:
        """`dtypes` are those to which the parameters will be rounded."""
        self._game, self._plan, self._goal, self._monitor = game, plan, goal, monitor
        self._params = list(game._trainable().values())
        self._dtypes, self._is_narrow = dtypes, set(dtypes.values()) != {torch.float64}
        self.epochs, self.was_tried, self.is_not_convex = 0.0, False, False

    def run(self, as_last_resort: bool = False) -> SolveResult | None:
        """Leaves the game at the result. Without one, the game is as it was.

        A large smooth game is left to steps on batches, and is taken only `as_last_resort`.
        """
        start = [param.data for param in self._params]
        result = None
        try:
            with Replay([self._game], self._params):
                for operator in self._operators(as_last_resort):
                    result = self._solve(operator, is_second=self.was_tried)
                    self.epochs, self.was_tried = operator.epochs, True
                    if result is not None:
                        break
                    self._restore(start)
        except BaseException:
            self._restore(start)
            raise
        return result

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
            return  # the data is drawn anew in each pass
        for with_kinks in (True, False) if takes_smooth else (True,):
            operator = GameOperator(game, batches, plan.num_samples, with_kinks)
            operator.epochs = self.epochs
            if operator.is_noisy:
                return
            if operator.switches * size <= _MOST_COUPLINGS:
                yield operator
            if not operator.switches:
                return

    def _has_no_free_player(self) -> bool:
        """Then no player can lead in VRHalpernCurvature's metric, whose speed comes to depend on their units."""
        held = {param for param, resolvent in self._game._resolvents().items() if type(resolvent) is not SquaredL2}
        players = self._game._players().values()
        return len(players) > 1 and all(held.intersection(own) for own in players)

    def _is_possible(self, size: int) -> bool:
        owned = [param for own in self._game._players().values() for param in own if param.requires_grad]
        is_plain = all(p.dtype == torch.float64 and p.device == self._params[0].device for p in self._params)
        fits = size <= _MOST_ENTRIES_WITH_KINKS and self._plan.numbers <= _MOST_IN_MEMORY
        is_affordable = fits and _FEWEST_STEPS * (size + 1) <= self._goal.max_epochs
        is_registered = len(owned) == len(self._params)
        return is_plain and is_affordable and is_registered and can_be_boxed(self._game._resolvents().values())

    def _read(self) -> Iterator[Any]:
        source = _source.full_source(self._plan.loader)
        for batch in source.read(source.chunks(self._plan.full_batch_size)):
            batch = _batches.to_device(batch, self._params[0].device)
            yield _batches.map_batch(widened, batch) if self._is_narrow else batch

    def _solve(self, operator: GameOperator, is_second: bool) -> SolveResult | None:
        """Zero is the one start that has no units. A network shows that it is not convex only at its own.

        After the kinks have failed, zero comes last: torch gives some of them no slope there, convex or not.
        """
        origin, given = operator.point(at_origin=True), operator.point()
        starts = [origin, given] if given[: operator.dense_size].any() else [origin]
        for start in reversed(starts) if is_second else starts:
            try:
                outcome = solve_by_newton(operator, start, self._goal, self._monitor)
                if start is origin and len(starts) > 1:
                    with np.errstate(all="ignore"):
                        operator.at(allowed(operator.pieces, given)).jacobian()
            except NotConvex:
                self.is_not_convex = not operator.switches
                return None
            except Unsuitable:
                continue
            if (result := self._result(operator, outcome)) is not None:
                return result
        return None

    def _result(self, operator: GameOperator, outcome: Outcome) -> SolveResult | None:
        """None if another method may do better."""
        goal, gap, cause = self._goal, outcome.gap, None
        if operator.switches and (error := operator.switching_error(outcome.point)) > 1e-6 * outcome.loss:
            gap = max(gap, error / outcome.loss if outcome.loss else math.inf)
        if outcome.runaway is not None:
            names = list(self._game._players())
            has_sides = len(names) == 1 or not self._game._defines("losses")
            cause = ran_off(names[outcome.runaway], outcome.runaway == 1 if has_sides else None)
        elif outcome.has_no_minimum:
            cause = NO_MINIMUM
        elif (
            gap > goal.bound and operator.epochs < goal.max_epochs and not (outcome.is_rounding and gap == outcome.gap)
        ):
            return None
        point, found = outcome.point, outcome.residual
        if self._is_narrow:
            point = operator.rounded(point, self._dtypes)
            if np.isfinite(point).all():
                found = residual(operator.pieces, point, operator.at(point).value)
            else:
                found, cause = math.inf, cause or "The solution is too large for the parameters' dtype. Use float64."
        operator.place(point)
        method = "Newton's method"
        if operator.switches:
            method += f", against a player who chooses the slope at {operator.switches:,} kinks"
        converged, message = cause is None and goal.is_met(found, gap), goal.message(found, gap, operator.epochs, cause)
        return SolveResult({}, found, converged, operator.epochs, method, message, relative_gap=gap)


def _same(first: Any, second: Any) -> bool:
    pairs = zip(_batches.columns(first), _batches.columns(second))
    return all(torch.equal(one, other) if isinstance(one, Tensor) else one == other for one, other in pairs)
