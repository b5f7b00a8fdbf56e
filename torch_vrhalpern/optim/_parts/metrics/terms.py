"""The numbers that make one step in Adam's metric."""

import math
from typing import Any, NamedTuple

from ...._runtime.vectors import Group, sign


class Scalars(NamedTuple):
    """Numbers, or 0-d tensors for the compiled rule."""

    step: Any  # lr, with the sign of F and the bias corrections
    eps: Any
    beta2: Any
    renewal: Any  # 1 - memory
    pull: Any  # lambda
    follow: Any  # gamma
    shrink: Any  # what weight decay leaves


class Terms(NamedTuple):
    """What a method adds to the preconditioned gradient step."""

    memory: float  # the weight of the old value in "estimate", the running mean of the gradient
    from_zero: bool = False  # whether that mean started at zero, and so needs Adam's bias correction
    optimism: float = 0.0  # adds this multiple of the change in the step
    pull: float = 0.0  # lambda, toward the anchor
    follow: float = 0.0  # the rate at which the anchor follows the point

    def bias(self, age: int) -> float:
        return 1 - self.memory**age if self.from_zero else 1.0

    def step_and_eps(self, group: Group, age: int) -> tuple[float, float]:
        """The signed lr and eps of update number `age`, with the bias correction of v folded in."""
        root = math.sqrt(1 - group["betas"][1] ** age)
        return sign(group) * float(group["lr"]) * root, group["eps"] * root

    def taken_back(self, group: Group, last_age: int) -> float:
        """How much of the last step's direction optimism takes back."""
        return self.optimism * self.step_and_eps(group, last_age)[0] / self.bias(last_age)

    def scalars(self, group: Group, age: int) -> Scalars:
        step, eps = self.step_and_eps(group, age)
        return Scalars(
            step=(1 + self.optimism) * step / self.bias(age),
            eps=eps,
            beta2=float(group["betas"][1]),
            renewal=1 - float(self.memory),
            pull=self.pull,
            follow=self.follow,
            shrink=1 - float(group["lr"]) * group["weight_decay"],
        )
