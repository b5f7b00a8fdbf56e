"""Extragradient Adam, a well-known baseline for games."""

from ._core.step import Commit, Step
from ._parts.adam_family import WithMomentum, momentum_terms


class ExtraAdam(WithMomentum):
    """Extragradient Adam (Gidel, Berard, Vignoud, Vincent and Lacoste-Julien).

        half    = u_k - Adam's step for F_S(u_k)
        u_{k+1} = u_k - Adam's step for F_S(half)

    Both evaluations feed the moments, and both use the closure's one batch. The arguments are those of
    `OptimisticAdam`. It has no guarantee.
    """

    def _plan(self, step: Step) -> Commit:
        oracle, params = step.oracle, step.space.params
        gradient = oracle.batch()
        (residual,) = oracle.check(gradient)
        moves = self._moves(step, ahead=True)
        half = []
        for block, move in moves:
            move.move(gradient[block.span], block.age + 1, momentum_terms(block))
            half += [u.to(p.dtype, copy=True) for u, p in zip(move.tensors["point"], params[block.span])]
            for u, param in zip(move.tensors["point"], params[block.span]):
                u.copy_(param)
        self._report(step, residual, gradient, moves)
        with oracle.second_look():
            gradient = oracle.batch(half)
            oracle.check(gradient)
        for block, move in moves:
            move.move(gradient[block.span], block.age + 2, momentum_terms(block))
        return lambda: self._finish(step, moves, updates=2)
