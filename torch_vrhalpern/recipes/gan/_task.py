"""What the trainer needs of a kind of data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from torch import Tensor
from torch.utils.data import DataLoader

from .._run.plots import ScoreCurve
from ._config import GanPlan

TABLE_SCORES = (
    "detector",
    "column_error",
    "utility",
    "nearness",
    "exact_copies",
    "near_copies",
    "identifying_copies",
    "membership",
)


def shown_scores(metrics: Mapping[str, Any], part: str) -> dict[str, float]:
    """The scores to print, for the "averaged" weights, the "last" ones, or real data, the "floor"."""
    if "column_error" in metrics["averaged"]:
        return {name: metrics[part][name] for name in TABLE_SCORES if name in metrics[part]}
    nearest = {"averaged": "samples", "floor": "real"}.get(part)
    shared = [name for name in ("nearest_training_sample", "copies") if name in metrics and nearest is not None]
    return metrics[part] | {name: metrics[name][nearest] for name in shared}


class GanTask(Protocol):
    """A kind of data: pictures, or a table. Methods that take a game expect the one that `build` made.

    Attributes:
        record: the account of the data.
        parts: what the run's description needs beyond those: the "user_networks", or the coding of a "table".
        anchor_pull: for the optimizer.
        fit_options: further arguments of `fit`.
    """

    plan: GanPlan
    record: dict[str, Any]
    parts: dict[str, Any]
    anchor_pull: float
    fit_options: dict[str, Any]

    def build(self) -> tuple[Any, DataLoader]:
        """The game, from the plan's seed, and its batches."""

    def prepare(self, game: Any) -> None:
        """What comes before the first step, once the game has its device and its precision."""

    def after_step(self, game: Any, step: int) -> None:
        """Update the generator's average."""

    def quicker_precision(self, game: Any) -> str: ...

    def preview(self, game: Any, scored: bool) -> tuple[Tensor, dict[str, float]]:
        """A picture of samples and perhaps their scores, cheaply enough to be had often."""

    def closing_seconds(self, game: Any) -> float:
        """About how long `scores` and `files` will take."""

    def scores(self, game: Any) -> tuple[dict[str, Any], ScoreCurve | None]:
        """The final scores, and which of them to plot."""

    def files(self, game: Any, scores: dict[str, Any], folder: Path) -> dict[str, bytes]:
        """What to leave in the run's folder, by name."""

    def hand_over(self, game: Any) -> None:
        """At the end, leave the weights that are kept in a generator of the user's."""
