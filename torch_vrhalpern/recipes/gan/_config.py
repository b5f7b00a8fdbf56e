"""The settings of the GAN trainer, and the plan that is made of them."""

import os
from dataclasses import dataclass
from typing import Literal

from ..._runtime import checks
from .._run.config import TrainingConfig
from .._run.plan import Plan

DEFAULTS = {"spectral_norm": False, "gradient_penalty": 10.0, "conditional": False, "flip": False, "score": True}


@dataclass(kw_only=True)
class GanConfig(TrainingConfig):
    """Train a GAN.

    Args:
        evaluations: The training budget, in gradient evaluations of single samples. The default is 1e5 for the
            projected model (8e5 on an accelerator), 2e5 for a dcgan, 4e5 for other networks, and for a table 60 for
            each row or person, from 2e4 to 1.2e6.
        batch_size: The batch size, over all processes together. The default is 16 for the projected model on a CPU,
            32 for a dcgan, 256 for a table, and otherwise 64.
        hidden: The width of an mlp, or the channels of another generator's widest layer. The default is 128, and for
            the projected model 160 to 384, by the budget.
        model: The architecture, mlp, dcgan or projected. The default is projected for 100 or more colour photographs
            of 32 to 128 pixels a side, unless a setting of the dcgan is given, and dcgan for other images from 16 x 16.
        backbone: The projected model's frozen network, as a timm name, a folder with its files, or a .safetensors file.
            The default, timm/resnet18.a1_in1k, is downloaded once.
        warm_steps: The steps in which the projected model first learns to redraw pictures from their codes, beside the
            budget. By default there is one for each 200 evaluations, and at most 800.
        start_from: Start from the networks of this run on pictures, to fine-tune them. Also --from.
        features: The timm network in whose features pictures are scored, or none for a small one that is trained on the
            spot. The default for photographs is DINOv2, which is downloaded once.
        score: Score the samples. With false a resume is quick, and only tests for copying.
        loss: One of non-saturating (the default), relativistic, hinge and wgan-gp.
        latent: The size of the generator's noise. The default is 32, or 64 for a dcgan without batch_norm, and at most
            the size of a sample. The projected model has 64, or 96 from 2,000 pictures.
        spectral_norm: Apply spectral normalisation to the critic's layers.
        gradient_penalty: The weight of the gradient penalty in wgan-gp.
        critic_lr_ratio: The critic's learning rate divided by the generator's. The default is 0.4 for vrhalpern-soap.
            For other optimizers it is 0.8 on a table and 1 for a dcgan; for an mlp it is 0.5 with r1_r2, and otherwise
            1, or 0.25 on under 5,000 images.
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
    """

    model: Literal["mlp", "dcgan", "projected"] | None = None
    loss: Literal["non-saturating", "relativistic", "hinge", "wgan-gp"] | None = None
    latent: int | None = None
    spectral_norm: bool | None = None
    gradient_penalty: float | None = None
    critic_lr_ratio: float | None = None
    r1_r2: float | None = None
    augment: float | None = None
    conditional: bool | None = None
    kinds: str | None = None
    rules: str | None = None
    no_rules: str | None = None
    holdout: float | None = None
    flip: bool | None = None
    whiten: float | None = None
    batch_norm: bool | None = None
    backbone: str | None = None
    warm_steps: int | None = None
    start_from: str | None = None
    features: str | None = None
    score: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("model", self.model, (None, "mlp", "dcgan", "projected"))
        checks.one_of("loss", self.loss, (None, "non-saturating", "relativistic", "hinge", "wgan-gp"))
        self._check(checks.count, "latent")
        self._check(checks.count, "warm_steps", least=0)
        self.start_from = self.start_from and os.fspath(self.start_from)
        checks.at_most("latent", self.latent or 0, 100_000)
        self._check(checks.non_negative, "gradient_penalty", "r1_r2")
        self._check(checks.fraction, "augment", "whiten", one=True)
        self._check(checks.fraction, "holdout")
        self._check(checks.positive, "critic_lr_ratio")


@dataclass(kw_only=True)
class GanPlan(Plan):
    """A setting that is None does not apply to this run.

    Attributes:
        critic_lr_ratio: None for vrhalpern-soap's own, which its state holds.
        penalised_batches: the chance that a batch has the R1 + R2 penalty. One that does counts for the others.
        is_whitened: whether the networks work on whitened images.
        has_opacity: whether a fourth channel is that, and is learned premultiplied.
    """

    model: str
    loss: str
    latent: int | None
    spectral_norm: bool
    gradient_penalty: float
    critic_lr_ratio: float | None
    r1_r2: float
    augment: float
    conditional: bool
    kinds: str | None
    rules: str | None
    no_rules: str | None
    holdout: float | None
    flip: bool
    whiten: float | None
    batch_norm: bool | None
    backbone: str | None
    warm_steps: int | None
    start_from: str | None
    features: str | None
    score: bool
    penalised_batches: float
    is_whitened: bool
    has_opacity: bool
