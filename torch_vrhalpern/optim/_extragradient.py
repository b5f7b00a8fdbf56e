"""Extragradient, a baseline of the paper."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._runtime.vectors import Prox
from ._core.conventions import Modules
from ._core.step import Commit, Step
from ._parts.extragradient_family import Deterministic


class Extragradient(Deterministic):
    """Korpelevich's method, for monotone operators.

        half    = J_{eta G}(u_k - eta F(u_k))
        u_{k+1} = J_{eta G}(u_k - eta F(half))

    F is `full_closure` if `step` gets one, and otherwise the batch in `closure`. `lr` defaults to 1 / (2 L), with L
    the Lipschitz constant of F. The other arguments are those of `VRHalpern`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        lipschitz: float | None = None,
        prox: Prox | None = None,
        maximize: bool = False,
        weight_decay: float = 0.0,
        modules: Modules = None,
        seed: int | None = None,
    ) -> None:
        lr = self._default_lr(lr, lipschitz)
        defaults = {"lr": lr, "prox": prox, "maximize": maximize, "weight_decay": weight_decay}
        super().__init__(params, defaults, modules=modules, seed=seed)

    def _theorems_step(self, lipschitz: float) -> float:
        return 1 / 2 / lipschitz

    def _plan(self, step: Step) -> Commit | None:
        operator = self._look(step)
        if operator is None:
            return None
        return self._extrapolate(step, operator, pulls=[]).apply
