"""The players of a game, as far as the logger can infer them from optimizers and names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from ..._runtime.vectors import Group, Vector
from ...optim import _DEFAULT_LR, VRHalpernSOAP, _BaseOptimizer, _plain_role

_COUPLED = {"SGD", "ASGD", "Adam", "Adamax", "NAdam", "RAdam", "Adagrad", "Adadelta", "RMSprop"}  # in torch.optim
_MULTIPLIERS = re.compile("multiplier|lagrang", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Player:
    """`own` holds its parameters, if it shares the optimizer with other players."""

    name: str
    optimizer: Optimizer
    own: frozenset[Tensor] | None = None

    def params(self) -> Vector:
        """All of them, frozen ones too."""
        return [param for group in self.groups() for param in group["params"] if self._has(param)]

    def groups(self) -> list[Group]:
        """The player's parameter groups. They are looked up each time, since loading a state replaces them."""
        return [group for group in self.optimizer.param_groups if any(map(self._has, group["params"]))]

    def _has(self, param: Tensor) -> bool:
        return (self.own is None or param in self.own) and not is_lazy(param) and param.numel() > 0

    @property
    def role(self) -> str | None:
        """One of `VRHalpernSOAP`'s, or "multipliers", or None if neither the optimizer nor the name tells."""
        given = next((group["role"] for group in self.groups() if "role" in group), None)
        if given == "dual":  # which may also be a mixture's weights
            given = "model"
        if given in (None, "model") and _MULTIPLIERS.search(self.name):
            return "multipliers"
        return given or _plain_role(self.name)

    @property
    def momentum(self) -> float:
        each = [group["betas"][0] if "betas" in group else group.get("momentum") for group in self.groups()]
        return max((float(value) for value in each if value), default=0.0)

    @property
    def has_default_lr(self) -> bool:
        """Whether it needs no larger lr: it finds its own step, or is `VRHalpernSOAP` at its default or above."""
        if isinstance(self.optimizer, VRHalpernSOAP):
            return all(float(group["lr"]) >= _DEFAULT_LR for group in self.groups())
        return isinstance(self.optimizer, _BaseOptimizer) and self.optimizer._tunes_itself

    @property
    def is_at_defaults(self) -> bool:
        return all(float(group["lr"]) == _DEFAULT_LR for group in self.groups()) and not self.momentum

    @property
    def has_theorems_lr(self) -> bool:
        """Whether its lr is at least the one that the method's theorem gives for the user's `lipschitz`."""
        proved = self.optimizer._theorems_lr if isinstance(self.optimizer, _BaseOptimizer) else None
        return proved is not None and all(float(group["lr"]) >= proved for group in self.groups())

    def decay(self, group: Group) -> float:
        """The weight decay that is a part of the loss, and so of the residual."""
        if isinstance(self.optimizer, _BaseOptimizer):
            is_coupled = self.optimizer._decay_in_operator
        else:
            is_coupled = type(self.optimizer).__name__ in _COUPLED and not group.get("decoupled_weight_decay")
        return float(group.get("weight_decay") or 0.0) * is_coupled


def players_of(name: str, optimizer: Optimizer, known: Mapping[str, Vector] | None = None) -> list[Player]:
    """One, unless the optimizer holds several: those `known` from a game, or those that its groups name."""
    if known is None:
        by_group: dict[str, Vector] = {}
        for group in optimizer.param_groups:
            by_group.setdefault(str(group.get("player") or group.get("role") or name), []).extend(group["params"])
        if len(by_group) == 1:
            return [Player(name, optimizer)]
        known = by_group
    players = [Player(each, optimizer, frozenset(params)) for each, params in known.items()]
    held = {param for group in optimizer.param_groups for param in group["params"]}
    return [player for player in players if held & (player.own or set())]
