"""Residual curves and losses in TensorBoard."""

import functools
import itertools
import logging
import os
import sys
import uuid
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from torch import Tensor
from torch.optim import Optimizer

from ..._runtime import checks, ranks
from ..._runtime.formats import Format
from ..._runtime.vectors import Vector
from ...game._robustness import RobustnessCheck
from ...optim import VRHalpern, _BaseOptimizer
from .. import _folder
from .._upgrades import logger_to_2, logger_to_3
from . import exact, hooks, robustness
from .diagnosis import Finding, diagnose
from .game import GameCurves
from .players import Player, players_of
from .steps import StepCurves

_STATE = Format("logger state", [logger_to_2, logger_to_3])
_Logger = TypeVar("_Logger", bound="TensorBoardLogger")
_log = logging.getLogger("torch_vrhalpern")
_attached: "weakref.WeakSet[TensorBoardLogger]" = weakref.WeakSet()  # the open ones that follow an optimizer


class TensorBoardLogger:
    """Logs a run in one line: `TensorBoardLogger("runs/demo", {"generator": for_generator, "critic": for_critic})`.

    Under torch.distributed only rank 0 writes. Each point is in the file as soon as it is logged.
    Each player's tags end with its name, as in `residual/estimate/critic`, unless it has the folder to itself.

    Args:
        optimizer: ours or any other, or a dict of them by the players' names. Of another package's, the norm of the
            gradient is logged as the estimated residual.
        every: log estimates and losses at this interval, in steps. Exact residuals are always logged, and denoised ones
            every 50 steps.
        batch_size: gives the curves by sample evaluations when the optimizer cannot count samples itself.
        estimator_error: log the estimator's error at refreshes, for which `VRHalpern` evaluates one more pair.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str],
        optimizer: Optimizer | Mapping[str, Optimizer] | None = None,
        *,
        every: int = 10,
        batch_size: int | None = None,
        estimator_error: bool = True,
    ) -> None:
        checks.count("every", every)
        self.log_dir = _folder.local(log_dir)
        self._active = ranks.rank() == 0
        self._check_folder()
        self._mark = f"{_folder.RUNS_MARK}-{uuid.uuid4().hex[:12]}"  # tells its events from those of other loggers
        self._tag_ending: str | None = None  # chosen at the first point, when the folder's other loggers exist too
        self._hooks: list[Any] = []
        self._tags: set[str] = set()
        self._page: Any = None  # the latest layout
        self._tol: float | None = None
        self._written: str | None = None  # the latest finding's message
        self._robustness: RobustnessCheck | None = None
        optimizers = _by_name(optimizer, taken={name for other in self._neighbours() for name in other._names})
        self._names: list[str] = list(optimizers)
        endings = [f"/{name}" for name in optimizers] if len(optimizers) > 1 else [""]
        self._steps = [StepCurves(functools.partial(self._curves, ending=e), every, batch_size or 0) for e in endings]
        for each, curves in zip(optimizers.values(), self._steps):
            if isinstance(each, _BaseOptimizer):
                each.track_estimator_error = estimator_error
            if self._active:
                self._hooks += hooks.attach(each, curves.read_gradients, curves.after_step)
            _attached.add(self)
        self._follow([player for name, each in optimizers.items() for player in players_of(name, each)])

    def scalar(self, tag: str, value: float | Tensor, step: int) -> None:
        """Log a number of your own."""
        if self._active:
            self._scalars({tag: value}, step)

    def image(self, tag: str, image: Any, step: int) -> None:
        """Log a tensor or array of shape (channels, height, width), with values from 0 to 1, or of bytes."""
        if self._active:
            self._events.image(tag, image, step)

    def exact_residual(self, residual: float, step: int, passes: float, samples: int | None = None) -> None:
        """Log a residual that you have measured on all the data, after this many steps, passes and evaluations."""
        self._steps[0].residual(residual, True, step, samples, passes)

    def robustness(self, check: RobustnessCheck, step: int) -> None:
        """Log what `AdversarialGame.check` has found. `diagnose` then goes by the latest check too."""
        self._robustness = check
        for tag, value in robustness.points_of(check).items():
            self.scalar(tag, value, step)

    def diagnose(self) -> Finding:
        """Whether the run is healthy now, and if not, what to change. It also works after `close`.

        A GAN is known by the players' roles, or by names such as "generator" and "critic", and constraints by a name
        such as "multipliers". Under torch.distributed, ask on rank 0.
        """
        if not self._game.watches:
            raise ValueError("This logger follows no optimizer. Pass one, or a dict of them, when you build it.")
        if not self._active:
            raise RuntimeError("Only rank 0 has the curves. Call diagnose() there.")
        finding = diagnose(self._game.watches, self._game.rounds, self._trend(), self._tol)
        if self._robustness is not None and finding.fault not in ("lr too high", "still"):  # which would be the cause
            finding = robustness.finding_of(self._robustness) or finding
        if self._hooks and finding.message != self._written and (not finding.healthy or self._can_tell()):
            self._written = finding.message
            self._announce(finding)
        return finding

    def close(self) -> None:
        """Close the files and detach from the optimizers."""
        while self._hooks:
            self._hooks.pop().remove()
        _attached.discard(self)
        if "_events" in vars(self):
            self._events.close()

    def __enter__(self: _Logger) -> _Logger:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def state_dict(self) -> dict[str, Any]:
        """How far the event files reach, and the running means. Save it with a checkpoint."""
        return {
            "format": _STATE.version,
            "mark": self._mark,
            "sizes": self._events.sizes(),
            "tags": sorted(self._tags),
            "tag_ending": self._tag_ending,
            "optimizers": [curves.state_dict() for curves in self._steps],
            "game": self._game.state_dict(),
            "finding": self._written,
            "robustness": self._robustness and list(self._robustness),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Cut the event files back to `state`, so that a resumed run logs no point twice."""
        state = _STATE.upgraded(state)
        if len(state["optimizers"]) != len(self._steps):
            raise ValueError(
                f"This state is of a logger with {len(state['optimizers'])} optimizers, and this one has "
                f"{len(self._steps)}. Build the logger as it was built before."
            )
        for curves, saved in zip(self._steps, state["optimizers"]):
            curves.load_state_dict(saved)
        self._game.load_state_dict(state["game"])
        self._tag_ending, self._written = state.get("tag_ending"), state["finding"]
        self._robustness = RobustnessCheck(*state["robustness"]) if state.get("robustness") else None
        self._tags, self._page = set(state["tags"]), None
        if self._active:
            self._events.cut_back(state["sizes"], state["mark"])
        self._mark = state["mark"]

    def _follow(self, players: Sequence[Player]) -> None:
        self._game = GameCurves(players)
        for optimizer in dict.fromkeys(player.optimizer for player in players if self._active):
            read, after = (functools.partial(each, optimizer) for each in (self._read_gradients, self._after_step))
            self._hooks += hooks.attach(optimizer, read, after)

    def _read_gradients(self, optimizer: Optimizer, _stepped: Optimizer) -> None:
        self._game.read_gradients(optimizer)

    def _after_step(self, optimizer: Optimizer, _stepped: Optimizer) -> None:
        if points := self._game.after_step(optimizer):
            self._curves(points, self._game.rounds)
            self.diagnose()

    def _check_folder(self) -> None:
        if self._active:
            _folder.make(self.log_dir)

    def _trend(self) -> exact.Trend | None:
        return exact.trend_of(self._steps[0].exact) if len(self._steps) == 1 else None

    def _can_tell(self) -> bool:
        tunes_itself = any(getattr(watch.player.optimizer, "_tunes_itself", False) for watch in self._game.watches)
        return self._game.can_tell() or (tunes_itself and self._trend() is not None)

    def _announce(self, finding: Finding) -> None:
        self._events.text(f"diagnosis{self._tag_ending or ''}", finding.message, self._game.rounds)

    def _neighbours(self) -> list["TensorBoardLogger"]:
        return [other for other in _attached if other is not self and other.log_dir.resolve() == self.log_dir.resolve()]

    def _curves(self, values: Mapping[str, float | Tensor], step: int, ending: str = "") -> None:
        if self._tag_ending is None:
            self._tag_ending = f"/{self._names[0]}" if self in _attached and self._neighbours() else ""
        if self._active and values:
            ending = ending or self._tag_ending
            self._scalars({tag + ending: value for tag, value in values.items()}, step)

    def _scalars(self, values: Mapping[str, float | Tensor], step: int) -> None:
        """Write them, and give the page a chart for any that are new."""
        self._events.scalars(values, step)
        if values.keys() <= self._tags:
            return
        from .page import layout  # which loads TensorBoard

        self._tags |= values.keys()
        loggers = [self, *self._neighbours()]
        names = [watch.player.name for logger in loggers for watch in logger._game.watches]
        page = layout(sorted(set(names)), set().union(*(logger._tags for logger in loggers)))
        if page.category and page != self._page:
            self._events.layout(page)
            self._page = page

    @functools.cached_property
    def _events(self) -> Any:
        from .event_file import EventFile  # which loads TensorBoard

        return EventFile(self.log_dir, self._mark)


