"""A finished or interrupted run of a recipe, read from its checkpoint."""

import os
from pathlib import Path
from typing import Any

from ..._files.data import describe
from ..._files.reading import Column
from ...training import CheckpointError, _checkpoint
from .._run import config_file
from .._run.own_files import CONFIG
from ..gan._config import GanConfig
from ..robust._config import RobustConfig


class SavedRun:
    """Attributes:
    record: of the data, as `Data.record` made it. Release 0.1 kept none.
    """

    def __init__(self, run: str | os.PathLike[str]) -> None:
        path = Path(run)
        found = (path, _checkpoint.read(path)) if path.is_file() else _checkpoint.latest(path)
        if found is None:
            raise CheckpointError(f"{path} holds no checkpoint. Give the folder of a `vrhalpern train` run.")
        self.path, self.content = found
        self.metadata: dict[str, Any] = self.content["metadata"]
        self.config = self._config()
        self.record: dict[str, Any] | None = self.metadata.get("data")
        self.units: tuple[float, float] = (0.0, 1.0) if self.record is None else tuple(self.record["units"])

    def _config(self) -> GanConfig | RobustConfig:
        if self.metadata.get("recipe") in ("gan", "robust"):
            kind: Any = GanConfig if self.metadata["recipe"] == "gan" else RobustConfig
            return config_file.unflatten(kind, self.metadata["config"])
        beside = self.path.with_name(CONFIG)  # release 0.1 kept a classifier's settings only there
        if not beside.is_file() or not any(name.startswith("model.") for name in self.content["game"]):
            raise CheckpointError(f"{self.path} is not from a recipe. Give the folder of a `vrhalpern train` run.")
        return config_file.load(RobustConfig, [beside])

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
