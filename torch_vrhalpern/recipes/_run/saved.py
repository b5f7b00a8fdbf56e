"""What a run's checkpoint says of the run, and a finished or interrupted run as it is read from there."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from ...training import CheckpointError, _checkpoint
from .._data.data import describe
from .._data.reading import Column
from .._data.units import Units
from .networks import not_kept
from .plan import Kind, part_of
from .upgrades import RUN, upgraded_metadata


@dataclasses.dataclass
class RunDescription:
    """Plain values, from which the run's model can be built, its data read again, and its training continued.

    Attributes:
        recipe: "gan" or "robust".
        settings: the plan, by dotted keys.
        record: the account of the data, with its coding and hashes.
        user_networks: the descriptions of the networks that are the user's, by role, and what is known of them.
        table: the coding of a table that a GAN learns column by column.
        handover: for such a GAN, whether it "leaks" (None until it is tested), the averaged weights of some "earlier"
            steps, and the "kept_step" among those if the last model copies. Another GAN has "leaks" too, the "weights"
            that it hands over, which those are ("kept": averaged, last or earlier) and their "kept_step", and which of
            the first two have "passed". Its runs from before 0.5 have none of this.
    """

    recipe: str
    settings: dict[str, Any]
    record: dict[str, Any]
    user_networks: dict[str, Any] = dataclasses.field(default_factory=dict)
    table: dict[str, Any] | None = None
    handover: dict[str, Any] = dataclasses.field(default_factory=dict)

    def as_metadata(self) -> dict[str, Any]:
        return RUN.stamped({field.name: getattr(self, field.name) for field in dataclasses.fields(RunDescription)})

    def plan(self, kind: type[Kind]) -> Kind:
        """The plan, as the recipe's type or one of its bases."""
        return part_of(self.settings, kind)

    @property
    def is_table(self) -> bool:
        return self.table is not None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.record["shape"])

    @property
    def units(self) -> Units:
        return tuple(self.record["units"])

    @property
    def class_names(self) -> list[str]:
        return self.record["class_names"]

    @property
    def columns(self) -> list[Column]:
        return [Column(**column) for column in self.record.get("columns") or ()]


def checkpoint_of(run: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    path = Path(run)
    if path.suffix.lower() in (".pt2", ".onnx"):
        raise CheckpointError(
            f"{path} is an exported model, and this takes a run's folder or checkpoint.pt. Give that, or run the file "
            "with torch.export.load or an ONNX runtime."
        )
    found = (path, _checkpoint.read(path)) if path.is_file() else _checkpoint.latest(path)
    if found is None:
        raise CheckpointError(f"{path} holds no checkpoint. Give the folder of a `vrhalpern train` run.")
    return found


class NotSafe(CheckpointError, ValueError):
    pass


class NotARecipe(CheckpointError):
    """The run is one of `fit`."""


def description_in(path: Path, content: dict[str, Any]) -> RunDescription:
    metadata = upgraded_metadata(path, content)
    if metadata is None:
        raise NotARecipe(
            f"{path} is not from a recipe, so it does not say what its networks are for. Give the folder of a "
            "`vrhalpern train` run, or load its averaged weights with load_model(run, network=...)."
        )
    return RunDescription(**metadata)


class SavedRun(RunDescription):
    """A run's description, with the `path` and `content` of its checkpoint."""

    def __init__(self, run: str | os.PathLike[str]) -> None:
        self.path, self.content = checkpoint_of(run)
        super().__init__(**vars(description_in(self.path, self.content)))

    def check_given(self, role: str, network: object) -> None:
        """A network must be given if the run's was the user's, and only then."""
        if role in self.user_networks and network is None:
            raise not_kept(self.path, role, self.user_networks[role], "network")
        if role not in self.user_networks and network is not None:
            raise CheckpointError(f"{self.path} has the recipe's own {role}, and needs no network. Leave it out.")

    def check_may_leave(self, protect: bool, averaged: bool | None = None) -> None:
        """Refuse to hand over a model or its samples, unless that is shown to be safe or not asked for.

        `averaged` asks for the average or for the last weights, in place of those that the run has kept.
        """
        if protect and (self.is_table or self.columns):
            self._check_table(last=averaged is False)
        elif protect and len(self.shape) == 3 and self.handover:
            self._check_pictures(None if averaged is None else "averaged" if averaged else "last")

    def _check_pictures(self, which: str | None) -> None:
        if self.handover["leaks"] is None:
            reason = "it has not been tested yet. Finish the run with --resume"
        elif self.handover["leaks"]:
            reason = "none of its generators passed the test. Train on more pictures"
        elif which is not None and which not in self.handover["passed"]:
            reason = f"its {which} weights have not passed the test. Take those that the run has kept"
        else:
            return
        raise NotSafe(
            f"The model in {self.path} may give copies of its training pictures, as {reason}, or accept that with "
            "--protect false (in Python, protect=False)."
        )

    def _check_table(self, last: bool) -> None:
        if self.settings["protect"] is False:
            reason = "its table was never protected. Train again"
        elif self.recipe == "robust":
            return
        elif not self.is_table:
            reason = "your own networks are not tested for copying. Train with the recipe's"
        elif self.handover["leaks"] is None:
            reason = "it has not been tested for copying. Finish the run with --resume"
        elif self.handover["leaks"]:
            reason = "its rows copy the training data. Train on more people or fewer columns"
        elif last and self.handover["kept_step"] is not None:
            reason = "its last weights copy the training data. Take the averaged ones"
        else:
            return
        raise NotSafe(
            f"The model in {self.path} may give away real people's values, as {reason}, or accept that with "
            "--protect false (in Python, protect=False)."
        )

    def __str__(self) -> str:
        first = f"Read {self.path}, at step {self.content['counts']['steps']:,}."
        return f"{first}\n{describe(self.record, 'It was trained on')}"
