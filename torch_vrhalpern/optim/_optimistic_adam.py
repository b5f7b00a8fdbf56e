"""Optimistic Adam, a well-known baseline for games."""

from ._core.blocks import blocks_of
from ._core.step import Commit, Step
from ._parts.adam_family import WithMomentum, momentum_terms
from ._parts.metrics.update import PreconditionedUpdate


class OptimisticAdam(WithMomentum):
    """Optimistic Adam (Daskalakis, Ilyas, Syrgkanis and Zeng). With s_k the step that Adam would take:

        u_{k+1} = u_k - 2 s_k + s_{k-1}

    It makes one evaluation a step and needs no closure. The arguments are those of `torch.optim.AdamW`, and `prox`,
    `modules` and `seed` as in `VRHalpern`. It has no guarantee.
    """

    def _needs_closure(self) -> bool:
        return False

    def _advice_without_closure(self) -> str:
        return "nothing else needs to change"

    def _plan(self, step: Step) -> Commit:
        gradient = step.oracle.batch()
        (gradient_norm,) = step.oracle.check(gradient)
        update = PreconditionedUpdate(step.oracle, step.space.params)
        for block in blocks_of(step.space, moving=step.oracle.has_gradient):
            update.move(block, gradient, momentum_terms(block, optimism=1.0))
        step.report(update.residual(gradient, gradient_norm), exact=False)
        return update.apply
