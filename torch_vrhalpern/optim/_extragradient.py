"""The paper's baselines: extragradient, its anchored form, and its variance-reduced form."""

import math

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import _anchors
from ._base import BaseOptimizer, Commit, Modules, Prox, Step, default_lr
from ._estimators import Snapshot
from ._forb import SnapshotOptimizer
from ._space import Vector
from ._updates import Forward, Pulls


class _Deterministic(BaseOptimizer):
    """Two evaluations of one operator in a step: `full_closure` if there is one, and otherwise `closure`."""

    _full_closure_suffices = True

    def _look(self, step: Step) -> Vector | None:
        """F(u), or None if the residual at u meets the tolerance."""
        oracle, exact = step.oracle, step.oracle.full_closure is not None
        operator = oracle.full(advance=False) if exact else oracle.batch()
        (residual,) = oracle.check(step.space.with_subgradient(operator))
        return None if step.has_subgradient and step.report(residual, exact=exact) else operator

    def _extrapolate(self, step: Step, operator: Vector, pulls: Pulls) -> Forward:
        oracle = step.oracle
        half = Forward(oracle, operator, pulls).point()
        with oracle.second_look():
            operator = oracle.batch(half) if oracle.full_closure is None else oracle.full(half)
            oracle.check(operator)
        return Forward(oracle, operator, pulls)


class Extragradient(_Deterministic):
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
        lr = default_lr(lr, lipschitz, 1 / 2)
        defaults = {"lr": lr, "prox": prox, "maximize": maximize, "weight_decay": weight_decay}
        super().__init__(params, defaults, modules=modules, seed=seed)

    def _plan(self, step: Step) -> Commit | None:
        operator = self._look(step)
        return None if operator is None else self._extrapolate(step, operator, []).apply


class ExtraAnchoredGradient(_Deterministic):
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
        self.restart = _anchors.check_restart(restart)
        lr = default_lr(lr, lipschitz, 1 / 8)
        defaults = {"lr": lr, "prox": prox, "maximize": maximize, "weight_decay": weight_decay}
        super().__init__(params, defaults, modules=modules, seed=seed)

    def _plan(self, step: Step) -> Commit | None:
        space, progress = step.space, step.progress
        operator = self._look(step)
        if operator is None:
            return None
        restarted = _anchors.observe(progress, step.exact_residual, self.restart)
        pulls = [] if restarted else [(space["anchor"], _anchors.halpern_weight(progress.k))]
        update = self._extrapolate(step, operator, pulls)
        progress.k = 1 if restarted else progress.k + 1

        def commit() -> None:
            if restarted:
                torch._foreach_copy_(space["anchor"], space.params)
            update.apply()

        return commit


class VRExtragradient(SnapshotOptimizer):
    """Alacaoglu and Malitsky's variance-reduced extragradient (VR-EG), for monotone finite sums.

        start   = (1 - p) u_k + p w_k
        half    = J_{tau G}(start - tau F(w_k))
        u_{k+1} = J_{tau G}(start - tau [F(w_k) + F_S(half) - F_S(w_k)])
        w_{k+1} = u_{k+1} with probability p, and otherwise w_k

    The method never evaluates a batch at u_k, so `step` returns the loss at the half point. `lr` defaults to
    0.99 sqrt(p) / L. The other arguments are those of `VRFoRB`.
    """

    @staticmethod
    def _unit_step(probability: float) -> float:
        return 0.99 * math.sqrt(probability)

    def _plan(self, step: Step) -> Commit | None:
        oracle, space, p = step.oracle, step.space, self.refresh_probability
        snapshot = Snapshot(step, refresh=step.progress.toss(p), reset=False, advance=False)
        if snapshot.refreshed:
            (residual,) = oracle.check(space.with_subgradient(snapshot.operator))
            if step.has_subgradient and step.report(residual, exact=True):
                return None
        half = Forward(oracle, snapshot.operator, snapshot.pull(p)).point()
        direction = snapshot.corrected(snapshot.point, self._scratch(space), at=half)
        (residual,) = oracle.check(space.with_subgradient(direction))
        if not snapshot.refreshed:
            step.report(residual, exact=False)
        update = Forward(oracle, direction, snapshot.pull(p))

        def commit() -> None:
            snapshot.commit()
            update.apply()

        return commit
