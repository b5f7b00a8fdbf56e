"""Algorithm 1: the Halpern iteration with the PAGE estimator."""

import math

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._runtime import checks
from .._runtime.vectors import Prox, copy_into
from ._core.base import BaseOptimizer
from ._core.conventions import Modules
from ._core.step import Commit, Step
from ._parts import anchors, schedules
from ._parts.estimators.page import Page
from ._parts.schedules import page_probability
from ._parts.updates import Forward


class VRHalpern(BaseOptimizer):
    """Algorithm 1 of the paper, for finite sums that are cocoercive on average.

        u_1     = J_{1.25 eta G}(u_0 - 1.25 eta F(u_0))
        u_{k+1} = J_{eta G}(lambda_k u_0 + (1 - lambda_k) u_k - eta d_k),      lambda_k = 2 / (k + 4)
        d_k     = F(u_k)                                  with probability p_k = 4 / (min(k - 1, sqrt(n)) + 5)
                  d_{k-1} + F_S(u_k) - F_S(u_{k-1})       otherwise; d_1 = F(u_1)

    After k steps the parameters hold u_k, whose residual is at most 16 L |u_0 - u*| / (k + 4) in root mean square.
    That covers smooth convex losses. It covers neither bilinear games (use `InexactHalpern`) nor GANs.

    Args:
        params: parameters or groups; `lr`, `maximize`, `prox` and `weight_decay` may be set per group.
        lr: eta. Defaults to 1 / (4 L).
        num_samples: n.
        lipschitz: L, such that F is 1/L-cocoercive on average.
        batch_size: b, for counting evaluations. Defaults to the proof's ceil(sqrt(n)).
        restart: "adaptive" moves the anchor when a refresh shows enough progress. An extension without a proof.
        refresh_probability: a constant in place of p_k from k = 2 on. An extension without a proof.
        prox: the resolvent of G.
        weight_decay: adds `weight_decay * u` to F.
        modules: the modules whose buffers, such as BatchNorm's statistics, must advance only once in a step.
        seed: the seed for the choice of refreshes. By default it is drawn from torch's generator.
    """

    needs_full_pass = True
    _points = ("anchor", "previous")
    _sums = ("estimate",)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        num_samples: int,
        lipschitz: float | None = None,
        batch_size: int | None = None,
        restart: str | None = None,
        refresh_probability: float | None = None,
        prox: Prox | None = None,
        maximize: bool = False,
        weight_decay: float = 0.0,
        modules: Modules = None,
        seed: int | None = None,
    ) -> None:
        checks.count("num_samples", num_samples)
        batch_size = math.ceil(math.sqrt(num_samples)) if batch_size is None else batch_size
        checks.count("batch_size", batch_size)
        if refresh_probability is not None:
            checks.fraction("refresh_probability", refresh_probability, zero=False, one=True)
        self.restart, self.refresh_probability = anchors.check_restart(restart), refresh_probability
        lr = self._default_lr(lr, lipschitz, 1 / 4)
        defaults = {"lr": lr, "prox": prox, "maximize": maximize, "weight_decay": weight_decay}
        super().__init__(params, defaults, modules=modules, seed=seed, num_samples=num_samples, batch_size=batch_size)

    def _plan(self, step: Step) -> Commit | None:
        space, progress = step.space, step.progress
        probability = page_probability(progress.steps, self.num_samples)
        if self.refresh_probability is not None and probability < 1:
            probability = self.refresh_probability
        estimate = Page(step, self._scratch(space), progress.toss(probability), self.track_estimator_error)
        if step.has_subgradient and step.report(estimate.residual, exact=estimate.exact):
            return None
        restarted = anchors.observe(progress, step.exact_residual, self.restart)

        if progress.steps == 0:
            update = Forward(step.oracle, estimate.value, scale=1 / (2 * schedules.page_weight(1)))
        elif restarted:
            update = Forward(step.oracle, estimate.value)
            progress.k = 0
        else:
            update = Forward(step.oracle, estimate.value, [(space["anchor"], schedules.page_weight(progress.k))])
        progress.k += 1

        def commit() -> None:
            if restarted:
                copy_into(space["anchor"], space.params)
            estimate.commit()
            update.apply()

        return commit
