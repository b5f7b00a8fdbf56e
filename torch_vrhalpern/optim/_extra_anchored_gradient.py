"""The extra anchored gradient method, a baseline of the paper."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._runtime.vectors import Prox, copy_into
from ._core.conventions import Modules
from ._core.step import Commit, Step
from ._parts import anchors, schedules
from ._parts.extragradient_family import Deterministic


class ExtraAnchoredGradient(Deterministic):
    """Extragradient from an anchored point (EAG), whose residual falls as 1 / k on monotone operators.

        start   = lambda_k u_0 + (1 - lambda_k) u_k,       lambda_k = 1 / (k + 2)
        half    = J_{eta G}(start - eta F(u_k))
        u_{k+1} = J_{eta G}(start - eta F(half))

    F is chosen as in `Extragradient`. `lr` defaults to 1 / (8 L). `restart="adaptive"` is an extension without a
    proof, and acts on exact residuals only. The other arguments are those of `VRHalpern`.
    """

    _points = ("anchor",)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        lipschitz: float | None = None,
        restart: str | None = None,
        prox: Prox | None = None,
        maximize: bool = False,
        weight_decay: float = 0.0,
        modules: Modules = None,
        seed: int | None = None,
    ) -> None:
        self.restart = anchors.check_restart(restart)
        lr = self._default_lr(lr, lipschitz)
        defaults = {"lr": lr, "prox": prox, "maximize": maximize, "weight_decay": weight_decay}
        super().__init__(params, defaults, modules=modules, seed=seed)

    def _theorems_step(self, lipschitz: float) -> float:
        return 1 / 8 / lipschitz

    def _plan(self, step: Step) -> Commit | None:
        space, progress = step.space, step.progress
        operator = self._look(step)
        if operator is None:
            return None
        restarted = anchors.observe(progress, step.exact_residual, self.restart)
        if restarted:
            update = self._extrapolate(step, operator, pulls=[])
            progress.k = 0
        else:
            update = self._extrapolate(step, operator, [(space["anchor"], schedules.halpern_weight(progress.k))])
        progress.k += 1

        def commit() -> None:
            if restarted:
                copy_into(space["anchor"], space.params)
            update.apply()

        return commit
