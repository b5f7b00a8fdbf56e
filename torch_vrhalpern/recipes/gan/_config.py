"""The settings of the GAN trainer."""

from dataclasses import dataclass
from typing import Any, Literal

from ..._files.data_settings import SMALL_NAMES, is_table
from ..._runtime import checks
from .._run import older_formats
from .._run.config import TrainingConfig
from .._run.older_formats import BEHAVIOURS


@dataclass
class GanConfig(TrainingConfig):
    """Train a GAN.

    Args:
        evaluations: The training budget, in gradient evaluations of single samples. The default is 2e5 for a dcgan, 4e5
            for other networks, and for a table 60 for each row or person, from 2e4 to 1.2e6.
        batch_size: The batch size, over all processes together. The default is 32 for a dcgan, 256 for a table, and
            otherwise 64.
        hidden: The width of an mlp, or the channels of a dcgan's widest layer.
        model: The architecture, mlp or dcgan. The default is dcgan for images of 16 x 16 or more.
        loss: One of non-saturating (the default), relativistic, hinge and wgan-gp.
        latent: The size of the generator's noise. The default is 32, or 64 for a dcgan without batch_norm, and at most
            the size of a sample.
        spectral_norm: Apply spectral normalisation to the critic's layers.
        gradient_penalty: The weight of the gradient penalty in wgan-gp.
        critic_lr_ratio: The critic's learning rate divided by the generator's. The default is 0.4 for vrhalpern-soap.
            For other optimizers it is 0.8 on a table and 1 for a dcgan; for an mlp it is 0.5 with r1_r2, and otherwise
            1, or 0.25 on under 5,000 images.
        dense_layer: Give both networks of a dcgan a hidden linear layer. On by default.
        r1_r2: The weight of the R1 + R2 penalty, on the critic's squared gradient norm at real and fake samples. The
            default is 0 for an mlp, 0.05 for a dcgan and 0.2 for a table. Raise it against mode collapse.
        augment: The probability of each differentiable augmentation of the critic's inputs (colour, shift and cutout).
            The default is 0.3 for a dcgan on under 1,000 images, and otherwise 0.
        flip: Flip half the real images horizontally. That suits photographs, but not writing.
        whiten: How much a dcgan's images are whitened, which amplifies their high frequencies. 0 leaves them as they
            are, and 1 makes their spectrum flat. The default is 0.4.
        batch_norm: Give a dcgan's generator BatchNorm and a final tanh, in place of whitening. The defaults are then
            the relativistic loss, batches of 64 and a larger r1_r2. On by default for drawings on a flat background,
            unless whiten is given.
        conditional: Train a class-conditional GAN, which needs labels. A table does not need it, as it can be sampled
            with --where.
        kinds: Override the inferred kinds of a table's columns, as in zip=category,age=number. The kinds are category,
            number, time, id, text and personal.
        rules: Relations that every sampled row of a table must satisfy, as in "total = fare + tip; city = f(zip); end
            >= start".
        no_rules: The columns of a table for which no rule is sought, separated by commas, or all.
        holdout: The fraction of a table's rows that is held out for the scores. The default is a tenth, from 100 to
            10,000 rows and at most a fifth, and none for a table of under 200 rows.
        protect: Keep a table's personal columns, rare categories and extreme values out of the samples and the run's
            files. On by default.
        unprotected: The columns of a table that are not protected, separated by commas.
    """

    evaluations: int | None = None  # type: ignore[assignment]
    batch_size: int | None = None  # type: ignore[assignment]
    model: Literal["mlp", "dcgan"] | None = None
    loss: Literal["non-saturating", "relativistic", "hinge", "wgan-gp"] | None = None
    latent: int | None = None
    spectral_norm: bool = False
    gradient_penalty: float = 10.0
    critic_lr_ratio: float | None = None
    dense_layer: bool | None = None
    r1_r2: float | None = None
    augment: float | None = None
    conditional: bool = False
    kinds: str | None = None
    rules: str | None = None
    no_rules: str | None = None
    holdout: float | None = None
    flip: bool = False
    whiten: float | None = None
    batch_norm: bool | None = None
    protect: bool | None = None
    unprotected: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("model", self.model, (None, "mlp", "dcgan"))
        checks.one_of("loss", self.loss, (None, "non-saturating", "relativistic", "hinge", "wgan-gp"))
        if self.latent is not None:
            checks.count("latent", self.latent)
            checks.at_most("latent", self.latent, 100_000)
        checks.non_negative("gradient_penalty", self.gradient_penalty)
        if self.r1_r2 is not None:
            checks.non_negative("r1_r2", self.r1_r2)
        if self.augment is not None:
            checks.fraction("augment", self.augment, one=True)
        if self.whiten is not None:
            checks.fraction("whiten", self.whiten, one=True)
        if self.holdout is not None:
            checks.fraction("holdout", self.holdout)
        if self.critic_lr_ratio is not None:
            checks.positive("critic_lr_ratio", self.critic_lr_ratio)

    def _defaults(self, format: int) -> dict[str, Any]:
        """The defaults. Those that are None are chosen once the data has been read."""
        model: str | None = self.model
        if model is None or model == getattr(self, "_filled", {}).get("model"):
            model = "mlp" if self.data in SMALL_NAMES or is_table(self.data) else older_formats.gan_model(format)
        if BEHAVIOURS[format].learns_columns and is_table(self.data):
            own = _TABLE | older_formats.table_defaults(format)
        else:
            by_model = {None: dict.fromkeys(_MLP), "mlp": _MLP, "dcgan": _DCGAN | older_formats.dcgan_defaults(format)}
            own = by_model[model] | (_WITH_BATCH_NORM if self.batch_norm else {}) | {"protect": None}
        return super()._defaults(format) | own | {"model": model}

    @property
    def _learns_columns(self) -> bool:
        return self._behaviour.learns_columns and is_table(self.data)

    def _plain_defaults(self) -> dict[str, Any]:
        """For the user's own networks: no augmentation, penalty or whitening that was not asked for."""
        return self._where_open(_MLP | {"whiten": 0.0})

    def _defaults_with_batch_norm(self) -> dict[str, Any]:
        return self._where_open(_WITH_BATCH_NORM)

    def _where_open(self, defaults: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in defaults.items() if key in self._left_open()}


_MLP = {
    "evaluations": 400_000,
    "batch_size": 64,
    "loss": "non-saturating",
    "dense_layer": False,
    "r1_r2": 0.0,
    "augment": 0.0,
    "whiten": None,
}
_WITH_BATCH_NORM = {"batch_size": 64, "loss": "relativistic", "dense_layer": True, "r1_r2": None, "augment": None}
_DCGAN = _MLP | {"evaluations": 200_000, "batch_size": 32, "dense_layer": True, "r1_r2": 0.05, "augment": None}
_TABLE = _MLP | {"evaluations": None, "batch_size": 256, "r1_r2": None, "protect": True}
