"""The settings that the recipes share. The command line and YAML files use these names."""

import copy
import dataclasses
import operator
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from .._runtime import checks

FORMAT_VERSION = 2
_FORMATS = (1, 2)  # they differ only in defaults

OptimizerName = Literal["vrhalpern-soap", "vrhalpern-adam", "adam", "alternating-adam", "extra-adam", "optimistic-adam"]


@dataclass
class OptimizerConfig:
    """The optimizer.

    Args:
        name: vrhalpern-soap, vrhalpern-adam, extra-adam, optimistic-adam, or torch's as adam or alternating-adam;
            by default vrhalpern-soap for an mlp GAN, and otherwise, or in a config of format 1, vrhalpern-adam.
        lr: learning rate; by default the recipe's own for this optimizer.
        beta1: momentum, except for vrhalpern-adam; by default 0 for GANs and 0.9 for classifiers.
        variance_reduction: vrhalpern-adam only: the PAGE correction.
        anchor: vrhalpern-soap and vrhalpern-adam only: the pull toward the anchor.
    """

    name: OptimizerName | None = None
    lr: float | None = None
    beta1: float | None = None
    variance_reduction: bool = True
    anchor: bool = True

    def __post_init__(self) -> None:
        if self.lr is not None:
            checks.positive("optimizer.lr", self.lr, 1e-3)
        if self.beta1 is not None:
            checks.fraction("optimizer.beta1", self.beta1)


@dataclass
class Versioned:
    """What every config has.

    Args:
        format: the version of the config format. A file without it has format 1.
        seed: of every random choice in the run.
    """

    format: int = FORMAT_VERSION
    seed: int = 0

    def __post_init__(self) -> None:
        if self.format not in _FORMATS:
            raise ValueError(
                f"This config has format {self.format}; this release reads formats up to {FORMAT_VERSION}. "
                "Upgrade torch-vrhalpern."
            )
        checks.count("seed", self.seed, least=0)


@dataclass(kw_only=True)
class DataSettings:
    """What decides between the readings of a data set.

    Args:
        label: The table's column, or the .npz file's key, that holds the classes. With none, labels are not used.
        group: The column or key that holds each sample's group, for worst-group. By default the classes are the groups.
        ignore: Columns of the table that are no inputs, separated by commas.
        missing: For a table with gaps, drop skips those rows, and fill takes the column's median.
        header: Whether the table's first row holds the columns' names. By default this is detected.
        sheet: The sheet of a workbook that has several.
        decimal: The table's decimal mark, point or comma, if the file leaves it open.
        layout: Whether the top folders of a tree of pictures are classes or splits, or flat for no labels.
        subset: Which data set to read from a folder of IDX files that holds several.
    """

    label: str | None = None
    group: str | None = None
    ignore: str | None = None
    missing: Literal["drop", "fill"] | None = None
    header: bool | None = None
    sheet: str | None = None
    decimal: Literal["point", "comma"] | None = None
    layout: Literal["classes", "splits", "flat"] | None = None
    subset: str | None = None

    def __post_init__(self) -> None:
        checks.one_of("missing", self.missing, (None, "drop", "fill"))
        checks.one_of("decimal", self.decimal, (None, "point", "comma"))
        checks.one_of("layout", self.layout, (None, "classes", "splits", "flat"))


@dataclass
class TrainingConfig(DataSettings, Versioned):
    """What both trainers have.

    Args:
        data: digits, ring, mnist, fashion-mnist, cifar10, a folder of images or IDX files,
            or a .npy, .npz, .csv or .xlsx file.
        data_dir: where downloads are kept.
        image_size: crop images to a square and resize them to this; a folder of images defaults to 32.
        evaluations: the budget, in gradient evaluations of single samples.
        epochs: stop after this many, if that comes first.
        batch_size: over all ranks together; worst-group chooses its own.
        hidden: the width of an MLP; a convolutional network has a quarter as many channels at its narrowest.
        checkpoint_every: in steps.
        device: a torch device.
    """

    data: str = "digits"
    data_dir: str = "~/.cache/torch-vrhalpern"
    image_size: int | None = None
    evaluations: int = 400_000
    epochs: int | None = None
    batch_size: int = 64
    hidden: int = 128
    checkpoint_every: int = 500
    device: str = "cpu"
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)

    def __post_init__(self) -> None:
        Versioned.__post_init__(self)
        DataSettings.__post_init__(self)
        for name in ("image_size", "evaluations", "epochs", "batch_size", "hidden", "checkpoint_every"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))
        checks.at_most("hidden", self.hidden, 100_000)
        checks.at_most("image_size", self.image_size or 0, 4096)
        self._filled = {key: value for key, value in self._defaults(self.format).items() if self._get(key) is None}
        for key, value in self._filled.items():
            self._set(key, value)

    def _defaults(self, format: int) -> dict[str, Any]:
        """Dotted key -> default, for the settings whose default depends on the format. They are declared as None."""
        return {"optimizer.name": "vrhalpern-adam"}

    def _get(self, key: str) -> Any:
        return operator.attrgetter(key)(self)

    def _set(self, key: str, value: Any) -> None:
        section, _, name = key.rpartition(".")
        if section:  # which the caller may share between configs
            name, value = section, dataclasses.replace(getattr(self, section), **{name: value})
        setattr(self, name, value)

    def _left_open(self) -> list[str]:
        """The keys of `_defaults` that the user did not set, at first or later."""
        return [key for key, value in self._filled.items() if self._get(key) == value]

    def _continuing(self: "AnyTraining", saved: "TrainingConfig") -> "AnyTraining":
        """This config as it resumes a run: where it leaves a setting open, the default of that run's format holds."""
        resumed, defaults = copy.copy(self), self._defaults(saved.format)
        for key in self._left_open():
            if defaults[key] != self._get(key):
                resumed._set(key, defaults[key])
                resumed.format = saved.format
        return resumed


AnyTraining = TypeVar("AnyTraining", bound=TrainingConfig)
