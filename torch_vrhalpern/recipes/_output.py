"""What both trainers do with their folder: claim it, train in it, and leave the results there."""

import json
import os
from pathlib import Path
from typing import Any

import torch
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from .._runtime import ranks
from ..game import GameModule
from ..training import CheckpointError, FitResult, _checkpoint, _folder, fit
from ..training._run_state import on_first_rank
from . import _config_file, _pictures
from ._config import AnyTraining, TrainingConfig

CONFIG, METRICS = "config.yaml", "metrics.json"
_OWN_FILES = (CONFIG, METRICS, "samples.png", "attacks.png", "residual.png")
_MAY_CHANGE = {"format", "evaluations", "epochs", "tol", "checkpoint_every", "device", "data_dir", "test_attack_steps"}


def device_of(config: TrainingConfig) -> torch.device:
    try:
        device = torch.device(config.device)
        if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))
            torch.get_device_module(device).set_device(device)
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"device {config.device!r} cannot be used ({error}). Try --device cpu.") from error
    return device


def write_text(path: Path, text: str) -> None:
    _checkpoint.write_atomically(path, lambda file: file.write(text.encode()))


def as_resumed(config: AnyTraining, folder: str | os.PathLike[str], resume: bool) -> AnyTraining:
    """A run that began under other defaults keeps them."""
    path = Path(folder, CONFIG)
    if resume and path.is_file():
        return config._continuing(_config_file.load(type(config), [path]))
    return config


class Output:
    def __init__(self, config: TrainingConfig, folder: str | os.PathLike[str], resume: bool, overwrite: bool) -> None:
        self.config, self.folder, self._resume, self._overwrite = config, Path(folder), resume, overwrite

    def _claim(self) -> None:
        _folder.claim(self.folder, resume=self._resume, overwrite=self._overwrite, also=_OWN_FILES)
        path = self.folder / CONFIG
        if path.exists():
            saved = _config_file.flatten(_config_file.load(type(self.config), [path]))
            for key, value in _config_file.flatten(self.config).items():
                if saved[key] != value and key not in _MAY_CHANGE:
                    raise CheckpointError(
                        f"The run in {self.folder} has {key}={saved[key]!r}, and this one {value!r}. "
                        "Resume it with its own settings, or choose another folder."
                    )
        write_text(path, _config_file.dump(self.config))

    def train(self, game: GameModule, optimizers: list[Optimizer], loader: DataLoader, **options: Any) -> FitResult:
        """The folder is claimed only now, so that bad data or settings cost nobody an old run."""
        on_first_rank(self._claim)
        config = self.config
        limits: dict[str, Any] = {"max_evaluations": config.evaluations, "checkpoint_every": config.checkpoint_every}
        return fit(game, optimizers, loader, config.epochs, self.folder, resume=True, **limits, **options)

    @property
    def writes(self) -> bool:
        return ranks.rank() == 0

    def finish(
        self, result: FitResult, scores: dict[str, Any], curve: _pictures.ScoreCurve | None = None
    ) -> dict[str, Any]:
        counts = {name: getattr(result, name) for name in ("epochs", "steps", "sample_evaluations", "residual")}
        metrics = {"format": 1, **scores, **counts}
        if self.writes:
            write_text(self.folder / METRICS, json.dumps(metrics, indent=2) + "\n")
            _pictures.save_residual_plot(self.folder, self.folder / "residual.png", curve)
        return metrics
