"""What a trainer is asked to do, and what its folder already holds."""

import dataclasses
import os
import time
from typing import Any, Generic, TypeVar

from torch import nn
from torch.utils.data import DataLoader

from ..._runtime import ranks
from ...training import CheckpointError, _checkpoint, _folder
from ...training._run_state import on_first_rank
from .._data.data_settings import DATASET, DataSource
from .._data.loading import hash_of, is_on_disk
from . import config_file
from .config import TrainingConfig
from .devices import default_device
from .networks import check_resumable
from .own_files import CONFIG
from .plan import Kind, Plan, part_of, resolved
from .resume import found_again, with_changes
from .saved import RunDescription, description_in

Config = TypeVar("Config", bound=TrainingConfig)


class Request(Generic[Config]):
    """A trainer's arguments other than its data. Making it writes nothing.

    Attributes:
        config: what the user asks for. A new run's plan is made from it.
        stored: the description of the run that is resumed, if there is one.
        source: where the data is now.
        shows_progress: whether this process prints.
        began: the clock at the call, from which a run's minutes count.
    """

    def __init__(
        self,
        recipe: str,
        config: Config,
        folder: str | os.PathLike[str],
        resume: bool,
        overwrite: bool,
        progress: bool,
        **networks: object,
    ) -> None:
        """`networks` has the user's own, or None, for each of the trainer's roles."""
        self.began = time.monotonic()
        self.recipe, self.config, self.folder = recipe, config, _folder.local(folder)
        self.resume, self.overwrite, self.shows_progress = resume, overwrite, progress and ranks.rank() == 0
        self.stored: RunDescription | None = on_first_rank(self._read_description) if resume else None
        # The config file may be newer than the checkpoint: a timed run has chosen its length, or it was edited.
        in_folder, given = self._read_config() if resume else {}, config_file.given_in(config)
        device = default_device(networks.values())
        is_users = device != "cpu" and any(isinstance(network, nn.Module) for network in networks.values())
        if is_users or (self.stored is None and "device" not in in_folder):
            given.setdefault("device", device)
        if self.stored is None:
            self.config = config_file.unflatten(type(config), in_folder | given)
            self._settings = resolved(self.config, {})
            self.source = part_of(self._settings, DataSource)
        else:
            check_resumable(networks, self.stored.user_networks, self.folder)
            as_in_folder = with_changes(self.stored.settings, in_folder, self.folder)
            self._settings = with_changes(as_in_folder, given, self.folder)
            self.source = found_again(part_of(self._settings, DataSource), self.stored.record)

    def _read_description(self) -> RunDescription | None:
        found = _checkpoint.latest(self.folder)
        stored = None if found is None else description_in(*found)
        if stored is not None and stored.recipe != self.recipe:
            raise CheckpointError(
                f"{self.folder} holds a run of `train {stored.recipe}`. Resume it with that, or choose another folder."
            )
        return stored

    def _read_config(self) -> dict[str, Any]:
        path = self.folder / CONFIG
        return config_file.given_in(config_file.load(type(self.config), [], run=path)) if path.is_file() else {}

    def __getitem__(self, key: str) -> Any:
        """A setting that is needed before there is a plan. It is None if its default depends on the data."""
        return self._settings[key]

    def resumed_plan(self, kind: type[Kind]) -> Kind | None:
        """The stored plan with the user's changes, or None for a new run."""
        return None if self.stored is None else part_of(self._settings, kind)

    def require_no_dataset(self) -> None:
        """Raise if the stored run used a Dataset. It is called when none was given."""
        if self.stored is not None and self.stored.record["source"] == DATASET:
            raise CheckpointError(
                f"The run in {self.folder} began on a Dataset or on tensors, which it has not kept. Pass them again as "
                "data=, or on the command line as --data FILE.py:FUNCTION."
            )

    def describe(self, plan: Plan, record: dict[str, Any], **parts: Any) -> RunDescription:
        """The record gets the data's name as it was given, its whole path, and the hash of its bytes."""
        found = self.source.data
        path = os.path.abspath(os.path.expanduser(found)) if is_on_disk(found) else found
        record = record | {"source": plan.data, "path": path, "source_hash": hash_of(found)}
        return RunDescription(self.recipe, config_file.flatten(plan), record, **parts)


def on_data(config: Config, data: Any) -> Config:
    """The config, naming the data that was passed beside it."""
    if data is None:
        return config
    if isinstance(data, DataLoader) and config.workers is None:
        config = dataclasses.replace(config, workers=data.num_workers)
    return dataclasses.replace(config, data=os.fspath(data) if is_path(data) else DATASET)


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)
