"""The settings of the recipes, with their defaults. The command line and YAML files use these names."""

from dataclasses import dataclass, field
from typing import Literal

from .. import _checks

FORMAT_VERSION = 1


@dataclass
class OptimizerConfig:
    """The optimizer.

    Args:
        name: vrhalpern-adam, extra-adam, optimistic-adam, or torch's as adam or alternating-adam.
        lr: learning rate; by default the recipe's own.
        beta1: momentum of the baselines; by default 0 for GANs and 0.9 for classifiers.
        variance_reduction: vrhalpern-adam only: the PAGE correction.
        anchor: vrhalpern-adam only: the pull toward the anchor.
    """

    name: Literal["vrhalpern-adam", "adam", "alternating-adam", "extra-adam", "optimistic-adam"] = "vrhalpern-adam"
    lr: float | None = None
    beta1: float | None = None
    variance_reduction: bool = True
    anchor: bool = True

    def __post_init__(self) -> None:
        if self.lr is not None:
            _checks.positive("optimizer.lr", self.lr, 1e-3)
        if self.beta1 is not None:
            _checks.fraction("optimizer.beta1", self.beta1)


@dataclass
class _Versioned:
    """What every config has.

    Args:
        format: the version of the config format.
        seed: of every random choice in the run.
    """

    format: int = FORMAT_VERSION
    seed: int = 0

    def __post_init__(self) -> None:
        if self.format != FORMAT_VERSION:
            raise ValueError(
                f"This config has format {self.format}; this release reads format {FORMAT_VERSION}. "
                "Upgrade torch-vrhalpern."
            )
        _checks.count("seed", self.seed, least=0)


@dataclass
class TrainingConfig(_Versioned):
    """What both trainers have.

    Args:
        data: digits, ring, mnist, fashion-mnist, cifar10, a folder of images or IDX files, or a .npy or .npz file.
        data_dir: where downloads are kept.
        image_size: crop images to a square and resize them to this; a folder of images defaults to 32.
        evaluations: the budget, in gradient evaluations of single samples.
        epochs: stop after this many, if that comes first.
        batch_size: over all ranks together; worst-group takes at least 256.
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
        super().__post_init__()
        for name in ("image_size", "evaluations", "epochs", "batch_size", "hidden", "checkpoint_every"):
            if getattr(self, name) is not None:
                _checks.count(name, getattr(self, name))


@dataclass
class GanConfig(TrainingConfig):
    """Train a GAN.

    Args:
        model: mlp or dcgan.
        loss: non-saturating, hinge or wgan-gp.
        latent: the size of the noise vector; by default 32, or that of a sample if it is smaller.
        spectral_norm: on the critic's layers.
        gradient_penalty: its weight, for wgan-gp.
        critic_lr_ratio: the critic's learning rate over the generator's; by default 1, or 0.25 for under 5,000 images.
    """

    model: Literal["mlp", "dcgan"] = "mlp"
    loss: Literal["non-saturating", "hinge", "wgan-gp"] = "non-saturating"
    latent: int | None = None
    spectral_norm: bool = False
    gradient_penalty: float = 10.0
    critic_lr_ratio: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.one_of("model", self.model, ("mlp", "dcgan"))
        _checks.one_of("loss", self.loss, ("non-saturating", "hinge", "wgan-gp"))
        if self.latent is not None:
            _checks.count("latent", self.latent)
        _checks.non_negative("gradient_penalty", self.gradient_penalty)
        if self.critic_lr_ratio is not None:
            _checks.positive("critic_lr_ratio", self.critic_lr_ratio)


@dataclass
class RobustConfig(TrainingConfig):
    """Train a robust classifier.

    Args:
        evaluations: the budget, in gradient evaluations of single samples; by default 2e5, and 1e8 for worst-group.
        model: mlp and cnn train against PGD. worst-group is a linear classifier against the worst mixture of the
            classes, solved by InexactHalpern whatever `optimizer` says.
        norm: of the attack's ball: linf or l2.
        epsilon: its radius, for pixels from 0 to 1; by default 0.1 for linf and 0.5 for l2.
        attack_steps: of PGD in training.
        test_attack_steps: of PGD in the final test.
        ridge: worst-group only: the weight of |W|^2 / 2.
        tol: worst-group only: the residual to reach.
    """

    evaluations: int | None = None  # type: ignore[assignment]
    model: Literal["mlp", "cnn", "worst-group"] = "mlp"
    norm: Literal["linf", "l2"] = "linf"
    epsilon: float | None = None
    attack_steps: int = 3
    test_attack_steps: int = 20
    ridge: float = 0.03
    tol: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.one_of("model", self.model, ("mlp", "cnn", "worst-group"))
        _checks.one_of("norm", self.norm, ("linf", "l2"))
        if self.evaluations is None:
            self.evaluations = 10**8 if self.model == "worst-group" else 200_000
        if self.epsilon is None:
            self.epsilon = 0.1 if self.norm == "linf" else 0.5
        _checks.non_negative("epsilon", self.epsilon)
        _checks.count("attack_steps", self.attack_steps)
        _checks.count("test_attack_steps", self.test_attack_steps)
        _checks.positive("ridge", self.ridge, 0.01)
        _checks.positive("tol", self.tol, 1e-4)


@dataclass
class ReproduceConfig(_Versioned):
    """Draw Figure 1 of the paper.

    Args:
        form: of the policeman and burglar game: classic is that of the figure, and signed that of the text.
        sampling: of the game's rows and columns: uniform or importance.
        game_epochs: for the matrix game; by default 1,000, or 100 without numba. The paper has 5,000.
        program_epochs: for the quadratic program; by default 20,000, or 500 without numba. The paper has 1,000,000.
        restarts: add Algorithm 1 with restart="adaptive", which is not in the paper.
    """

    form: Literal["classic", "signed"] = "classic"
    sampling: Literal["uniform", "importance"] = "uniform"
    game_epochs: int | None = None
    program_epochs: int | None = None
    restarts: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("game_epochs", "program_epochs"):
            if getattr(self, name) is not None:
                _checks.count(name, getattr(self, name))
