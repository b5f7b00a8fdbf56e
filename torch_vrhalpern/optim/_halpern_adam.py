"""The anchor and PAGE, in a form that trains neural networks."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._runtime import checks
from .._runtime.vectors import Group, Prox, Vector, wide_dtype
from ._core.base import Modules
from ._core.step import Commit, Step
from ._parts import schedules
from ._parts.adam_family import AdamBase
from ._parts.estimators import FIRST_MEMORY, StreamingPage
from ._parts.metrics.diagonal import Preconditioned, Terms, blocks_of


class VRHalpernAdam(AdamBase):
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
        variance_reduction: False makes no corrections, and needs no closure.
        correction_every: a correction, which evaluates the batch twice, is made on each of the first so many steps
            and then once in so many. It is skipped while the memory is 0, or has adapted to more than 0.5.
        adapt_memory: False holds the memory at `betas[0]`.
        average: keep the anchor in the parameters, and evaluate the closure at u, which is then in the optimizer's
            state. By default this is on when the optimizer holds both sides of a game: groups of several players, or
            some that maximise and some that do not. Leave it off if another optimizer trains against these
            parameters, or if you edit them between steps.
        alternate: with a GameModule's closure, update the players in turn, each against the others' newest point.
        compile: run the update through `torch.compile`.
        modules: whose buffers to guard.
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
        variance_reduction: bool = True,
        correction_every: int = 32,
        adapt_memory: bool = True,
        average: bool | None = None,
        alternate: bool = True,
        compile: bool = False,
        modules: Modules = None,
        seed: int | None = None,
    ) -> None:
        checks.count("correction_every", correction_every)
        self.variance_reduction, self.correction_every = variance_reduction, correction_every
        self.adapt_memory, self.alternate, self.compile = adapt_memory, alternate, compile
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "anchor_pull": anchor_pull}
        super().__init__(params, defaults | {"prox": prox, "maximize": maximize}, modules=modules, seed=seed)
        sides = {(group.get("player"), bool(group["maximize"])) for group in self.param_groups}
        self.average = variance_reduction and len(sides) > 1 if average is None else average
        if not variance_reduction:
            self._points = ()

    def _needs_closure(self) -> bool:
        return self.variance_reduction or self.average

    def _validate(self, group: Group) -> None:
        super()._validate(group)
        checks.non_negative("anchor_pull", group["anchor_pull"])

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        group["memory"] = min(FIRST_MEMORY, group["betas"][0])

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        # The parameters hold one of the two points. Half precision cannot hold a slow average, only show it.
        names = ["iterate"] * self.average + ["anchor"] * (not self.average or param.dtype != wide_dtype(param))
        return super()._new_state(param, group) | {n: param.detach().to(wide_dtype(param), copy=True) for n in names}

    def _plan(self, step: Step) -> Commit:
        oracle, space = step.oracle, step.space
        iterate = space["iterate"] if self.average else space.params
        anchor = [state.get("anchor", p) for state, p in zip(space.states, space.params)]
        vectors = {"point": iterate, "anchor": anchor, "moment": space["moment"], "estimate": space["estimate"]}
        every = self.correction_every if self.variance_reduction else 0
        estimator = StreamingPage(step, _as_params(iterate, space.params), every, self.adapt_memory)
        blocks, moves, norms = [*blocks_of(space)], [], []

        for turn in oracle.turns(self.alternate):
            norms.append(estimator.evaluate(turn))
            others_follow = turn.stop < len(space.params)
            for block in (b for b in blocks if turn.start <= b.span.start < turn.stop):
                group, k = block.group, block.age + 1
                tensors = {name: vector[block.span] for name, vector in vectors.items()}
                pull = min(0.5, group["anchor_pull"] * schedules.trailing_weight(k))
                terms = Terms(estimator.memory(group, block.age), pull=pull, follow=schedules.trailing_rate(k))
                move = Preconditioned(oracle, block, tensors, others_follow, self.compile)
                move.move(estimator.value[block.span], k, terms)
                moves.append((block, move))
                if others_follow:
                    estimator.moved(block.span, _as_params(move.tensors["point"], space.params[block.span]))
        self._report(step, math.hypot(*norms), estimator.value, moves)

        def commit() -> None:
            estimator.commit()
            self._finish(step, moves)
            for param, average in zip(space.params, anchor) if self.average else ():
                if average is not param:
                    param.copy_(average)

        return commit

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within this context the parameters hold the anchor, the running average: sample, evaluate or save there."""
        held = {} if self.average else {p: p.data for p, state in self.state.items() if state}
        try:
            for param in held:
                param.data = self.state[param]["anchor"].to(param.dtype, copy=True)
            yield
        finally:
            for param, value in held.items():
                param.data = value


def _as_params(point: Vector, params: Vector) -> Vector:
    return point if point is params else [u if u.dtype == p.dtype else u.to(p.dtype) for u, p in zip(point, params)]
