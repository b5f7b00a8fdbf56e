"""The settings of the trainer of robust classifiers."""

from dataclasses import dataclass
from typing import Any, Literal

from ..._files.data_settings import is_table
from ..._runtime import checks
from .._run.config import TrainingConfig

_FOR_A_NETWORK, _FOR_THE_SOLVER = 200_000, 10**8  # evaluations


@dataclass
class RobustConfig(TrainingConfig):
    """Train a robust classifier.

    Args:
        evaluations: This is the budget, counted in gradients of single samples, each with its attack. By default it is
            2e5, and 1e8 for the linear worst-group model.
        model: An mlp or a cnn trains against attacks. The worst-group model is a linear classifier that does as well as
            it can in its worst group, and has its own solver in place of the optimizer. With a network of
            your own, worst-group trains that one for the worst group.
        norm: The attack's size is measured in linf, the largest change of an entry, or in l2.
        epsilon: This is the attack's size, for pixels from 0 to 1. By default it is 0.1 for linf and 0.5 for l2,
            and 0 for a network that trains for its worst group.
        attack_steps: The attack takes so many steps in training.
        test_attack_steps: The attack takes so many steps in the final test.
        ridge: For worst-group, this is the weight of half the squared norm of the parameters. By default it
            falls with the numbers of samples and inputs.
        tol: For worst-group, this is the residual to reach.
        solver: For worst-group, this is curvature, or the paper's inexact-halpern. The default is the first.
        loss: With pgd, the model learns the attacked inputs' labels. With trades, it learns the clean inputs' labels,
            and to answer alike under attack.
        trades_weight: This weighs the second term of trades. More gives robustness for clean accuracy.
        awp: Adversarial weight perturbation attacks each layer's weights too, by this share of their norm. Try 0.005.
        dense_layer: This gives a cnn a hidden linear layer. By default it is on.
        average: The running average of the weights is scored and kept. By default it is on.
            The vrhalpern-adam optimizer always averages.
        relative_epsilon: With this, epsilon counts in each input's standard deviation, and not in its units. By default
            it is on for a table whose epsilon is not given.
    """

    evaluations: int | None = None  # type: ignore[assignment]
    model: Literal["mlp", "cnn", "worst-group"] = "mlp"
    norm: Literal["linf", "l2"] = "linf"
    epsilon: float | None = None
    attack_steps: int = 3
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

    def __post_init__(self) -> None:
        self._began_with_epsilon = self.epsilon is not None
        super().__post_init__()
        checks.one_of("model", self.model, ("mlp", "cnn", "worst-group"))
        checks.one_of("norm", self.norm, ("linf", "l2"))
        checks.one_of("loss", self.loss, ("pgd", "trades"))
        if self.evaluations is None:
            self.evaluations = _FOR_THE_SOLVER if self.model == "worst-group" else _FOR_A_NETWORK
        if self.epsilon is None:
            self.epsilon = 0.0 if self._has_groups and self.model != "worst-group" else default_epsilon(self.norm)
        for name in "epsilon", "trades_weight", "awp":
            checks.non_negative(name, getattr(self, name))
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
        return self._changed(evaluations=evaluations, epsilon=self.epsilon if self._began_with_epsilon else 0.0)

    def _defaults(self, format: int) -> dict[str, Any]:
        is_old = format == 1
        has_own_epsilon = self._began_with_epsilon or self.epsilon not in (None, default_epsilon(self.norm))
        return super()._defaults(format) | {
            "solver": "inexact-halpern" if is_old and self.model == "worst-group" else "curvature",
            "dense_layer": not is_old and self.model == "cnn",
            "average": not is_old,
            "ridge": 0.03 if format < 4 else None,  # None waits for the data
            "relative_epsilon": format >= 3 and is_table(self.data) and not has_own_epsilon,
        }


def default_epsilon(norm: str) -> float:
    return 0.1 if norm == "linf" else 0.5
