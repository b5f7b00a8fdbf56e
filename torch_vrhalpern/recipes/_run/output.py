"""What both trainers do with their folder: lock and claim it, train in it, and leave the results there."""

import contextlib
import dataclasses
import json
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

import torch
from torch.optim import Optimizer
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from ..._files.data import Data, describe
from ..._files.data_settings import DATA_SETTINGS, FRAME
from ..._files.loading import NAMES, data_for
from ..._runtime import ranks
from ...game import GameModule
from ...training import CheckpointError, FitResult, _checkpoint, _folder, fit
from ...training._run_state import on_first_rank
from . import config_file, plots
from .budget import Fading, Timing
from .config import AnyTraining, TrainingConfig
from .own_files import CONFIG, DATA, METRICS, REPORT, OwnFiles, listed_hashes
from .reports import REPORTS, Reporter, Reports

OWN_FILES = (CONFIG, METRICS, DATA, "samples.png", "nearest.png", "attacks.png", "residual.png", REPORT)
_LENGTH = {"evaluations", "epochs", "tol", "minutes", "fade", "sized_for"}
_MAY_CHANGE = _LENGTH | {"format", "checkpoint_every", "device", "data_dir", "test_attack_steps"}
_AS_TEXT = "The classes are sorted as text, as they were when this run began."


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


def as_resumed(config: AnyTraining, folder: str | os.PathLike[str], resume: bool) -> AnyTraining:
    """A run that began under other defaults keeps them. A new one gets those of the config as it now stands."""
    path = Path(folder, CONFIG)
    return config._continuing(config_file.load(type(config), [path]) if resume and path.is_file() else config)


def found_again(config: AnyTraining, record: dict[str, Any] | None) -> AnyTraining:
    """The config, with the data's whole path if a run's relative one leads nowhere from here."""
    if record is None or config.data != record["source"] or config.data in NAMES or os.path.exists(config.data):
        return config
    return dataclasses.replace(config, data=record["path"])


