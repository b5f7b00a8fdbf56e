"""The Halpern iteration with PAGE in the metric of the game's own curvature, which needs no tuning."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._runtime import checks
from .._runtime.vectors import Group, Prox, Vector, precise_dtype
from ._core import sizes
from ._core.base import BaseOptimizer
from ._core.conventions import Modules
from ._core.space import Space
from ._core.step import Commit, Step
from ._curvature.builder import Shape
from ._curvature.controls import Controls
from ._curvature.flat import Flat, side_of
from ._curvature.metric import Metric
from ._curvature.step import CurvatureStep, Measures
from ._parts.controls import shows_non_monotone
from ._parts.self_tuning import SelfTuning


class VRHalpernCurvature(SelfTuning):
    """For convex losses and monotone games on a fixed data set. It finds its own step size, in any units.

        d_k     = F(u_k) on a refresh, and otherwise d_{k-1} + c_k,       c_k = F_S(u_k) - F_S(u_{k-1})
        u_{k+1} = J^M(lambda_k a + (1 - lambda_k) u_k - M^-1 (eta_k d_k + (1 - lambda_k) eta_{k-1} c_k))

    M has a block for each player, made of the operator's second derivatives, and J^M is the resolvent in that metric.
    The step eta_k follows the Lipschitz constant that each move meets, and a move that was too long is taken back.
    A refresh comes before the estimate's error reaches half the residual, and after n / b pairs at the latest. The
    anchor a is restarted, and pulls with lambda_k = 1 / (k + 2) only while the players circle. A single player needs
    neither the pull nor the last term. This is our extension, and has no guarantee.

    With a `GameModule`'s full closure the curvature comes from autograd, on a subsample. With any other it comes from
    finite differences, at one full pass for each column of the metric. Given only a full closure, every step refreshes.
    `residual` is |u - J(u - F(u))|.

    Args:
        params: parameters or groups. Neighbouring groups that agree in `player` and `maximize` are one player.
        lr: multiplies the step that the method finds. Leave it at 1.
        dense_up_to: a player with at most this many entries has a dense metric.
        rank: a larger player has a diagonal scale and this many directions, each of which takes one vector of memory.
        curvature_samples: how many samples the curvature is taken from. By default this starts at 4,096, or ten for
            each column of a dense metric, and doubles if the metric proves poor.
        anchor: False turns the pull off.
        seed: the seed for the subsamples.

    The other arguments are those of `VRHalpern`.
    """

    _tunes_itself = True
    _full_closure_suffices = True
    _points = ("iterate", "previous", "anchor")
    _resizable = ("basis", "eigenvalues")
    _transient = (*BaseOptimizer._transient, "_kept_metric", "_measures")
    _measures: Measures | None = None  # at the last exact residual, from which `solve` judges it
    _kept_metric: tuple[Vector, Metric] | None = None  # with the stored bases that it was joined from

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        num_samples: int | None = None,
        batch_size: int | None = None,
        dense_up_to: int = 1024,
        rank: int = 100,
        curvature_samples: int | None = None,
        anchor: bool = True,
        prox: Prox | None = None,
        maximize: bool = False,
        weight_decay: float = 0.0,
        modules: Modules = None,
        seed: int | None = None,
    ) -> None:
        sizes.set_given(self, num_samples, batch_size)
        checks.count("dense_up_to", dense_up_to, least=0)
        checks.count("rank", rank)
        if curvature_samples is not None:
            checks.count("curvature_samples", curvature_samples)
        self.dense_up_to, self.rank, self.curvature_samples, self.anchor = dense_up_to, rank, curvature_samples, anchor
        defaults = {"lr": lr, "prox": prox, "maximize": maximize, "weight_decay": weight_decay}
        super().__init__(params, defaults, modules=modules, seed=seed)
        self.param_groups[0]["controls"] = Controls().encode()

    def _plan(self, step: Step) -> Commit | None:
        if self._is_paused():
            return self._stand_still(step)
        flat = Flat(step.space)
        work = CurvatureStep(step, flat, *self._continued(step, flat))
        last_step = work.controls.step.value

        estimate = work.estimate(most_pairs=self._batches_in_a_pass(step))
        if estimate is not None and estimate.is_exact:
            self._measures = work.measures(estimate)
        if estimate is not None and step.report(work.residual(estimate), exact=estimate.is_exact):
            return None
        if not work.accept(estimate) or estimate is None:
            work.retreat()
        elif work.metric is not None or not work.enter_constraints():
            if estimate.is_exact and work.metric is not None:
                work.consider_restart(estimate, self.anchor)
            if estimate.is_exact and work.metric_due():
                work.make_metric(estimate, Shape(self.dense_up_to, self.rank), self.curvature_samples)
            work.advance(estimate, last_step)

        def commit() -> None:
            work.commit()
            self.param_groups[0]["controls"] = work.controls.encode()
            self._kept_metric = None if work.metric is None else (step.space["basis"], work.metric)

        return commit

    def _anchor_in(self, state: dict[str, Any]) -> None:
        """None, since `_continued` detects edits of the parameters."""

    @property
    def _controls(self) -> dict[str, Any]:
        """The stored controls, or new ones if the user has deleted the group that held them."""
        return self.param_groups[0].get("controls") or Controls().encode()

    def _continued(self, step: Step, flat: Flat) -> tuple[Controls, Metric | None]:
        """Where the last step left off. After an edit of the parameters, the method starts again from there."""
        space, controls = step.space, Controls.decode(self._controls)
        if step.fresh or not all(map(torch.equal, space.params, space["iterate"])):
            return Controls(), None
        if controls.size != flat.size:
            return Controls(projected=controls.projected), None
        if self._kept_metric is not None:
            bases, metric = self._kept_metric
            if list(map(id, bases)) == list(map(id, space["basis"])):
                return controls, metric
        return controls, Metric.stored(flat)

    @property
    def step_size(self) -> float:
        """eta. It is near 1 for one player, and near 1/2 for several, where the metric fits."""
        return self._controls["step"]["value"]

    @property
    def found_non_monotone(self) -> bool:
        """Whether two exact evaluations had <F(u) - F(v), u - v> clearly below 0, which no monotone game allows."""
        return shows_non_monotone(self._controls["restarts"]["least_cosine"])

    def _random_moves(self, count: int, seed: int) -> list[dict[Tensor, Tensor]]:
        """Random moves of the parameters, isotropic in the metric. The list is empty if there is no metric yet."""
        flat, generator = Flat(Space(self, self._trainable)), torch.Generator().manual_seed(seed)
        if self._controls["size"] != flat.size:
            return []
        metric = Metric.stored(flat)
        moves = [flat.as_parameters(metric.random_move(generator)) for _ in range(count)]
        return [dict(zip(flat.space.params, move)) for move in moves]

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        mates = [each for each in self.param_groups if side_of(each) == side_of(group)]
        size = sum(mate.numel() for each in mates for mate in BaseOptimizer._trainable(self, each))
        width, dtype = Shape(self.dense_up_to, self.rank).width(size), precise_dtype(param.device)
        state = self._buffers_for(param, ())
        for name in "estimate", "subgradient", "anchor_operator", "scale":
            state[name] = param.new_zeros(param.shape, dtype=dtype)
        state["basis"] = param.new_zeros(param.numel(), width, dtype=dtype)
        state["eigenvalues"] = param.new_zeros(width, dtype=dtype)
        return state
