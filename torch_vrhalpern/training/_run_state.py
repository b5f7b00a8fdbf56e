"""The state of a run: how it starts, what it logs, and what a checkpoint holds."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler

from .._runtime import ranks
from .._runtime.plain import plain
from .._runtime.replay import RandomState
from ..optim import _KeepsAverage
from . import _checkpoint, _folder, _history, _options
from ._batch_order import StreamOrder
from ._checkpoint import CheckpointError
from ._curves.logger import RunLogger
from ._players import in_order_of_players
from ._single_step import Cost, Stepper


def on_first_rank(action: Callable[[], Any]) -> Any:
    """Run `action` on rank 0. Every rank gets its result, or its error, so that none is left waiting."""
    if ranks.world_size() == 1:
        return action()
    result, error = None, None
    if ranks.rank() == 0:
        try:
            result = action()
        except (OSError, ValueError, CheckpointError) as caught:
            error = caught
    result, error = ranks.from_first((result, error))
    if error is not None:
        raise error
    return result


class RunState:
    def __init__(
        self,
        stepper: Stepper,
        data: StreamOrder,
        schedulers: Sequence[LRScheduler],
        logger: RunLogger | None,
        metadata: dict[str, Any],
    ) -> None:
        self.stepper, self.data, self.schedulers, self.logger = stepper, data, schedulers, logger
        self.folder = None if logger is None else logger.log_dir
        self.metadata = metadata
        self.residual: float | None = None
        self.residual_step = -1
        self.history: list[_history.Measurement] = []
        self._options = [_options.of(optimizer) for optimizer in stepper.optimizers]
        self._saved = False

    def start(self, *, resume: bool, overwrite: bool) -> None:
        found = None if self.folder is None else on_first_rank(lambda: self._open(resume, overwrite))
        if found is not None:
            self._load(*found)
            return
        if self.logger is not None and resume:  # a run that died before its first checkpoint
            self.logger.load_state_dict(self.logger.state_dict() | {"sizes": {}})
        if ranks.world_size() > 1:
            for tensor in (*self.stepper.game.parameters(), *self.stepper.game.buffers()):
                dist.broadcast(tensor.data, src=0)
            self._separate_noise(ranks.from_first(torch.initial_seed()))

    def _open(self, resume: bool, overwrite: bool) -> tuple[Path, dict[str, Any]] | None:
        assert self.folder is not None
        _folder.claim(self.folder, resume=resume, overwrite=overwrite)
        found = _checkpoint.latest(self.folder) if resume else None
        newest = self.folder / _checkpoint.NAME
        if found is not None and found[0] != newest and newest.exists():
            os.replace(newest, newest.with_suffix(".damaged"))  # or the next save would keep it as the reserve
        return found

    @staticmethod
    def _separate_noise(seed: int) -> None:
        """Ranks that were seeded alike would draw the same latent noise for their different samples."""
        if ranks.rank():
            torch.manual_seed((seed + 0x9E3779B97F4A7C15 * ranks.rank()) % 2**63)

    def record(self, before: Cost) -> None:
        """Log the step just made."""
        stepper = self.stepper
        if stepper.residual is not None:
            self.note_residual(stepper.residual, stepper.exact, before)
        if self.logger is not None and not stepper.converged:
            self.logger.steps.method(stepper.optimizers[0], stepper.steps, stepper.losses)

    def note_residual(self, value: float, exact: bool, at: Cost) -> None:
        passes = self.stepper.passes(at.samples) if exact else 0.0
        if exact:
            self.residual, self.residual_step = value, at.steps
            _history.append(self.history, _history.Measurement(at.steps, passes, at.seconds, value))
        if self.logger is not None and (exact or self.logger.steps.is_due(at.steps + 1)):
            self.logger.steps.residual(value, exact, at.steps, self.stepper.samples, passes)

    def _finite(self) -> bool:
        return all(bool(param.isfinite().all()) for param in self.stepper.game.parameters())

    def save(self) -> None:
        """Write a checkpoint, unless an update has overflowed: the next step will say so."""
        if self.folder is None or self.logger is None or not self._finite():
            return
        folder, logger, stepper = self.folder, self.logger, self.stepper
        devices = {p.device for p in stepper.game.parameters()}
        random = ranks.from_all(RandomState(devices).encode())

        def write() -> None:
            content = {
                "game": stepper.game.state_dict(),
                "average": self._averages(),
                "optimizers": [each.state_dict() for each in stepper.optimizers],
                "schedulers": [each.state_dict() for each in self.schedulers],
                "setup": self._setup(),
                "data": self.data.state_dict(),
                "random": random,
                "logger": logger.state_dict(),
                "counts": stepper.cost._asdict(),
                "history": _history.encode(self.history),
                "options": self._options_to_store(),
                "losses": {name: float(loss) for name, loss in stepper.losses.items()},
                "residual": (self.residual, self.residual_step),
                "metadata": self.metadata,
            }
            _checkpoint.save(folder, plain(content), verify=not self._saved)

        on_first_rank(write)
        self._saved = True

    def _options_to_store(self) -> list[list[_options.Options]]:
        """As they were when the run began. A group that was added since has them as they are."""
        now = map(_options.of, self.stepper.optimizers)
        return [first + latest[len(first) :] for first, latest in zip(self._options, now)]

    def _averages(self) -> dict[str, Tensor]:
        """By name, the weights that are better than the game's own. They share their memory with the optimizers'."""
        game = self.stepper.game
        averages: dict[Tensor, Tensor] = {}
        for optimizer in self.stepper.optimizers:
            if isinstance(optimizer, _KeepsAverage) and game._is_best_averaged:
                averages |= optimizer._averages()
        named = game.named_parameters(remove_duplicate=False)
        return {name: averages[param].to(param.dtype) for name, param in named if param in averages}

    def _setup(self) -> dict[str, str]:
        return {
            "optimizer": ", ".join(type(each).__name__ for each in self.stepper.optimizers),
            "scheduler": ", ".join(type(each).__name__ for each in self.schedulers) or "none",
            "data": self.data.describe(),
        }

    def _load(self, path: Path, saved: dict[str, Any]) -> None:
        stepper = self.stepper
        _checkpoint.check_model(stepper.game, saved["game"], path)
        for part, here in self._setup().items():
            if saved["setup"].get(part, here) != here:
                raise CheckpointError(
                    f"{path} is from another run: its {part} is {saved['setup'][part]}, and here it is {here}. "
                    f"Use the same {part}, or choose another folder."
                )
        states = [
            state | {"param_groups": [group | {"built": built} for group, built in zip(state["param_groups"], options)]}
            for state, options in zip(saved["optimizers"], saved["options"])
        ]
        if not self.schedulers:  # whose own states go by the groups' positions
            states = in_order_of_players(states, stepper.optimizers)
        before = [[group.pop("built") for group in state["param_groups"]] for state in states]
        for optimizer, state in zip(stepper.optimizers, states):
            try:
                optimizer.load_state_dict(state)
            except ValueError as error:
                raise CheckpointError(f"{path} does not fit this optimizer. {error}") from error
        stepper.game.load_state_dict(_checkpoint.named_as_in(stepper.game, saved["game"]))
        for scheduler, state in zip(self.schedulers, saved["schedulers"]):
            scheduler.load_state_dict(state)
        for optimizer, now, old in zip(stepper.optimizers, self._options, before):
            _options.keep_changes(optimizer, now, old, self.schedulers)
        self.data.load_state_dict(saved["data"])
        stepper.steps, stepper.samples, stepper.seconds = Cost(**saved["counts"])
        self.history[:] = _history.decode(saved["history"])
        stepper.losses = {name: torch.tensor(loss, dtype=torch.float64) for name, loss in saved["losses"].items()}
        self.residual, self.residual_step = saved["residual"]
        if self.logger is not None:
            self.logger.load_state_dict(saved["logger"])
        if ranks.rank() < len(saved["random"]):
            RandomState.decode(saved["random"][ranks.rank()], {p.device for p in stepper.game.parameters()}).restore()
        else:
            self._separate_noise(stepper.steps)

    def keep_last_finite(self) -> str:
        """After a failed step: leave the last finite state in the checkpoint and in the game, and say where."""
        if self.folder is None:
            return ""
        folder = self.folder
        if not self._finite():
            found = on_first_rank(lambda: _checkpoint.latest(folder))
            if found is None:
                return ""
            self._load(*found)
        else:
            self.save()
        return f"\nThe last finite state, at step {self.stepper.steps}, is in {folder / _checkpoint.NAME}."
