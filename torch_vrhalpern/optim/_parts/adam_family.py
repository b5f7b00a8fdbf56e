"""The options and state that the methods with Adam's preconditioner share."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._runtime import checks
from ..._runtime.vectors import Group, Prox
from .._core.base import BaseOptimizer
from .._core.blocks import Block
from .._core.conventions import Modules
from .metrics.terms import Terms

_IGNORED = ("foreach", "fused")
_ONLY_FALSE = ("amsgrad", "capturable", "differentiable")


def accept_switches(optimizer: object, switches: dict[str, bool | None], weight_decay: float) -> None:
    """Accept torch Adam's keywords, such as `foreach`. A value that would change the result is refused."""
    name = type(optimizer).__name__
    for key, value in switches.items():
        if key not in (*_IGNORED, *_ONLY_FALSE, "decoupled_weight_decay"):
            raise TypeError(f"{name}.__init__() got an unexpected keyword argument {key!r}")
        if (key in _ONLY_FALSE and value) or (key == "decoupled_weight_decay" and weight_decay and not value):
            raise ValueError(f"{name} cannot do what {key}={value} asks of torch's Adam. Leave that option out.")


def check_adams_options(group: Group) -> None:
    checks.positive("eps", group["eps"], 1e-8)
    if not isinstance(group["betas"], Sequence) or len(group["betas"]) != 2:
        raise ValueError(f"betas must be two numbers, but is {group['betas']!r}. Try betas=(0.5, 0.99).")
    for index, beta in enumerate(group["betas"]):
        checks.fraction(f"betas[{index}]", beta)


def momentum_terms(block: Block, optimism: float = 0.0) -> Terms:
    return Terms(memory=block.group["betas"][0], from_zero=True, optimism=optimism)


class WithMomentum(BaseOptimizer):
    """The arguments of the baselines, whose estimate is Adam's momentum."""

    _sums = ("estimate", "moment")
    _decay_in_operator = False  # decoupled, as in AdamW

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        betas: tuple[float, float] = (0.5, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        prox: Prox | None = None,
        maximize: bool = False,
        modules: Modules = None,
        seed: int | None = None,
        **switches: bool | None,
    ) -> None:
        accept_switches(self, switches, weight_decay)
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "prox": prox}
        super().__init__(params, defaults | {"maximize": maximize}, modules=modules, seed=seed)

    def _validate(self, group: Group) -> None:
        super()._validate(group)
        check_adams_options(group)

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        # No subgradient is kept: under a resolvent the methods in Adam's metric report the gradient mapping.
        return {"step": 0} | self._buffers_for(param, self._sums)
