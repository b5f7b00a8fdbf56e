"""The settings that the recipes share. The command line and YAML files use these names."""

import copy
import dataclasses
import operator
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from ..._files.data_settings import DataSettings
from ..._runtime import checks
from . import older_formats
from .older_formats import BEHAVIOURS, FORMAT_VERSION, Behaviour

OptimizerName = Literal[
    "vrhalpern-soap", "vrhalpern-adam", "adam", "alternating-adam", "extra-adam", "optimistic-adam", "sgd"
]


@dataclass
class OptimizerConfig:
    """The optimizer.

    Args:
        name: One of vrhalpern-soap (the default), vrhalpern-adam, extra-adam and optimistic-adam, or torch's adam,
            alternating-adam and sgd.
        lr: The learning rate. The default depends on the optimizer.
        beta1: The momentum. The default is 0 for GANs and 0.9 for classifiers; vrhalpern-adam adapts it.
        variance_reduction: Let vrhalpern-adam correct its gradient estimate with an occasional second evaluation.
        anchor: Pull the weights toward the anchor, in vrhalpern-soap and vrhalpern-adam.
        relative: Scale vrhalpern-soap's learning rate by each tensor's initial root mean square. On by default.
        weight_decay: Decoupled weight decay, which makes adam AdamW. For sgd it is torch's own.
    """

    name: OptimizerName | None = None
    lr: float | None = None
    beta1: float | None = None
    variance_reduction: bool = True
    anchor: bool = True
    relative: bool | None = None
    weight_decay: float = 0.0

    def __post_init__(self) -> None:
        if self.lr is not None:
            checks.positive("optimizer.lr", self.lr, 1e-3)
        checks.non_negative("optimizer.weight_decay", self.weight_decay)
        if self.beta1 is not None:
            checks.fraction("optimizer.beta1", self.beta1)


@dataclass
class Versioned:
    """What every config has.

    Args:
        format: The config's version, which fixes its defaults (see docs/upgrading.md). Begin a new config file with
            format 4.
        seed: The seed for every random choice.
    """

    format: int = FORMAT_VERSION
    seed: int = 0

    def __post_init__(self) -> None:
        if self.format not in BEHAVIOURS:
            raise ValueError(
                f"This config has format {self.format}; this release reads formats up to {FORMAT_VERSION}. "
                "Upgrade torch-vrhalpern."
            )
        checks.count("seed", self.seed, least=0)


@dataclass
class TrainingConfig(DataSettings, Versioned):
    """What both trainers have.

    Args:
        data: Give a folder or zip of pictures or IDX files, a table (.csv, .xlsx, .parquet, .gz or .zip), a .npy or
            .npz file, or one of the names digits, ring, diabetes, mnist, fashion-mnist and cifar10. On the command
            line, FILE.py:FUNCTION may return a torch Dataset.
        data_dir: The folder for downloads.
        image_size: Crop images to a square, and resize them to this side. By default a folder's pictures get a shorter
            side of 32, and other images keep their size.
        evaluations: The training budget, in gradient evaluations of single samples.
        epochs: Stop after this many passes over the data, unless the budget ends first.
        batch_size: The batch size, over all processes together. The worst-group model chooses its own.
        hidden: The width of an mlp. A cnn has a quarter as many channels in its narrowest layer, and a resnet half as
            many in its widest.
        checkpoint_every: The number of steps between checkpoints.
        device: The torch device.
        minutes: The run's duration, including its final scores. It replaces evaluations.
        fade: Decay the learning rate linearly over the second half of the budget. On by default if minutes is given.
        sized_for: Written by the run itself, when it has converted its minutes into evaluations. While it equals
            minutes, those evaluations are kept, so that the run resumes and repeats exactly.
        precision: One of float32, bfloat16 and auto (the default), which takes bfloat16 where the hardware and the
            networks' sizes make it faster. Scores are always in float32.
        workers: The number of DataLoader workers for a torch Dataset.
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
    minutes: float | None = field(default=None, kw_only=True)
    fade: bool | None = field(default=None, kw_only=True)
    sized_for: float | None = field(default=None, kw_only=True)
    precision: Literal["auto", "float32", "bfloat16"] | None = field(default=None, kw_only=True)
    workers: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        Versioned.__post_init__(self)
        DataSettings.__post_init__(self)
        for name in ("image_size", "evaluations", "epochs", "batch_size", "hidden", "checkpoint_every"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))
        if self.minutes is not None:
            checks.positive("minutes", self.minutes, 5)
        checks.one_of("precision", self.precision, (None, "auto", "float32", "bfloat16"))
        checks.count("workers", self.workers, least=0)
        checks.at_most("workers", self.workers, 256)
        checks.at_most("hidden", self.hidden, 100_000)
        checks.at_most("image_size", self.image_size or 0, 4096)
        self._filled = {key: value for key, value in self._defaults(self.format).items() if self._get(key) is None}
        for key, value in self._filled.items():
            self._set(key, value)

    def _defaults(self, format: int) -> dict[str, Any]:
        """Dotted key -> default, for the settings whose default depends on the format. They are declared as None."""
        today = {"optimizer.name": "vrhalpern-soap", "optimizer.relative": True, "precision": "auto"}
        return today | older_formats.training_defaults(format)

    @property
    def _behaviour(self) -> Behaviour:
        return BEHAVIOURS[self.format]

    @property
    def _fades(self) -> bool:
        return self.minutes is not None if self.fade is None else self.fade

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

    def _changed(self: "AnyTraining", **settings: Any) -> "AnyTraining":
        """A copy that still knows which settings the user left open, as `dataclasses.replace` would not."""
        changed = copy.copy(self)
        vars(changed).update(settings)
        return changed

    def _continuing(self: "AnyTraining", saved: "TrainingConfig") -> "AnyTraining":
        """This config as it resumes a run: where it leaves a setting open, the default of that run's format holds."""
        resumed, defaults = copy.copy(self), self._defaults(saved.format)
        resumed.format = saved.format
        for key in self._left_open():
            resumed._set(key, defaults[key])
        resumed._filled = {key: defaults[key] for key in self._left_open()}
        if resumed.precision == "auto":
            resumed.precision = saved.precision
        if self.minutes is not None and self.minutes == saved.sized_for != self.sized_for:
            resumed.evaluations, resumed.sized_for = saved.evaluations, saved.sized_for
        return resumed


AnyTraining = TypeVar("AnyTraining", bound=TrainingConfig)
