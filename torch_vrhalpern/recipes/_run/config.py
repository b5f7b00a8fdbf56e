"""The settings that a user can ask of either trainer. The command line and YAML files use these names."""

from dataclasses import dataclass, field
from typing import Any, Literal

from ..._runtime import checks
from .._data.data_settings import DATA_DIR, DataSettings

OptimizerName = Literal[
    "vrhalpern-soap", "vrhalpern-adam", "adam", "alternating-adam", "extra-adam", "optimistic-adam", "sgd"
]
SHARED_DEFAULTS: dict[str, Any] = {
    "seed": 0,
    "data": "digits",
    "data_dir": DATA_DIR,
    "hidden": 128,
    "checkpoint_every": 500,
    "device": "cpu",
    "precision": "auto",
    "workers": 0,
    "optimizer.name": "vrhalpern-soap",
    "optimizer.variance_reduction": True,
    "optimizer.anchor": True,
    "optimizer.weight_decay": 0.0,
}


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
        weight_decay: Decoupled weight decay, which makes adam AdamW. For sgd it is torch's own. The default is 0, but 2
            for the robust resnet under vrhalpern-soap on fewer than 500 pictures.
    """

    name: OptimizerName | None = None
    lr: float | None = None
    beta1: float | None = None
    variance_reduction: bool | None = None
    anchor: bool | None = None
    weight_decay: float | None = None

    def __post_init__(self) -> None:
        if self.lr is not None:
            checks.positive("optimizer.lr", self.lr, 1e-3)
        checks.non_negative("optimizer.weight_decay", self.weight_decay or 0)
        if self.beta1 is not None:
            checks.fraction("optimizer.beta1", self.beta1)


@dataclass(kw_only=True)
class TrainingConfig(DataSettings):
    """What both trainers take. A setting that is None gets its default, or on a resume the run's own value.

    Args:
        seed: The seed for every random choice.
        data: Give a folder or zip of pictures or IDX files, a table (.csv, .xlsx, .parquet, .gz or .zip), a .npy or
            .npz file, or one of the names digits, ring, diabetes, mnist, fashion-mnist and cifar10. On the command
            line, FILE.py:FUNCTION may return a torch Dataset.
        data_dir: The folder for downloads.
        image_size: Crop images to a square, and resize them to this side. By default a folder's pictures get a shorter
            side of 32, or up to 64 for the projected GAN, and other images keep their size.
        evaluations: The training budget, in gradient evaluations of single samples.
        epochs: Stop after this many passes over the data, unless the budget ends first.
        batch_size: The batch size, over all processes together. The worst-group model chooses its own.
        hidden: The width of an mlp. A cnn has a quarter as many channels in its narrowest layer, and a resnet half as
            many in its widest.
        checkpoint_every: The number of steps between checkpoints.
        device: The torch device. By default it is that of your own networks, or else an accelerator if there is one.
        minutes: The run's duration, including its final scores. It replaces evaluations.
        fade: Decay the learning rate linearly over the second half of the budget. On by default if minutes is given.
        precision: One of float32, bfloat16 and auto (the default), which takes bfloat16 where the hardware and the
            networks' sizes make it faster, and outputs and gradients agree with float32's. Scores are always in
            float32.
        workers: The number of DataLoader workers for a torch Dataset.
    """

    seed: int | None = None
    data: str | None = None
    data_dir: str | None = None
    image_size: int | None = None
    evaluations: int | None = None
    epochs: int | None = None
    minutes: float | None = None
    fade: bool | None = None
    batch_size: int | None = None
    hidden: int | None = None
    checkpoint_every: int | None = None
    device: str | None = None
    precision: Literal["auto", "float32", "bfloat16"] | None = None
    workers: int | None = None
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(checks.count, "image_size", "evaluations", "epochs", "batch_size", "hidden", "checkpoint_every")
        self._check(checks.count, "seed", "workers", least=0)
        if self.minutes is not None:
            checks.positive("minutes", self.minutes, 5)
        checks.one_of("precision", self.precision, (None, "auto", "float32", "bfloat16"))
        checks.at_most("workers", self.workers or 0, 256)
        checks.at_most("hidden", self.hidden or 0, 100_000)
        checks.at_most("image_size", self.image_size or 0, 4096)

    def _check(self, check: Any, *names: str, **options: Any) -> None:
        for name in names:
            if getattr(self, name) is not None:
                check(name, getattr(self, name), **options)
