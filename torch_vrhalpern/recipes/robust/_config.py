"""The settings of the trainer of robust classifiers."""

from dataclasses import dataclass
from typing import Any, Literal

from ..._files.data_settings import SMALL_NAMES, is_table
from ..._runtime import checks
from .._run import older_formats
from .._run.config import TrainingConfig

_FOR_A_NETWORK, _FOR_THE_SOLVER = 200_000, 10**8  # evaluations


@dataclass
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
        solver: The worst-group solver, curvature (the default) or the paper's inexact-halpern.
        loss: Either pgd, the cross-entropy on attacked inputs, or trades, the cross-entropy on clean inputs plus the KL
            divergence between the clean and the attacked predictions.
        trades_weight: The weight of that divergence in trades. A larger one trades clean accuracy for robustness.
        awp: The size of adversarial weight perturbation, as a fraction of each layer's norm. Try 0.005.
        dense_layer: Give a cnn or a resnet a hidden linear layer. On by default.
        average: Score and keep the running average of the weights. On by default, and always for vrhalpern-adam.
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
        attack_categories: Let the attack change the one-hot inputs of a table's categories. Off by default.
        audit_samples: The number of test samples in the final audit. The default is at most 2,000; with minutes, it is
            as many as fit into a tenth of the time, and at least 100.
        activation: A resnet's activation, silu or relu. The default is silu, and relu for a linf epsilon above 0.1.
    """

    evaluations: int | None = None  # type: ignore[assignment]
    model: Literal["mlp", "cnn", "resnet", "worst-group"] | None = None
    norm: Literal["linf", "l2"] = "linf"
    epsilon: float | None = None
    attack_steps: int | None = None
    test_attack_steps: int = 20
    ridge: float | None = None
    tol: float = 1e-3
    solver: Literal["curvature", "inexact-halpern"] | None = None
    loss: Literal["pgd", "trades"] = "pgd"
    trades_weight: float = 6.0
    awp: float = 0.0
    dense_layer: bool | None = None
    average: bool | None = None
    relative_epsilon: bool | None = None
    attack: Literal["halpern", "n-fgsm", "pgd"] | None = None
    attack_pull: float = 0.3
    ramp: int | None = None
    shift: int | None = None
    flip: bool | None = None
    watch: bool | None = None
    fixed: str | None = None
    attack_categories: bool | None = None
    audit_samples: int | None = None
    activation: Literal["silu", "relu"] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("model", self.model, (None, "mlp", "cnn", "resnet", "worst-group"))
        checks.one_of("norm", self.norm, ("linf", "l2"))
        checks.one_of("loss", self.loss, ("pgd", "trades"))
        checks.one_of("activation", self.activation, (None, "silu", "relu"))
        checks.one_of("attack", self.attack, ("halpern", "n-fgsm", "pgd"))
        if self.evaluations is None:
            self.evaluations = _FOR_THE_SOLVER if self.model == "worst-group" else _FOR_A_NETWORK
        for name in "epsilon", "trades_weight", "awp":
            checks.non_negative(name, getattr(self, name) or 0)
        checks.fraction("attack_pull", self.attack_pull, one=True)
        checks.count("ramp", self.ramp, least=0)
        checks.count("shift", self.shift or 0, least=0)
        if self.audit_samples is not None:
            checks.count("audit_samples", self.audit_samples)
        if self.attack_steps is not None:
            checks.count("attack_steps", self.attack_steps)
        checks.count("test_attack_steps", self.test_attack_steps)
        if self.ridge is not None:
            checks.positive("ridge", self.ridge, 0.01)
        checks.positive("tol", self.tol, 1e-4)
        checks.one_of("solver", self.solver, ("curvature", "inexact-halpern"))

    @property
    def _has_groups(self) -> bool:
        """Whether a column is named for them."""
        return self.group not in (None, "none")

    def _for_own_network(self) -> "RobustConfig":
        """Under worst-group it takes the place of the linear model, whose defaults do not suit it."""
        if self.model != "worst-group":
            return self
        evaluations = _FOR_A_NETWORK if self.evaluations == _FOR_THE_SOLVER else self.evaluations
        return self._changed(evaluations=evaluations, epsilon=0.0 if self._is_open("epsilon") else self.epsilon)

    def _is_open(self, key: str) -> bool:
        return self._get(key) is None or (hasattr(self, "_filled") and key in self._left_open())

    def _defaults(self, format: int) -> dict[str, Any]:
        """The defaults. Those that are None are chosen once the data has been read."""
        may_be_pictures = self.data not in SMALL_NAMES and not is_table(self.data)
        is_linear, epsilon = self.model == "worst-group", default_epsilon(self.norm)
        attack = "halpern" if self._is_open("attack_steps") and self.loss != "trades" else "pgd"
        steps = {"pgd": 3, "halpern": None if may_be_pictures else 1}
        today = {
            "model": None if may_be_pictures else "mlp",
            "epsilon": epsilon if is_linear else 0.0 if self._has_groups else None if may_be_pictures else epsilon,
            "solver": "curvature",
            "dense_layer": True,
            "average": True,
            "ridge": None,
            "relative_epsilon": is_table(self.data) and self._is_open("epsilon"),
            "attack": attack,
            "attack_steps": steps.get(attack if self._is_open("attack") else str(self.attack), 1),
            "ramp": 100,
            "shift": None if may_be_pictures else 0,
            "flip": None if may_be_pictures else False,
            "watch": True,
            "attack_categories": False,
        }
        return super()._defaults(format) | today | older_formats.robust_defaults(format, self, epsilon)


def default_epsilon(norm: str) -> float:
    return 0.1 if norm == "linf" else 0.5
