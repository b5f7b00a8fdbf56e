"""The options and state that the methods with Adam's preconditioner share."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ._base import BaseOptimizer, Step
from ._norms import norm
from ._preconditioned import Block, Preconditioned
from ._space import Group, Vector, wide_dtype


class AdamBase(BaseOptimizer):
    _decay_in_operator = False  # decoupled, as in AdamW

    def _validate(self, group: Group) -> None:
        super()._validate(group)
        _checks.positive("eps", group["eps"], 1e-8)
        if not isinstance(group["betas"], Sequence) or len(group["betas"]) != 2:
            raise ValueError(f"betas must be two numbers, but is {group['betas']!r}. Try betas=(0.5, 0.99).")
        for index, beta in enumerate(group["betas"]):
            _checks.fraction(f"betas[{index}]", beta)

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
