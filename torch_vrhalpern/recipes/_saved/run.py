"""A finished or interrupted run of a recipe, read from its checkpoint."""

import os
from pathlib import Path
from typing import Any

from ..._files.data import describe
from ..._files.reading import Column
from ..._files.units import PLAIN, Units
from ...training import CheckpointError, _checkpoint
from .._run import config_file
from .._run.networks import not_kept
from .._run.own_files import CONFIG
from ..gan._config import GanConfig
from ..robust._config import RobustConfig


def checkpoint_of(run: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    path = Path(run)
    found = (path, _checkpoint.read(path)) if path.is_file() else _checkpoint.latest(path)
    if found is None:
        raise CheckpointError(f"{path} holds no checkpoint. Give the folder of a `vrhalpern train` run.")
    return found


class NotARecipe(CheckpointError):
    """The run is one of `fit`."""


class SavedRun:
    """A run's checkpoint and config.

    Attributes:
        record: of the data, as `Data.record` made it. Release 0.1 kept none.
        networks: the descriptions of those that are the user's, by their role.
    """

    def __init__(self, run: str | os.PathLike[str]) -> None:
        self.path, self.content = checkpoint_of(run)
        self.metadata: dict[str, Any] = self.content["metadata"]
        self.config = self._config()
        self.record: dict[str, Any] | None = self.metadata.get("data")
        self.units: Units = PLAIN if self.record is None else tuple(self.record["units"])
        self.networks: dict[str, Any] = self.metadata.get("networks", {})

    def _config(self) -> GanConfig | RobustConfig:
        if self.metadata.get("recipe") in ("gan", "robust"):
            kind: Any = GanConfig if self.metadata["recipe"] == "gan" else RobustConfig
            return config_file.unflatten(kind, self.metadata["config"])
        beside = self.path.with_name(CONFIG)  # release 0.1 kept a classifier's settings only there
        if not beside.is_file() or not any(name.startswith("model.") for name in self.content["game"]):
            raise NotARecipe(
                f"{self.path} is not from a recipe, so it does not say what its networks are for. Give the folder of a "
                "`vrhalpern train` run, or load its averaged weights with load_model(run, network=...)."
            )
        return config_file.load(RobustConfig, [beside])

    def check_given(self, role: str, network: object) -> None:
        """A network must be given if the run's was the user's, and only then."""
        if role in self.networks and network is None:
            raise not_kept(self.path, role, self.networks[role], "network")
        if role not in self.networks and network is not None:
            raise CheckpointError(f"{self.path} has the recipe's own {role}, and needs no network. Leave it out.")

    @property
    def is_table(self) -> bool:
        """Whether it is a GAN that has learned a table column by column."""
        return "table" in self.metadata

    @property
    def class_names(self) -> list[str]:
        return [] if self.record is None else self.record["class_names"]

    @property
    def columns(self) -> list[Column]:
        return [Column(**column) for column in (self.record or {}).get("columns") or ()]

    def __str__(self) -> str:
        lines = [f"Read {self.path}, at step {self.content['counts']['steps']:,}."]
        if self.record is not None:
            lines.append(describe(self.record, "It was trained on"))
        return "\n".join(lines)
