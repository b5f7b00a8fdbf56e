"""The settings of the trainer of robust classifiers."""

from dataclasses import dataclass
from typing import Any, Literal

from ..._runtime import checks
from .._config import TrainingConfig


@dataclass
class RobustConfig(TrainingConfig):
    """Train a robust classifier.

    Args:
        evaluations: the budget, in gradient evaluations of single samples; by default 2e5, and 1e8 for worst-group.
        model: mlp and cnn train against PGD. worst-group is a linear classifier against the worst mixture of the
            classes, solved by `solver` whatever `optimizer` says.
        norm: of the attack's ball: linf or l2.
        epsilon: its radius, for pixels from 0 to 1; by default 0.1 for linf and 0.5 for l2.
        attack_steps: of PGD in training.
        test_attack_steps: of PGD in the final test.
        ridge: worst-group only: the weight of |W|^2 / 2.
        tol: worst-group only: the residual to reach.
        solver: worst-group only: curvature, or the paper's inexact-halpern, which is the default in format 1.
    """

    evaluations: int | None = None  # type: ignore[assignment]
    model: Literal["mlp", "cnn", "worst-group"] = "mlp"
    norm: Literal["linf", "l2"] = "linf"
    epsilon: float | None = None
    attack_steps: int = 3
    test_attack_steps: int = 20
    ridge: float = 0.03
    tol: float = 1e-3
    solver: Literal["curvature", "inexact-halpern"] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("model", self.model, ("mlp", "cnn", "worst-group"))
        checks.one_of("norm", self.norm, ("linf", "l2"))
        if self.evaluations is None:
            self.evaluations = 10**8 if self.model == "worst-group" else 200_000
        if self.epsilon is None:
            self.epsilon = 0.1 if self.norm == "linf" else 0.5
        checks.non_negative("epsilon", self.epsilon)
        checks.count("attack_steps", self.attack_steps)
        checks.count("test_attack_steps", self.test_attack_steps)
        checks.positive("ridge", self.ridge, 0.01)
        checks.positive("tol", self.tol, 1e-4)
        if self.group not in (None, "none") and self.model != "worst-group":
            raise ValueError(f"group is for the worst-group model, and this is {self.model}. Use --ignore to skip it.")
        checks.one_of("solver", self.solver, ("curvature", "inexact-halpern"))

    def _defaults(self, format: int) -> dict[str, Any]:
        is_old = format == 1 and self.model == "worst-group"
        return super()._defaults(format) | {"solver": "inexact-halpern" if is_old else "curvature"}
