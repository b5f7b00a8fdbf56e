"""A finished or interrupted run of a recipe, read from its checkpoint."""

import os
from pathlib import Path
from typing import Any

from ..training import CheckpointError, _checkpoint
from ._data import describe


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
        self.record: dict[str, Any] | None = self.metadata.get("data")
        self.units: tuple[float, float] = (0.0, 1.0) if self.record is None else tuple(self.record["units"])

    def __str__(self) -> str:
        lines = [f"Read {self.path}, at step {self.content['counts']['steps']:,}."]
        if self.record is not None:
            lines.append(describe(self.record, "It was trained on"))
        return "\n".join(lines)
