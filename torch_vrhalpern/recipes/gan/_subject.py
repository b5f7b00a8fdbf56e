"""What the trainer needs of a kind of data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from torch import Tensor
from torch.utils.data import DataLoader

from .._run.plots import ScoreCurve
from ._config import GanConfig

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
    if nearest is None or "nearest_training_sample" not in metrics:
        return dict(metrics[part])
    return metrics[part] | {"nearest_training_sample": metrics["nearest_training_sample"][nearest]}


class Rates(NamedTuple):
    """The default learning rates and pull, which keep the two players in balance.

    Attributes:
        critics_share: of `lr`. With None, vrhalpern-soap's roles decide, and other optimizers take 1.
        pull: of the critic's anchor.
        was_relative: whether `lr` counted in each tensor's own size, in the formats that have no such setting.
    """

    lr: float = 2e-3
    critics_share: float | None = None
    pull: float = 1.0
    was_relative: bool = False


DEFAULT_RATES = Rates(3e-3)  # those of VRHalpernSOAP as it comes


class Subject(Protocol):
    """A kind of data: pictures, or a table. Methods that take a game expect the one that `build` made.

    Attributes:
        config: with the settings that waited for the data.
        record: the account of the data.
        metadata: what a checkpoint needs beyond those to rebuild the model.
        fit_options: further arguments of `fit`.
    """

    config: GanConfig
    record: dict[str, Any]
    metadata: dict[str, Any]
    fit_options: dict[str, Any]

    def build(self) -> tuple[Any, DataLoader]:
        """The game, from the config's seed, and its batches."""

    def rates(self, game: Any) -> Rates: ...

    def quicker_precision(self, game: Any) -> str: ...

    def preview(self, game: Any, scored: bool) -> tuple[Tensor, dict[str, float]]:
        """A picture of samples and perhaps their scores, cheaply enough to be had often."""

    def closing_seconds(self, game: Any) -> float:
        """About how long `scores` and `files` will take."""

    def scores(self, game: Any) -> tuple[dict[str, Any], ScoreCurve]:
        """The final scores, and which of them to plot."""

    def files(self, game: Any, scores: dict[str, Any], folder: Path) -> dict[str, bytes]:
        """What to leave in the run's folder, by name."""
