"""The anchor and PAGE, in a form that trains neural networks."""

import warnings
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._runtime import checks
from .._runtime.closure import Closure
from .._runtime.vectors import Group, Prox, Vector, wide_copy, wide_dtype
from ._core.base import Modules
from ._core.blocks import Block, blocks_of
from ._core.edits import Edits
from ._core.step import Commit, Step
from ._parts import schedules
from ._parts.adam_family import accept_switches
from ._parts.averages import KeepsAverage
from ._parts.estimators.streaming import FIRST_MEMORY, StreamingPage
from ._parts.metrics.diagonal_kernels import run_compiled, run_fused
from ._parts.metrics.terms import Terms
from ._parts.metrics.update import PreconditionedUpdate


class VRHalpernAdam(KeepsAverage):
    """A Halpern iteration with Adam's preconditioner and a trailing anchor, for GANs and other networks.

        g_k     = F_S(u_k)
        d_k     = (1 - beta) g_k + beta d_{k-1},  plus  beta (g_k - F_S(u_{k-1}))  on a correction step
        v_k     = beta2 v_{k-1} + (1 - beta2) g_k^2            bias-corrected; d_k^2 on a correction step
        u_{k+1} = J(lambda_k a_k + (1 - lambda_k) u_k - lr d_k / (sqrt(v_k) + eps))
        a_{k+1} = (1 - gamma_k) a_k + gamma_k u_{k+1}

    The anchor a is a running average of the iterates u, over about the last twentieth of the run, and lambda_k falls
    as 1 / k. Each group's memory beta starts at 0.5; it rises while gradients flip from step to step, and otherwise
    falls to 0. The method needs no pass over the data. It is our extension, and has no guarantee.

    Args:
        params: parameters or groups; all options from `lr` to `maximize` may be set per group.
        betas: the most that the memory (PAGE's 1 - p) may reach, and the decay of v.
        weight_decay: decoupled, as in AdamW.
        anchor_pull: scales lambda_k; 0 turns the pull off.
        prox: taken in the preconditioner's metric. Unless it has `separable = True`, v is one number per tensor.
        variance_reduction: True makes corrections, and so calls the closure twice in some steps: it must not change
            what it reads. False makes none, and needs no closure. By default only a `GameModule`'s closure gets them.
        correction_every: N. A correction, which evaluates the batch twice, is made in each of the first N steps and
            then in every Nth. It is skipped while the memory is 0, or has adapted to more than 0.5.
        adapt_memory: False holds the memory at `betas[0]`, as does a scheduler that cycles the momentum.
        average: keep the anchor in the parameters, and evaluate the closure at u, which is then in the optimizer's
            state. By default this is on when the optimizer holds both sides of a game: groups of several players, or
            some that maximise and some that do not. Leave it off if another optimizer trains against these
            parameters, or if you edit them between steps.
        alternate: with a GameModule's closure, update the players in turn, each against the others' newest point.
        compile: run the update through `torch.compile`.
        modules: the modules whose buffers, such as BatchNorm's statistics, must advance only once in a step.
        switches: Adam's `foreach`, `fused` and the like, which change no result and are ignored.
    """

    _points: tuple[str, ...] = ("previous",)
    _sums = ("estimate", "moment")

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        anchor_pull: float = 1.0,
        prox: Prox | None = None,
        maximize: bool = False,
        variance_reduction: bool | None = None,
        correction_every: int = 32,
        adapt_memory: bool = True,
        average: bool | None = None,
        alternate: bool = True,
        compile: bool = False,
        modules: Modules = None,
        seed: int | None = None,
        **switches: bool | None,
    ) -> None:
        accept_switches(self, switches, weight_decay)
        checks.count("correction_every", correction_every)
        self.variance_reduction = variance_reduction is None or variance_reduction
        self._asked_for_pairs = bool(variance_reduction)
        self.correction_every = correction_every
        self.adapt_memory, self.alternate, self.compile = adapt_memory, alternate, compile
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "anchor_pull": anchor_pull}
        super().__init__(params, defaults | {"prox": prox, "maximize": maximize}, modules=modules, seed=seed)
        if average is None:
            sides = {(group.get("player"), bool(group["maximize"])) for group in self.param_groups}
            average = self.variance_reduction and len(sides) > 1
        self.average = average
        if not self.variance_reduction:
            self._points = ()

    def _needs_closure(self) -> bool:
        return self.variance_reduction or self.average

    def _advice_without_closure(self) -> str:
        options = ["variance_reduction=False"] * self.variance_reduction + ["average=False"] * self.average
        if self.average:
            return f"pass {' and '.join(options)}, and read the average inside `with optimizer.averaged():`"
        return "pass variance_reduction=False"

    def _can_accumulate(self) -> bool:
        return not (self.average or self._asked_for_pairs)

    def _pairs(self, step: Step) -> bool:
        closure = step.oracle.closure
        is_safe = isinstance(closure, Closure) or self._asked_for_pairs
        return self.variance_reduction and closure is not None and is_safe

    def _anchor_in(self, state: dict[str, Any]) -> Tensor | None:
        return state.get("iterate" if self.average else "anchor")

    def _replaced(self, edits: Edits) -> Vector:
        if not self.average:
            return edits.replaced
        warnings.warn(
            "The parameters were changed between steps. With average=True they hold the average, so training goes on "
            "from there and the iterate's lead is lost. That is right after loading weights. To clip them, pass "
            "prox=Box(-c, c) or average=False instead.",
            stacklevel=2,
        )
        return edits.changed

    def _state_after_edit(self, param: Tensor, group: Group, state: dict[str, Any]) -> dict[str, Any]:
        return state | {name: wide_copy(param) for name in ("iterate", "anchor") if name in state}

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        group["memory"] = min(FIRST_MEMORY, float(group["betas"][0]))

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        """The parameters hold one of the iterate and the anchor, and the state holds the other."""
        state = {"step": 0} | self._buffers_for(param, self._sums)
        if self.average:
            state["iterate"] = wide_copy(param)
        # Low-precision parameters can display a slowly moving average, but cannot accumulate it.
        half_precision = param.dtype != wide_dtype(param)
        if half_precision or not self.average:
            state["anchor"] = wide_copy(param)
        return state

    def _plan(self, step: Step) -> Commit:
        space = step.space
        iterate = space["iterate"] if self.average else space.params
        anchor = [state.get("anchor", param) for state, param in zip(space.states, space.params)]
        correction_every = self.correction_every if self._pairs(step) else None
        estimate = StreamingPage(step, iterate, correction_every, self.adapt_memory)
        update = PreconditionedUpdate(step.oracle, iterate, run_compiled if self.compile else run_fused)

        for turn in step.oracle.turns(self.alternate):
            estimate.evaluate(turn)
            for block in blocks_of(space, turn.span, moving=step.oracle.has_gradient):
                terms = _terms(block, estimate.memory(block.group, block.age))
                update.move(block, estimate.value, terms, anchor[block.span], ahead=not turn.is_last)
            if not turn.is_last:
                estimate.continue_from(update.point())
        step.report(update.residual(estimate.value, estimate.norm), exact=False)

        def commit() -> None:
            estimate.commit()
            update.apply()
            for param, average in zip(space.params, anchor) if self.average else ():
                if average is not param:
                    param.copy_(average)

        return commit

    def _average_in(self, state: dict[str, Any]) -> Tensor | None:
        return None if self.average else state.get("anchor")

    def _hides_average(self) -> bool:
        return not self.average


def _terms(block: Block, memory: float) -> Terms:
    if not float(block.group["lr"]):  # then nothing moves, as with Adam
        return Terms(memory=memory)
    k = block.age + 1
    pull = min(0.5, block.group["anchor_pull"] * schedules.trailing_weight(k))
    return Terms(memory=memory, pull=pull, follow=schedules.trailing_rate(k))
