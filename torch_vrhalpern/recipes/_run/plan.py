"""Resolving a trainer's arguments into the plan of its run, before anything is trained or written."""

import dataclasses
import os
import time
from typing import Any

import torch

from ..._files.data import Data
from ..._files.data_settings import DATASET, FRAME
from ..._files.datasets import read_given
from ..._runtime import ranks
from .config import AnyTraining, TrainingConfig
from .earlier import Earlier, found_again
from .loading import NAMES, check_applies, data_for, options_of


class Request:
    """A trainer's arguments other than its settings, networks and data.

    Attributes:
        shows_progress: whether this process prints.
        began: the clock at the call, from which a run's minutes count.
    """

    def __init__(self, folder: str | os.PathLike[str], resume: bool, overwrite: bool, progress: bool) -> None:
        self.began = time.monotonic()
        self.resume, self.overwrite, self.shows_progress = resume, overwrite, progress and ranks.rank() == 0
        self.earlier = Earlier(folder, resume)
        self.folder = self.earlier.folder

    def config_for(self, config: AnyTraining, data: Any = None) -> AnyTraining:
        """The config for this data, with the defaults that apply to it and to this folder."""
        if data is None or _is_path(data):
            self.earlier.require_its_dataset()
        if data is not None:
            config = config._changed(data=os.fspath(data) if _is_path(data) else DATASET)
        return self.earlier.continued(config)

    def read(self, config: TrainingConfig, data: Any, test_data: Any = None, **options: Any) -> Data:
        """`options` are those of `read_given`, for data that is given in Python."""
        if data is not None and not _is_path(data):
            if config.image_size is not None:
                raise ValueError(
                    "image_size is for files, and a Dataset is used as it comes. Resize in its transforms."
                )
            check_applies("the data", DATASET, options_of(config))
            return self.earlier.in_its_terms(read_given(data, test_data, **options))
        if test_data is not None:
            raise ValueError("test_data goes with a Dataset or tensors as data. Files bring their own test split.")
        return self.earlier.in_its_terms(data_for(found_again(config, self.earlier.record), self.shows_progress))


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


@dataclasses.dataclass(frozen=True)
class Plan:
    """Plain values, which the run's files and checkpoints keep.

    Attributes:
        recipe: "gan" or "robust".
        config: with nothing left to decide, but the evaluations of a run that is given minutes.
        record: the account of the data.
        metadata: what else it takes to rebuild the model: the user's "networks", or the coding of a "table".
    """

    recipe: str
    config: TrainingConfig
    record: dict[str, Any]
    metadata: dict[str, Any]

    @classmethod
    def of(cls, recipe: str, config: TrainingConfig, record: dict[str, Any], metadata: dict[str, Any]) -> "Plan":
        """The record gets the data's name as it was given, and its whole path."""
        source = record["source"]
        path = source if source in (*NAMES, FRAME, DATASET) else os.path.abspath(os.path.expanduser(source))
        return cls(recipe, config, record | {"source": config.data, "path": path}, metadata)


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))
            torch.get_device_module(device).set_device(device)
        return torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"device {name!r} cannot be used ({error}). Try --device cpu.") from error
