"""The settings of the trainer of robust classifiers, and the plan that is made of them."""

from dataclasses import dataclass
from typing import Literal

from ..._runtime import checks
from .._run.config import TrainingConfig
from .._run.plan import Plan

DEFAULTS = {
    "batch_size": 64,
    "norm": "linf",
    "test_attack_steps": 20,
    "tol": 1e-3,
    "loss": "pgd",
    "trades_weight": 6.0,
    "awp": 0.0,
    "attack_pull": 0.3,
    "ramp": 100,
    "watch": True,
}


@dataclass(kw_only=True)
class RobustConfig(TrainingConfig):
    """Train a robust classifier.

    Args:
        evaluations: The training budget, in gradient evaluations of single samples, each with its attack. The default
            is 2e5, and 1e8 for the linear worst-group model.
        model: One of mlp, cnn, resnet and worst-group. The default is resnet for images of 16 x 16 or more, and
            otherwise mlp. The worst-group model is a linear classifier that minimises its worst group's loss, with a
            solver in place of the optimizer. With a network of your own, worst-group trains that network for the worst
            group.
        norm: The norm of the attack, linf (the largest change of any input) or l2.
        epsilon: The attack's size, for pixels from 0 to 1. The default is 8/255 for colour images, 0.1 for other data,
            0.5 in l2, and 0 for a network that trains for its worst group.
        attack_steps: The steps of the training attack. The default is 1, but 3 for pgd, and for the halpern attack on
            images at a linf epsilon above 0.1.
        test_attack_steps: The steps of each gradient attack in the final audit.
        ridge: The worst-group model's L2 penalty, which is the weight of half the parameters' squared norm. The default
            falls with the numbers of samples and inputs.
        tol: The residual at which the worst-group solver stops.
        loss: Either pgd, the cross-entropy on attacked inputs, or trades, the cross-entropy on clean inputs plus the KL
            divergence between the clean and the attacked predictions.
        trades_weight: The weight of that divergence in trades. A larger one trades clean accuracy for robustness.
        awp: The size of adversarial weight perturbation, as a fraction of each layer's norm. Try 0.005.
        relative_epsilon: Measure epsilon in each input's standard deviations. On by default for a table, unless epsilon
            is given.
        attack: The training attack, which is halpern (it stores each sample's perturbation), n-fgsm or pgd. The default
            is halpern, but pgd with trades or if attack_steps is given.
        attack_pull: How far the halpern attack pulls each stored perturbation toward fresh noise. With 1 it stores
            none.
        ramp: The number of steps over which epsilon rises from 0. The default is 100.
        shift: Shift images at random by up to this many pixels. The default is a sixteenth of their side, and 0 for a
            Dataset, for images under 16 x 16, and at a linf epsilon above 0.1.
        flip: Flip half the images horizontally. On by default for photographs, unless they come from a Dataset.
        watch: Check robustness on held-out samples during training, strengthen the attack or the regularisation when
            needed, and keep the best model. On by default.
        fixed: The columns of a table that the attack cannot change, as names or numbers separated by commas.
        audit_samples: The number of test samples in the final audit. The default is at most 2,000; with minutes, it is
            as many as fit into a tenth of the time, and at least 100.
        activation: A resnet's activation, silu or relu. The default is silu, and relu for a linf epsilon above 0.1.
    """

    model: Literal["mlp", "cnn", "resnet", "worst-group"] | None = None
    norm: Literal["linf", "l2"] | None = None
    epsilon: float | None = None
    attack_steps: int | None = None
    test_attack_steps: int | None = None
    ridge: float | None = None
    tol: float | None = None
    loss: Literal["pgd", "trades"] | None = None
    trades_weight: float | None = None
    awp: float | None = None
    relative_epsilon: bool | None = None
    attack: Literal["halpern", "n-fgsm", "pgd"] | None = None
    attack_pull: float | None = None
    ramp: int | None = None
    shift: int | None = None
    flip: bool | None = None
    watch: bool | None = None
    fixed: str | None = None
    audit_samples: int | None = None
    activation: Literal["silu", "relu"] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("model", self.model, (None, "mlp", "cnn", "resnet", "worst-group"))
        checks.one_of("norm", self.norm, (None, "linf", "l2"))
        checks.one_of("loss", self.loss, (None, "pgd", "trades"))
        checks.one_of("activation", self.activation, (None, "silu", "relu"))
        checks.one_of("attack", self.attack, (None, "halpern", "n-fgsm", "pgd"))
        self._check(checks.non_negative, "epsilon", "trades_weight", "awp")
        self._check(checks.fraction, "attack_pull", one=True)
        self._check(checks.count, "ramp", "shift", least=0)
        self._check(checks.count, "audit_samples", "attack_steps", "test_attack_steps")
        if self.ridge is not None:
            checks.positive("ridge", self.ridge, 0.01)
        if self.tol is not None:
            checks.positive("tol", self.tol, 1e-4)


@dataclass(kw_only=True)
class RobustPlan(Plan):
    """A setting that is None does not apply to this run, or concerns only its scores.

    Attributes:
        average: whether the run keeps and scores the running average of the weights.
        solver: of the linear worst-group model, "curvature" or "inexact-halpern".
    """

    model: str
    norm: str
    epsilon: float
    attack_steps: int
    test_attack_steps: int
    ridge: float | None
    tol: float
    loss: str
    trades_weight: float
    awp: float
    relative_epsilon: bool
    attack: str
    attack_pull: float
    ramp: int
    shift: int
    flip: bool
    watch: bool
    fixed: str | None
    audit_samples: int | None
    activation: str | None
    average: bool
    solver: str

    @property
    def is_by_group(self) -> bool:
        return is_by_group(self.group, self.model)

    @property
    def is_linear(self) -> bool:
        return "model" in self.networks and self.networks["model"]["name"] == "linear"


def names_groups(group: str | None) -> bool:
    return group not in (None, "none")


def is_by_group(group: str | None, model: str | None) -> bool:
    """Whether the run trains for its worst group."""
    return names_groups(group) or model == "worst-group"