class Output(contextlib.ExitStack):
    """The folder is claimed only by `train`, so that bad data or settings cost nobody an old run."""

    def __init__(
        self, config: TrainingConfig, folder: str | os.PathLike[str], resume: bool, overwrite: bool, progress: bool
    ) -> None:
        super().__init__()
        self.config, self.folder, self._resume, self._overwrite = config, Path(folder), resume, overwrite
        self.writes = ranks.rank() == 0
        self._progress, self._began = progress, time.monotonic()
        self._is_resumed = resume and (self.folder / CONFIG).is_file()
        self._saved_record = self._read_record() if self._is_resumed else None

    def _read_record(self) -> dict[str, Any] | None:
        try:
            return json.loads((self.folder / DATA).read_bytes())
        except FileNotFoundError:
            return None
        except ValueError as error:
            raise CheckpointError(f"{self.folder / DATA} is damaged ({error}). Restore it, or remove it.") from error

    def config_for_reading(self) -> TrainingConfig:
        return found_again(self.config, self._saved_record)

    def saved_metadata(self) -> dict[str, Any]:
        """That of the checkpoint from which this run continues, if any."""
        found = on_first_rank(lambda: _checkpoint.latest(self.folder)) if self._is_resumed else None
        return {} if found is None else found[1]["metadata"]

    def load_data(self) -> Data:
        data = data_for(self.config_for_reading(), self._progress and self.writes)
        is_from_0_1 = self._is_resumed and (self._saved_record is None or _AS_TEXT in self._saved_record["notes"])
        return with_classes_as_text(data) if is_from_0_1 else data

    def announce(self, record: dict[str, Any]) -> None:
        """Print what was read, and keep it for the run."""
        source = record["source"]
        path = source if source in (*NAMES, FRAME) else os.path.abspath(os.path.expanduser(source))
        self._record: dict[str, Any] = record | {"source": self.config.data, "path": path}
        self.say(describe(self._record))

    def say(self, text: str) -> None:
        if self._progress and self.writes:
            tqdm.write(text)
            sys.stdout.flush()

    def _claim(self) -> None:
        self.enter_context(_folder.locked(self.folder, lend=True))
        names = [name for name in OWN_FILES if name != REPORT or "kinds" in self._record or self._had_a_report()]
        self._files = OwnFiles(self.folder, names, _folder.holds_a_run(self.folder))
        _folder.claim(self.folder, resume=self._resume, overwrite=self._overwrite, also=self._files.paths)
        if self._is_resumed:
            self._check_against_saved()
        self._files.write(
            DATA, json.dumps(self._record, indent=1, ensure_ascii=False).encode(errors="backslashreplace")
        )
        self._files.write(CONFIG, config_file.dump(self.config))

    def _had_a_report(self) -> bool:
        """Only a table's run writes one. Beside any other, a file of that name is the user's."""
        return REPORT in listed_hashes(self.folder)

    def _check_against_saved(self) -> None:
        saved, record = (
            config_file.flatten(config_file.load(type(self.config), [self.folder / CONFIG])),
            self._saved_record,
        )
        if record is not None and record["fingerprint"] != self._record["fingerprint"]:
            raise CheckpointError(
                f"The data has changed: the run in {self.folder} began on {record['path']} with the fingerprint "
                f"{record['fingerprint'][:8]}, and {self._record['path']} now has {self._record['fingerprint'][:8]}. "
                "Resume it on its own data, or choose another folder."
            )
        # How the data is read is judged by the data that comes of it.
        free = _MAY_CHANGE | set(DATA_SETTINGS) | ({"data"} if record is not None else set())
        for key, value in config_file.flatten(self.config).items():
            if saved[key] != value and key not in free:
                raise CheckpointError(
                    f"The run in {self.folder} has {key}={saved[key]!r}, and this one {value!r}. "
                    "Resume it with its own settings, or choose another folder."
                )

    def train(
        self,
        game: GameModule,
        optimizers: list[Optimizer],
        loader: DataLoader,
        recipe: str,
        reports: Reports | None = None,
        **options: Any,
    ) -> FitResult:
        """A solver, which is given a `tol`, keeps its step to the end."""
        on_first_rank(self._claim)
        config, record = self.config, self._record
        self._settings = config_file.flatten(config)
        metadata = {"recipe": recipe, "config": self._settings, "shape": record["shape"], "data": record}
        most = (config.epochs or math.inf) * record["samples"]
        fades = (config.minutes is not None if config.fade is None else config.fade) and "tol" not in options
        fading, timing = Fading([] if "tol" in options else optimizers), None
        if config.minutes is not None and config.minutes != config.sized_for:
            timing = Timing(config.minutes, self._began, fades, is_new=config.sized_for is None)

        def budget(steps: int, evaluations: int) -> int:
            if timing is not None and not timing.is_decided:
                estimate = timing.budget(evaluations, most)
                if not timing.is_decided:
                    fading.lift()
                    return estimate
                self._record_length(estimate)
            if fades:
                fading.prepare(steps, evaluations, min(self.config.evaluations, math.inf if config.minutes else most))
            else:
                fading.lift()
            return self.config.evaluations

        if reports is not None and self.writes:
            steps = min(config.evaluations, most) / min(config.batch_size, record["samples"])
            reporter = Reporter(reports, self._began, max(20, math.ceil(steps / REPORTS)), timing)
            options |= {"on_report": reporter, "report_every": 1}
        if config.minutes is not None and "tol" not in options:
            options["residual_every"] = 0  # a full pass may take as long as a tenth of the run
        options |= {"max_evaluations": budget, "checkpoint_every": config.checkpoint_every}
        options |= {"metadata": metadata | options.get("metadata", {}), "progress": self._progress}
        return fit(game, optimizers, loader, config.epochs, self.folder, resume=True, **options)

    def _record_length(self, evaluations: int) -> None:
        self.config = dataclasses.replace(self.config, evaluations=evaluations, sized_for=self.config.minutes)
        self._settings |= config_file.flatten(self.config)  # which each checkpoint keeps
        if self.writes:
            self.write(CONFIG, config_file.dump(self.config))

    def write(self, name: str, content: bytes | str) -> None:
        self._files.write(name, content)

    def finish(
        self, result: FitResult, scores: dict[str, Any], curve: plots.ScoreCurve | None = None
    ) -> dict[str, Any]:
        counts = {name: getattr(result, name) for name in ("epochs", "steps", "sample_evaluations", "residual")}
        metrics = {"format": 1, **scores, **counts}
        if self.writes:
            self.write(METRICS, json.dumps(metrics, indent=2) + "\n")
            self.write("residual.png", plots.residual_plot(self.folder, curve))
        return metrics


def with_classes_as_text(data: Data) -> Data:
    """Release 0.1 put the class 10 before the class 2, if they were names."""
    names = sorted(data.class_names)
    if not data.has_named_labels or names == data.class_names:
        return data
    codes = torch.tensor([names.index(name) for name in data.class_names])
    labels, test_labels = (None if each is None else codes[each] for each in (data.labels, data.test_labels))
    notes = [*data.notes, _AS_TEXT]
    return dataclasses.replace(data, labels=labels, test_labels=test_labels, class_names=names, notes=notes)
