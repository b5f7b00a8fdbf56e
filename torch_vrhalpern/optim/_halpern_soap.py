"""The paper's anchor in SOAP's metric, for an unchanged training loop."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._runtime import checks
from .._runtime.closure import AnyClosure
from .._runtime.vectors import Group, Prox, Vector, in_dtypes_of, move_toward, pointing_at, wide_copy
from ._core.blocks import Block, blocks_of
from ._core.conventions import Modules
from ._core.space import Space
from ._core.step import Commit, Step
from ._parts import schedules
from ._parts.adam_family import AdamBase
from ._parts.anchors import StartAnchor
from ._parts.estimators.streaming import StreamingPage
from ._parts.metrics.diagonal_kernels import run_plainly
from ._parts.metrics.rotated import rotated_state
from ._parts.metrics.terms import Terms
from ._parts.metrics.update import PreconditionedUpdate
from ._parts.roles import ROLES, role_options


class VRHalpernSOAP(AdamBase):
    """A Halpern iteration in SOAP's metric, for GANs and other networks. It replaces Adam in an unchanged loop.

        s_k     = g_k / (sqrt(max(v_k, g_k^2)) + eps)       for each weight matrix, in its gradients' eigenbases
        u_{k+1} = lambda_k u_0 + (1 - lambda_k) u_k - eta_k (s_k + optimism (s_k - s_{k-1}))
        eta_k   = lr * lr_share * 4 / sqrt(1 + k / 100)     without the last factor unless `settle` is set
        lambda_k = 1.5 * anchor_pull * eta_k * strain_k     for a critic, and 0 for the others

    Here v is Adam's running mean of squares, and the strain is the squared distance from the start u_0, in units of
    a new layer's squared norm. Vectors take Adam's own step. The parameters hold the iterate u; its running average,
    which is the better model, is in `averaged()` and `keep_average()`. This is our extension, and has no guarantee.

    A plain closure is called once and gradients are not cleared, as in torch's Adam. A parameter without a gradient
    is left alone.

    Args:
        params: parameters or groups; all options from `lr` to `maximize` may be set per group.
        role: "generator", "critic", or "model" for a network that trains alone. A player's name supplies it where
            that is plain. It sets the anchor, and the defaults of `lr_share`, `optimism` and `settle`.
        betas: Adam's momentum, which harms GANs and may be 0.9 for a "model", and the decay of v.
        weight_decay: decoupled, as in AdamW.
        lr_share: of lr. For the three roles it is 1, 0.4 and 1.
        optimism: damps the players' circling. For the three roles it is 0.25, 0.5 and 0.
        settle: start with long steps, and let them fall. It is on for a generator and a critic.
        anchor_pull: scales a critic's lambda_k; 0 turns the pull off.
        rank: how many eigenvectors each side of a matrix keeps; the other directions share one scale.
            0 is Adam's metric.
        prox: a resolvent, as in `VRHalpernAdam`. Its group is stepped in Adam's metric, where it has a closed form.
        variance_reduction: correct the momentum with a PAGE pair in each step, which evaluates the batch twice. It
            needs `betas[0]` above 0 and a closure, and clears gradients before each call.
        corrections_from: with `variance_reduction`, so many steps come first that have neither pairs nor momentum.
        alternate: with a GameModule's closure, update the players in turn, each against the others' newest point.
        modules: whose buffers to guard.
        seed: unused, as the method tosses no coin.
    """

    _sums = ("estimate", "moment")
    _shows_average = False
    _transient = (*AdamBase._transient, "_shows_average")

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 3e-3,
        *,
        role: str | None = None,
        betas: tuple[float, float] = (0.0, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        lr_share: float | None = None,
        optimism: float | None = None,
        settle: bool | None = None,
        anchor_pull: float = 1.0,
        rank: int = 32,
        prox: Prox | None = None,
        maximize: bool = False,
        variance_reduction: bool = False,
        corrections_from: int = 0,
        alternate: bool = True,
        modules: Modules = None,
        seed: int | None = None,
    ) -> None:
        checks.count("corrections_from", corrections_from, least=0)
        self.variance_reduction, self.corrections_from, self.alternate = variance_reduction, corrections_from, alternate
        self._points = ("previous",) if variance_reduction else ()
        defaults = {
            "lr": lr,
            "role": role,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "lr_share": lr_share,
            "optimism": optimism,
            "settle": settle,
            "anchor_pull": anchor_pull,
            "rank": rank,
            "prox": prox,
            "maximize": maximize,
        }
        super().__init__(params, defaults, modules=modules, seed=seed)

    def _plan(self, step: Step) -> Commit:
        oracle, space = step.oracle, step.space
        correcting = self.variance_reduction and step.progress.steps >= self.corrections_from
        estimate = StreamingPage(step, space.params, every=1 if correcting else None, adapt=False)
        update = PreconditionedUpdate(oracle, space.params, run_plainly)
        moved: list[tuple[Block, StartAnchor]] = []

        for turn in oracle.turns(self.alternate):
            estimate.evaluate(turn)
            for block in blocks_of(space, turn, moving=oracle.has_gradient):
                anchor = StartAnchor(space, block)
                terms = self._terms(block, anchor, page_memory=estimate.memory(block) if correcting else 0.0)
                update.move(block, estimate.value, terms, anchor.point, ahead=not turn.is_last)
                moved.append((block, anchor))
            if not turn.is_last:
                estimate.continue_from(update.point())
        step.report(update.residual(estimate.value, estimate.norm), exact=False)

        def commit() -> None:
            estimate.commit()
            update.apply()
            for block, anchor in moved:
                anchor.commit()
                _update_average(space, block)

        return commit

    def _terms(self, block: Block, anchor: StartAnchor, page_memory: float) -> Terms:
        group = block.group
        share = group["lr_share"]
        if group["settle"]:
            share *= schedules.settling_factor(block.age + 1)
        return Terms(
            memory=page_memory if self.variance_reduction else group["betas"][0],
            from_zero=not self.variance_reduction,
            optimism=group["optimism"],
            pull=anchor.weight(step_size=float(group["lr"]) * share),
            lr_share=share,
        )

    # The average

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within this context the parameters hold their running average: sample, evaluate or save there.

        Afterwards they hold the iterate again, and training goes on as if nothing had happened.
        """
        params = self._updated_params()
        was_showing = self._shows_average
        self._shows_average = True
        try:
            with pointing_at(params, [self.state[param]["average"].to(param.dtype, copy=True) for param in params]):
                yield
        finally:
            self._shows_average = was_showing

    @torch.no_grad()
    def keep_average(self) -> None:
        """Write the running average into the parameters for good, as at the end of training."""
        self._refuse_while_averaged("keep_average")
        for param in self._updated_params():
            param.copy_(self.state[param]["average"])

    def _updated_params(self) -> Vector:
        return self._unreplaced([param for param, state in self.state.items() if state.get("step")])

    def _refuse_while_averaged(self, method: str) -> None:
        if self._shows_average:
            raise RuntimeError(
                f"{method}() was called inside averaged(), where changes to the parameters are thrown away. "
                "Call it after the `with` block."
            )

    # What the machinery asks

    def _require(self, closure: AnyClosure | None, full_closure: AnyClosure | None) -> None:
        super()._require(closure, full_closure)
        self._refuse_while_averaged("step")

    def _needs_closure(self) -> bool:
        return self.variance_reduction

    def _way_without_closure(self) -> str:
        return "leave variance_reduction=False"

    def _anchor_in(self, state: dict[str, Any]) -> Tensor | None:
        return state.get("average")

    def _state_after_edit(self, param: Tensor, group: Group, state: dict[str, Any]) -> dict[str, Any]:
        return state | {"average": wide_copy(param)}  # a critic's start has a rule of its own

    def _takes_gradients_as_found(self) -> bool:
        return not self.variance_reduction

    def _default_seed(self) -> int:
        return 0  # there is no coin, and drawing a seed would change the user's random numbers

    def _arranged(self, params: Vector) -> Vector:
        return sorted(params, key=lambda param: param.dim() > 1)  # so that the vectors make one block

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, which gets its own anchor at its first step."""
        super().add_param_group(param_group | role_options(self.defaults | param_group))

    def _validate(self, group: Group) -> None:
        super()._validate(group)
        checks.non_negative("anchor_pull", group["anchor_pull"])
        checks.count("rank", group["rank"], least=0)
        checks.positive("lr_share", group["lr_share"])
        checks.non_negative("optimism", group["optimism"])
        if self.variance_reduction and group["betas"][0] == 0:
            raise ValueError(
                "variance_reduction corrects the memory of earlier gradients, and with betas[0] = 0 there is none. "
                "Try betas=(0.5, 0.99)."
            )

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        state = super()._new_state(param, group) | {"average": wide_copy(param)}
        if ROLES[group["role"]].anchored:
            state["anchor"] = wide_copy(param)
        # A resolvent has no closed form in a rotated metric.
        if param.dim() > 1 and param.numel() > 0 and group["rank"] > 0 and group["prox"] is None:
            state |= rotated_state(param, group["rank"])
        return state


def _update_average(space: Space, block: Block) -> None:
    average = [state["average"] for state in space.states[block.span]]
    move_toward(average, in_dtypes_of(space.params[block.span], average), schedules.trailing_rate(block.age + 1))
