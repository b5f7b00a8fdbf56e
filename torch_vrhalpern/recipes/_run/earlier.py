"""What a folder holds of the run that is being resumed, and whether the new one may continue it."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

from ..._files.data import Data
from ..._files.data_settings import DATA_SETTINGS, DATASET
from ...training import CheckpointError, _checkpoint
from ...training._run_state import on_first_rank
from . import config_file
from .config import AnyTraining, TrainingConfig
from .loading import NAMES
from .older_formats import with_its_classes
from .own_files import CONFIG, DATA

_LENGTH = {"evaluations", "epochs", "tol", "minutes", "fade", "sized_for"}
_SCORING = {"test_attack_steps", "audit_samples"}
_MAY_CHANGE = _LENGTH | _SCORING | {"format", "checkpoint_every", "device", "data_dir", "workers"}


class Earlier:
    """The run that is already in the folder.

    Attributes:
        exists: whether there is a run to resume.
        record: its account of the data. Release 0.1 kept none.
        metadata: of its checkpoint, if it got that far.
    """

    def __init__(self, folder: str | os.PathLike[str], resume: bool) -> None:
        self.folder = Path(folder)
        self.exists = resume and (self.folder / CONFIG).is_file()
        self.record = self._read_record() if self.exists else None
        self.metadata: dict[str, Any] = on_first_rank(self._read_metadata) if self.exists else {}

    def _read_record(self) -> dict[str, Any] | None:
        try:
            return json.loads((self.folder / DATA).read_bytes())
        except FileNotFoundError:
            return None
        except ValueError as error:
            raise CheckpointError(f"{self.folder / DATA} is damaged ({error}). Restore it, or remove it.") from error

    def _read_metadata(self) -> dict[str, Any]:
        found = _checkpoint.latest(self.folder)
        return {} if found is None else found[1]["metadata"]

    def _config(self, like: AnyTraining) -> AnyTraining:
        return config_file.load(type(like), [self.folder / CONFIG])

    def continued(self, config: AnyTraining) -> AnyTraining:
        """A run that began under other defaults keeps them. A new one gets those of the config as it now stands."""
        return config._continuing(self._config(config) if self.exists else config)

    def require_its_dataset(self) -> None:
        """Raise if the earlier run used a Dataset. It is called when none was given."""
        if self.record is not None and self.record["source"] == DATASET:
            raise CheckpointError(
                f"The run in {self.folder} began on a Dataset or on tensors, which it has not kept. Pass them again as "
                "data=, or on the command line as --data FILE.py:FUNCTION."
            )

    def in_its_terms(self, data: Data) -> Data:
        if data.source == DATASET and self.record is not None and self.record["fingerprint"] == data.fingerprint:
            return data.with_units(tuple(self.record["units"]))  # which random transforms may have shifted
        return with_its_classes(data, self.record) if self.exists else data

    def check(self, config: TrainingConfig, record: dict[str, Any]) -> None:
        """Refuse other data or other settings."""
        if not self.exists:
            return
        if self.record is not None and self.record["fingerprint"] != record["fingerprint"]:
            raise CheckpointError(
                f"The data has changed: the run in {self.folder} began on {self.record['path']} with the fingerprint "
                f"{self.record['fingerprint'][:8]}, and {record['path']} now has {record['fingerprint'][:8]}. "
                "Resume it on its own data, or choose another folder."
            )
        saved = config_file.flatten(self._config(config))
        # How the data is read is judged by the data that comes of it.
        free = _MAY_CHANGE | set(DATA_SETTINGS) | ({"data"} if self.record is not None else set())
        for key, value in config_file.flatten(config).items():
            if saved[key] != value and key not in free:
                raise CheckpointError(
                    f"The run in {self.folder} has {key}={saved[key]!r}, and this one {value!r}. "
                    "Resume it with its own settings, or choose another folder."
                )


def found_again(config: AnyTraining, record: dict[str, Any] | None) -> AnyTraining:
    """The config, with the data's absolute path if the run's relative path does not exist from here."""
    if (
        record is None
        or config.data != record["source"]
        or config.data in (*NAMES, DATASET)
        or os.path.exists(config.data)
    ):
        return config
    return dataclasses.replace(config, data=record["path"])
