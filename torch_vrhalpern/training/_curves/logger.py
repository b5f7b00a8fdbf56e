"""Residual curves and losses in TensorBoard."""

import functools
import itertools
import logging
import os
import sys
import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._runtime import checks, ranks
from ..._runtime.formats import Format
from ..._runtime.vectors import Vector
from ...game._robustness import RobustnessCheck
from ...optim import _BaseOptimizer
from .._folder import EVENTS, RUNS_MARK
from .._upgrades import logger_to_2
from . import robustness
from .diagnosis import Finding
from .game import GameCurves
from .players import Player, players_of
from .steps import StepCurves

_STATE = Format("logger state", [logger_to_2])
_Logger = TypeVar("_Logger", bound="TensorBoardLogger")
_log = logging.getLogger("torch_vrhalpern")
_attached: "weakref.WeakSet[TensorBoardLogger]" = weakref.WeakSet()  # the open ones that follow an optimizer


class TensorBoardLogger:
    """Logs a run in one line: `TensorBoardLogger("runs/demo", {"generator": for_generator, "critic": for_critic})`.

    Under torch.distributed only rank 0 writes. The files are flushed on `close`, and when the program exits.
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
        self.log_dir = Path(log_dir)
        self._active = ranks.rank() == 0
        self._writer: Any = None
        self._mark = f"{RUNS_MARK}-{uuid.uuid4().hex[:12]}"  # ends its files' names, so that it touches no others
        self._tag_ending: str | None = None  # chosen at the first point, when the folder's other loggers exist too
        self._hooks: list[Any] = []
        self._has_layout = False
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
                self._hook(each, curves.after_step)
            _attached.add(self)
        self._follow([player for name, each in optimizers.items() for player in players_of(name, each)])

    def scalar(self, tag: str, value: float | Tensor, step: int) -> None:
        """Log a number of your own."""
        if self._active:
            self._open().scalars({tag: value}, step)

    def image(self, tag: str, image: Tensor, step: int) -> None:
        """Log a picture of shape (channels, height, width), with values from 0 to 1."""
        if self._active:
            self._open().image(tag, image, step)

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
        finding = self._game.finding()
        if self._robustness is not None and finding.fault not in ("lr too high", "still"):  # which would be the cause
            finding = robustness.finding_of(self._robustness) or finding
        if self._hooks and finding.message != self._written and (not finding.healthy or self._game.can_tell()):
            self._written = finding.message
            self._announce(finding)
        return finding

    def close(self) -> None:
        """Flush the files and detach from the optimizers."""
        while self._hooks:
            self._hooks.pop().remove()
        _attached.discard(self)
        self._close_writer()

    def __enter__(self: _Logger) -> _Logger:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def state_dict(self) -> dict[str, Any]:
        """How far the event files reach, and the running means. Save it with a checkpoint."""
        if self._writer is not None:
            self._writer.flush()
        return {
            "format": _STATE.version,
            "mark": self._mark,
            "sizes": {path.name: path.stat().st_size for path in self._own_files()},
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
        self._close_writer()
        for curves, saved in zip(self._steps, state["optimizers"]):
            curves.load_state_dict(saved)
        self._game.load_state_dict(state["game"])
        self._tag_ending, self._written = state.get("tag_ending"), state["finding"]
        self._robustness = RobustnessCheck(*state["robustness"]) if state.get("robustness") else None
        self._has_layout = False  # it may be cut off below
        # TensorBoard's own purge goes by step number, which means something else on the curves by samples.
        files, self._mark = self._own_files(), state["mark"]
        for path in {*files, *self._own_files()} if self._active else ():
            if path.name not in state["sizes"]:
                path.unlink()
            elif path.stat().st_size > state["sizes"][path.name]:
                os.truncate(path, state["sizes"][path.name])

    def _follow(self, players: Sequence[Player]) -> None:
        self._game = GameCurves(players)
        for optimizer in dict.fromkeys(player.optimizer for player in players if self._active):
            self._hook(optimizer, functools.partial(self._after_step, optimizer))

    def _hook(self, optimizer: Optimizer, action: Callable[[Optimizer], None]) -> None:
        """Attach to the optimizer.

        The hook stays out of a compiled step, where its counters would force recompilation.
        """
        uncompiled = torch.compiler.disable(action)

        def hook(stepped: Optimizer, *_: object) -> None:
            (uncompiled if torch.compiler.is_compiling() else action)(stepped)

        self._hooks.append(optimizer.register_step_post_hook(hook))

    def _after_step(self, optimizer: Optimizer, _stepped: Optimizer) -> None:
        """Log a step. It takes the optimizer that stepped, which under Lightning is a shallow copy."""
        if not (points := self._game.after_step(optimizer)):
            return
        self._curves(points, self._game.rounds)
        if not self._has_layout:
            names = [watch.player.name for watch in self._game.watches]
            self._open().layout(names if len(names) > 1 or self._tag_ending else [])
            self._has_layout = True
        self.diagnose()

    def _announce(self, finding: Finding) -> None:
        self._open().text(f"diagnosis{self._tag_ending or ''}", finding.message, self._game.rounds)

    def _neighbours(self) -> list["TensorBoardLogger"]:
        return [other for other in _attached if other is not self and other.log_dir.resolve() == self.log_dir.resolve()]

    def _curves(self, values: Mapping[str, float | Tensor], step: int, ending: str = "") -> None:
        if self._tag_ending is None:
            self._tag_ending = f"/{self._names[0]}" if self in _attached and self._neighbours() else ""
        if self._active and values:
            ending = ending or self._tag_ending
            self._open().scalars({tag + ending: value for tag, value in values.items()}, step)

    def _own_files(self) -> list[Path]:
        return list(self.log_dir.glob(f"{EVENTS}.{self._mark}"))

    def _open(self) -> Any:
        if self._writer is None:
            from .event_file import EventFile  # which loads TensorBoard

            self._writer = EventFile(self.log_dir, self._mark)
            self._finalizer = weakref.finalize(self, self._writer.close)
        return self._writer

    def _close_writer(self) -> None:
        if self._writer is not None:
            self._writer = None
            self._finalizer()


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
        self._mark = RUNS_MARK
        (self.steps,) = self._steps
        self._has_warned = False

    def follow(self, optimizers: Sequence[Optimizer], players: Mapping[str, Vector]) -> None:
        self._follow([player for each in optimizers for player in players_of("", each, players)])

    def print_finding(self, also_if_healthy: bool) -> None:
        """Print the diagnosis at the end of the run."""
        if not self._active:
            return
        if not (finding := self.diagnose()).healthy:
            _log.warning("Warning: %s", finding)
        elif also_if_healthy and self._game.can_tell():
            print(finding, file=sys.stderr)

    def _announce(self, finding: Finding) -> None:
        super()._announce(finding)
        if not finding.healthy and not self._has_warned:
            self._has_warned = True
            _log.warning("\nWarning at step %d: %s", self._game.rounds, finding)
