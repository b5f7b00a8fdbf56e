"""Extragradient Adam, a well-known baseline for games."""

from ._core.blocks import blocks_of
from ._core.step import Commit, Step
from ._parts.adam_family import WithMomentum, momentum_terms
from ._parts.metrics.update import PreconditionedUpdate


class ExtraAdam(WithMomentum):
    """Extragradient Adam (Gidel, Berard, Vignoud, Vincent and Lacoste-Julien).

        half    = u_k - Adam's step for F_S(u_k)
        u_{k+1} = u_k - Adam's step for F_S(half)

    Both evaluations feed the moments, and both use the closure's one batch. The arguments are those of
    `OptimisticAdam`. It has no guarantee.
    """

    def _plan(self, step: Step) -> Commit:
        oracle, space = step.oracle, step.space
        update = PreconditionedUpdate(oracle, space.params)

        gradient = oracle.batch()
        (gradient_norm,) = oracle.check(gradient)
        blocks = list(blocks_of(space, moving=oracle.has_gradient))
        for block in blocks:
            update.move(block, gradient, momentum_terms(block), ahead=True)
        step.report(update.residual(gradient, gradient_norm), exact=False)
        half = update.step_back()

        with oracle.second_look():
            gradient = oracle.batch(half)
            oracle.check(gradient)
        for block in blocks:
            update.move(block, gradient, momentum_terms(block))
        return update.apply
