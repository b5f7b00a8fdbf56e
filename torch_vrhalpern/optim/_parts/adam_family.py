"""The options and state that the methods with Adam's preconditioner share."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._runtime import checks
from ..._runtime.norms import norm
from ..._runtime.vectors import Group, Prox, Vector, wide_dtype
from .._core.base import BaseOptimizer, Modules
from .._core.step import Step
from .metrics.diagonal import Block, Preconditioned, Terms, blocks_of


class AdamBase(BaseOptimizer):
    _decay_in_operator = False  # decoupled, as in AdamW

    def _validate(self, group: Group) -> None:
        super()._validate(group)
        checks.positive("eps", group["eps"], 1e-8)
        if not isinstance(group["betas"], Sequence) or len(group["betas"]) != 2:
            raise ValueError(f"betas must be two numbers, but is {group['betas']!r}. Try betas=(0.5, 0.99).")
        for index, beta in enumerate(group["betas"]):
            checks.fraction(f"betas[{index}]", beta)

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        sums = {name: torch.zeros_like(param, dtype=wide_dtype(param)) for name in self._sums}
        return {"step": 0} | {name: param.detach().clone() for name in self._points} | sums

    @staticmethod
    def _report(step: Step, residual: float, direction: Vector, moves: Sequence[tuple[Block, Preconditioned]]) -> None:
        """`residual` is the norm of `direction`. Under a resolvent the gradient mapping takes its place."""
        if step.space.constrained:
            residual = math.hypot(*(norm(move.mapping or direction[block.span]) for block, move in moves))
        step.report(residual, exact=False)

    @staticmethod
    def _finish(step: Step, moves: Sequence[tuple[Block, Preconditioned]], updates: int = 1) -> None:
        for _, move in moves:
            move.apply()
        for state in step.space.states:
            state["step"] += updates


def momentum_terms(block: Block, optimism: float = 0.0) -> Terms:
    return Terms(block.group["betas"][0], from_zero=True, optimism=optimism)


class WithMomentum(AdamBase):
    _sums = ("estimate", "moment")

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        betas: tuple[float, float] = (0.5, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        prox: Prox | None = None,
        maximize: bool = False,
        modules: Modules = None,
        seed: int | None = None,
    ) -> None:
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "prox": prox}
        super().__init__(params, defaults | {"maximize": maximize}, modules=modules, seed=seed)

    def _moves(self, step: Step, ahead: bool) -> list[tuple[Block, Preconditioned]]:
        vectors = {"point": step.space.params} | {name: step.space[name] for name in self._sums}
        return [
            (block, Preconditioned(step.oracle, block, {name: v[block.span] for name, v in vectors.items()}, ahead))
            for block in blocks_of(step.space)
        ]