def _by_name(given: Optimizer | Mapping[str, Optimizer] | None, taken: set[str]) -> dict[str, Optimizer]:
    """The optimizers, from under Lightning's or Accelerate's wrapper, by names that no neighbour has taken."""
    named: dict[str, Optimizer] = {}
    for name, each in given.items() if isinstance(given, Mapping) else [] if given is None else [(None, given)]:
        optimizer = getattr(each, "optimizer", each)
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                f"TensorBoardLogger got a {type(each).__name__}. Pass an optimizer, or a dict of them such as "
                '{"generator": for_generator, "critic": for_critic}.'
            )
        if optimizer in named.values():
            raise ValueError(f"The optimizer of {name!r} is in the dict twice. Give it once; its groups name players.")
        group = optimizer.param_groups[0]
        stem = str(name or group.get("player") or group.get("role") or type(optimizer).__name__)
        candidates = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        named[next(each for each in candidates if each not in taken and each not in named)] = optimizer
    return named


class RunLogger(TensorBoardLogger):
    """The logger of a run's folder. Its files are known by their name even if no checkpoint was written."""

    def __init__(self, log_dir: str | os.PathLike[str], every: int = 10) -> None:
        super().__init__(log_dir, every=every)
        self._mark = _folder.RUNS_MARK
        (self.steps,) = self._steps
        self._has_warned = False

    def _check_folder(self) -> None:
        """Locking it does that, and tells every rank."""

    def follow(self, optimizers: Sequence[Optimizer], players: Mapping[str, Vector]) -> None:
        self._follow([player for each in optimizers for player in players_of("", each, players)])

    def print_finding(self, tol: float | None, also_if_healthy: bool) -> None:
        """Print the diagnosis at the end of the run, which was to reach `tol`."""
        self._tol = tol
        if not self._active:
            return
        if not (finding := self.diagnose()).healthy:
            if not self._is_the_optimizers(finding):
                _log.warning("Warning: %s", finding)
        elif also_if_healthy and self._can_tell():
            print(finding, file=sys.stderr)

    def _is_the_optimizers(self, finding: Finding) -> bool:
        """Whether the optimizer has printed it already."""
        optimizer = self._game.watches[0].player.optimizer
        is_stationary = finding.fault == "not monotone" and self._tol is not None
        return isinstance(optimizer, VRHalpern) and (is_stationary or finding.message in (optimizer.stall or ()))

    def _announce(self, finding: Finding) -> None:
        super()._announce(finding)
        if not finding.healthy and not self._has_warned and finding.fault not in ("stalled", "not monotone"):
            self._has_warned = True
            _log.warning("\nWarning at step %d: %s", self._game.rounds, finding)
