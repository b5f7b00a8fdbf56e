"""Optimistic Adam, a well-known baseline for games."""

from ._core.step import Commit, Step
from ._parts.adam_family import WithMomentum, momentum_terms


class OptimisticAdam(WithMomentum):
    """Optimistic Adam (Daskalakis, Ilyas, Syrgkanis and Zeng). With s_k the step that Adam would take:

        u_{k+1} = u_k - 2 s_k + s_{k-1}

    It makes one evaluation a step and needs no closure. The arguments are those of `torch.optim.AdamW`, and `prox`,
    `modules` and `seed` as in `VRHalpern`. It has no guarantee.
    """

    def _needs_closure(self) -> bool:
        return False

    def _plan(self, step: Step) -> Commit:
        gradient = step.oracle.batch()
        (residual,) = step.oracle.check(gradient)
        moves = self._moves(step, ahead=False)
        for block, move in moves:
            move.move(gradient[block.span], block.age + 1, momentum_terms(block, optimism=1.0))
        self._report(step, residual, gradient, moves)
        return lambda: self._finish(step, moves)
