"""Algorithm 2: the Halpern iteration on the resolvent of F + G, which VR-FoRB approximates."""

import math
from collections.abc import Callable, Iterable
from itertools import islice

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._runtime import checks
from .._runtime.closure import AnyClosure
from .._runtime.norms import distance
from .._runtime.vectors import Group, Prox, copy_into, move_toward
from ._core.conventions import Modules
from ._core.space import Space
from ._core.step import Commit, Step
from ._parts import anchors, schedules
from ._parts.estimators.snapshot import Snapshot
from ._parts.schedules import forb_step_size
from ._parts.snapshot_family import SnapshotOptimizer, reflected
from ._parts.updates import Forward

_INNER_FACTORS = {"practical": 2, "proved": 56}


class InexactHalpern(SnapshotOptimizer):
    """Algorithm 2 of the paper, for monotone or cohypomonotone finite sums. One step is one inner iteration.

        J_k     = M_k iterations of VR-FoRB on  eta (F + G) + Id - u_k,  from u_k
        u_{k+1} = lambda_k u_0 + (1 - lambda_k) J_k,                     lambda_k = 1 / (k + 2)

    The parameters hold the inner iterate, which is u_k whenever `inner_step` is 0. With `inner_steps="proved"`,
    |u_k - J_{eta (F + G)}(u_k)| is at most 7 |u_0 - u*| / k in root mean square. Nothing here covers GANs.

    Args:
        lr: eta. Defaults to sqrt(n / b) / L.
        lipschitz: L, the Lipschitz constant in expectation. If absent, the L that would have given `lr`.
        inner_steps: M_k. "proved" is the printed count; "practical" is 1/28 of it and has no proof. Or a number, or
            a function of k.
        inner_lr: tau. Defaults to sqrt(p (1 - p)) / (2 (eta L + 1)).
        cohypomonotonicity: rho. It needs G = 0 and rho < min(eta / 2, 1 / (eta L_F^2)).
        full_lipschitz: L_F, the Lipschitz constant of the mean operator, for that condition. Defaults to L.
        restart: "adaptive" moves the anchor when |u_k - J_k| shows enough progress. An extension without a proof.

    The other arguments are those of `VRFoRB`.
    """

    _points = ("anchor", "center", "snapshot")

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        num_samples: int | None = None,
        lipschitz: float | None = None,
        batch_size: int | None = None,
        inner_steps: str | int | Callable[[int], int] = "practical",
        inner_lr: float | None = None,
        refresh_probability: float | None = None,
        cohypomonotonicity: float = 0.0,
        full_lipschitz: float | None = None,
        restart: str | None = None,
        prox: Prox | None = None,
        maximize: bool = False,
        weight_decay: float = 0.0,
        modules: Modules = None,
        seed: int | None = None,
    ) -> None:
        if isinstance(inner_steps, str):
            checks.one_of("inner_steps", inner_steps, _INNER_FACTORS)
        elif not callable(inner_steps):
            checks.count("inner_steps", inner_steps)
        if inner_lr is not None:
            checks.fraction("inner_lr", inner_lr, zero=False)
        if full_lipschitz is not None:
            checks.positive("full_lipschitz", full_lipschitz)
        checks.non_negative("cohypomonotonicity", cohypomonotonicity)
        if cohypomonotonicity and lipschitz is None:
            raise ValueError("The condition on lr under cohypomonotonicity involves L. Pass lipschitz= as well.")
        self.inner_steps, self.inner_lr, self.restart = inner_steps, inner_lr, anchors.check_restart(restart)
        self.full_lipschitz = full_lipschitz or lipschitz or 0.0
        self.cohypomonotonicity = cohypomonotonicity
        self._in_output_step = False

        super().__init__(
            params,
            lr,
            num_samples=num_samples,
            lipschitz=lipschitz,
            batch_size=batch_size,
            refresh_probability=refresh_probability,
            prox=prox,
            maximize=maximize,
            weight_decay=weight_decay,
            modules=modules,
            seed=seed,
        )

    def _theorems_step(self, lipschitz: float) -> float:
        eta, rho = 1 / math.sqrt(self.refresh_probability) / lipschitz, self.cohypomonotonicity
        if rho > 0 and not 2 * rho < eta <= 0.5 / (rho * self.full_lipschitz**2):
            return math.sqrt(2) / self.full_lipschitz  # allowed whenever any eta is
        return eta

    def _plan(self, step: Step) -> Commit | None:
        space, progress, p = step.space, step.progress, self.refresh_probability
        if step.fresh:
            progress.inner = 0
        starting = progress.inner == 0
        snapshot = Snapshot(step, refresh=progress.toss(p), reset=starting)
        # u_k is an average and not the output of a resolvent, so no subgradient is known there.
        known = not (starting and space.constrained)
        direction = reflected(step, snapshot, self._scratch(space), known, self.track_estimator_error)
        if direction is None:
            return None

        # The inner operator adds (w_k - u_k) + (v - w_{k-1}) to eta * direction. These terms need no sampling.
        tau = self.inner_lr or forb_step_size(p, self._inner_lipschitz())
        if starting:
            pulls = []
        elif snapshot.refreshed:
            pulls = [(space["center"], tau), (snapshot.earlier, tau)]
        else:
            pulls = [(space["center"], tau), (snapshot.earlier, p)]
        update = Forward(step.oracle, direction, pulls, scale=tau)
        progress.inner += 1
        ending = not self._in_output_step and progress.inner >= self.inner_count(progress.k)

        def commit() -> None:
            if starting:
                copy_into(space["center"], space.params)
            snapshot.commit()
            update.apply()
            if ending:
                self._halpern_step(step)

        return commit

    def _halpern_step(self, step: Step) -> None:
        space, progress = step.space, step.progress
        progress.inner = 0
        if self.restart and anchors.observe(progress, distance(space["center"], space.params), self.restart):
            copy_into(space["anchor"], space.params)
            progress.k = 0
        else:
            move_toward(space.params, space["anchor"], schedules.halpern_weight(progress.k))
            progress.k += 1

    def _eta(self) -> float:
        return max(float(group["lr"]) for group in self.param_groups)

    def _inner_lipschitz(self) -> float:
        """eta L + 1."""
        if self.lipschitz is None:  # then L is the one for which eta would be the default
            return 1 + 1 / math.sqrt(self.refresh_probability)
        return 1 + self._eta() * self.lipschitz

    def _inner_scale(self) -> float:
        """max(n, sqrt(n) (eta L + 1) / mu), with 1 / p for n and mu the inner problem's strong monotonicity."""
        n = 1 / self.refresh_probability
        mu = 1 - self.cohypomonotonicity * self._eta() * self.full_lipschitz**2
        return max(n, math.sqrt(n) * self._inner_lipschitz() / mu)

    def inner_count(self, k: int) -> int:
        """M_k: how many steps lead from u_k to u_{k+1}."""
        if isinstance(self.inner_steps, str):
            return math.ceil(_INNER_FACTORS[self.inner_steps] * self._inner_scale() * math.log(1.252 * (k + 2)))
        if callable(self.inner_steps):
            return max(1, self.inner_steps(k))
        return self.inner_steps

    @property
    def outer_step(self) -> int:
        """k, counted from the current anchor."""
        return self._progress.k

    @property
    def inner_step(self) -> int:
        """How many inner iterations have been made from u_k."""
        return self._progress.inner

    def output_step(self, closures: Iterable[AnyClosure], full_closure: AnyClosure, steps: int | None = None) -> float:
        """Move to the corollary's u_out, a long solve of the resolvent at u_k, and return its exact residual.

        Args:
            closures: one closure for each inner iteration, each on a fresh batch.
            steps: defaults to the corollary's ceil(42 (n + sqrt(n)) log(19 n)), with 1 / p for n.
        """
        if steps is None:
            steps = math.ceil(42 * self._inner_scale() * math.log(19 / self.refresh_probability))
        checks.count("steps", steps)
        self._in_output_step = True
        taken = 0
        try:
            for closure in islice(closures, steps):
                self.step(closure, full_closure)
                taken += 1
        finally:
            self._in_output_step = False
        if taken < steps:
            raise ValueError(f"output_step needs {steps} closures and got {taken}. Pass an endless iterable of them.")
        oracle = self._oracle(Space(self, self._trainable), self._progress, None, full_closure)
        with torch.no_grad():
            (residual,) = oracle.check(oracle.space.with_subgradient(oracle.full(advance=False)))
        oracle.progress.report(residual, exact=True)
        self._store(oracle.progress)
        return residual

    def _validate(self, group: Group) -> None:
        super()._validate(group)
        rho = self.cohypomonotonicity
        if rho == 0:
            return
        if group["prox"] is not None:
            raise ValueError("The cohypomonotone guarantee needs G = 0. Remove prox, or cohypomonotonicity.")
        low, high = 2 * rho, 1 / (rho * self.full_lipschitz**2)
        if low >= high:
            raise ValueError(
                f"No lr suits cohypomonotonicity={rho:g}: it must be below 1 / (sqrt(2) L_F) = "
                f"{1 / (math.sqrt(2) * self.full_lipschitz):g}. If L_F is less than L, pass full_lipschitz=."
            )
        if not low < float(group["lr"]) < high:
            raise ValueError(
                f"lr (eta) = {float(group['lr']):g} breaks the condition rho < min(eta / 2, 1 / (eta L_F^2)). "
                f"Choose lr between {low:g} and {high:g}, or leave it out."
            )
