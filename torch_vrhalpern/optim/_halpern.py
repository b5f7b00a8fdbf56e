"""Algorithm 1: the Halpern iteration with the PAGE estimator."""

import logging
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._runtime import checks, ranks
from .._runtime.vectors import Group, Prox, copy_into
from ._core import sizes
from ._core.conventions import Modules
from ._core.space import Space
from ._core.step import Commit, Step
from ._parts import anchors, schedules
from ._parts.controls import shows_non_monotone
from ._parts.estimators.page import Page
from ._parts.mixing import MOST_POINTS
from ._parts.schedules import page_probability
from ._parts.self_tuning import SelfTuning
from ._parts.updates import Forward
from ._tuned import history
from ._tuned.controls import Controls, pairs_in_a_run
from ._tuned.stalls import STATIONARY, Stall, stall_of
from ._tuned.step import TunedStep


class VRHalpern(SelfTuning):
    """The variance-reduced Halpern iteration, for convex losses and monotone games on a fixed data set.

    With `lr` or `lipschitz` it is Algorithm 1 of the paper, as printed:

        u_1     = J_{1.25 eta G}(u_0 - 1.25 eta F(u_0))
        u_{k+1} = J_{eta G}(lambda_k u_0 + (1 - lambda_k) u_k - eta d_k),      lambda_k = 2 / (k + 4)
        d_k     = F(u_k)                                  with probability p_k = 4 / (min(k - 1, sqrt(n)) + 5)
                  d_{k-1} + F_S(u_k) - F_S(u_{k-1})       otherwise; d_1 = F(u_1)

    After k steps the parameters hold u_k, whose residual is at most 16 L |u_0 - u*| / (k + 4) in root mean square,
    if F is cocoercive on average. That covers smooth convex losses, and neither bilinear games nor GANs.

    With neither argument it tunes itself. That is our extension: it covers bilinear games too, and has no guarantee.
    eta follows the Lipschitz constants that the pairs show, and each pair's difference is added to the step once more.
    A refresh comes after about 0.3 n / b pairs, and restarts the anchor at the mixture of the last refresh points
    whose residual is least (Anderson's acceleration). A group's lr is then 1, and multiplies eta.

    Args:
        params: parameters or groups; `lr`, `maximize`, `prox` and `weight_decay` may be set per group.
        lr: eta. With `lipschitz` it defaults to 1 / (4 L).
        num_samples: n. Only plain closures need it: a `GameModule`'s know it.
        lipschitz: L, such that F is 1/L-cocoercive on average.
        batch_size: b. A `GameModule`'s closures know it, and for plain ones it defaults to the proof's ceil(sqrt(n)).
        restart: "adaptive" moves Algorithm 1's anchor when a refresh shows enough progress. It has no proof.
        refresh_probability: a constant in place of Algorithm 1's p_k from k = 2 on. It has no proof.
        prox: the resolvent of G.
        weight_decay: adds `weight_decay * u` to F.
        modules: the modules whose buffers, such as BatchNorm's statistics, must advance only once in a step.
        seed: the seed for the choice of refreshes. By default it is drawn from torch's generator.
    """

    _points = ("anchor", "previous")
    _sums = ("estimate",)
    _resizable = history.TABLES
    _width = MOST_POINTS  # of the tables that new parameters get

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        num_samples: int | None = None,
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
        sizes.set_given(self, num_samples, batch_size)
        if refresh_probability is not None:
            checks.fraction("refresh_probability", refresh_probability, zero=False, one=True)
        self.restart, self.refresh_probability = anchors.check_restart(restart), refresh_probability
        lr = self._default_lr(lr, lipschitz)
        entries: Any = params if isinstance(params, Tensor | set | dict) else list(params)  # torch refuses those three
        self._tunes_itself = lr is None and not any(isinstance(each, dict) and "lr" in each for each in entries)
        if self._tunes_itself and (restart is not None or refresh_probability is not None):
            raise ValueError(
                "restart and refresh_probability belong to Algorithm 1 with a given step size. Leave them out, so that "
                "VRHalpern tunes itself, or pass lr= or lipschitz= too."
            )
        defaults = {
            "lr": 1.0 if self._tunes_itself else lr,
            "prox": prox,
            "maximize": maximize,
            "weight_decay": weight_decay,
        }
        super().__init__(entries, defaults, modules=modules, seed=seed)
        if self._tunes_itself:
            self.param_groups[0]["controls"] = Controls().encode()

    def _theorems_step(self, lipschitz: float) -> float:
        return 1 / 4 / lipschitz

    def _plan(self, step: Step) -> Commit | None:
        return self._plan_tuned(step) if self._tunes_itself else self._plan_as_printed(step)

    def _plan_as_printed(self, step: Step) -> Commit | None:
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

    def _plan_tuned(self, step: Step) -> Commit | None:
        if self._is_paused():
            return self._stand_still(step)
        work = TunedStep(step, self._controls, pairs_in_a_run(self._batches_in_a_pass(step)))
        move = work.plan(self.track_estimator_error)
        if move is None:
            if self.found_non_monotone and not self.converged:
                _warn(STATIONARY)
            return None

        def commit() -> None:
            move()
            had_stalled = self.stall is not None
            self.param_groups[0]["controls"] = work.controls.encode()
            if not had_stalled and (stall := self.stall) and (stall.cause != "rounding" or step.tol is not None):
                _warn(stall.message)

        return commit

    @property
    def _controls(self) -> Controls:
        """A copy of the stored controls, or new ones if the user has deleted the group that held them."""
        return Controls.decode(self.param_groups[0].get("controls", {}))

    @property
    def step_size(self) -> float:
        """eta: the step that it has measured, or for Algorithm 1 the first group's lr."""
        return float(self.param_groups[0]["lr"]) * (self._controls.step.value if self._tunes_itself else 1.0)

    @property
    def stall(self) -> Stall | None:
        """Why the residual has stopped falling, or None. Only a run that tunes itself can tell."""
        stalls = self.param_groups[0].get("controls", {}).get("stalls")
        if not stalls or not stalls["cause"]:
            return None
        return stall_of(stalls["cause"], stalls["least"], min((p.dtype for p in self.state), key=lambda d: d.itemsize))

    @property
    def found_non_monotone(self) -> bool:
        """Whether two exact evaluations had <F(u) - F(v), u - v> clearly below 0, in a run that tunes itself."""
        return shows_non_monotone(self._controls.stalls.least_cosine)

    def _allocate(self, space: Space, everything: bool) -> bool:
        if self._tunes_itself and (everything or not all(space.states)):
            self._width = history.width_for(space)
        return super()._allocate(space, everything)

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        state = super()._new_state(param, group)
        return state | history.new_state(param, group, self._width) if self._tunes_itself else state


def _warn(message: str) -> None:
    if ranks.rank() == 0:
        logging.getLogger("torch_vrhalpern").warning("\nWarning: %s", message)
