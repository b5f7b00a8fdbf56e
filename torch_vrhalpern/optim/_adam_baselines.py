"""Two well-known variants of Adam for games, as baselines."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._adam_base import AdamBase
from ._base import Commit, Modules, Prox, Step
from ._preconditioned import Block, Preconditioned, Terms, blocks_of


def _terms(block: Block, optimism: float = 0.0) -> Terms:
    return Terms(block.group["betas"][0], from_zero=True, optimism=optimism)


class _WithMomentum(AdamBase):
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


class OptimisticAdam(_WithMomentum):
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
            move.move(gradient[block.span], block.age + 1, _terms(block, optimism=1.0))
        self._report(step, residual, gradient, moves)
        return lambda: self._finish(step, moves)


class ExtraAdam(_WithMomentum):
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
            move.move(gradient[block.span], block.age + 1, _terms(block))
            half += [u.to(p.dtype, copy=True) for u, p in zip(move.tensors["point"], params[block.span])]
            for u, param in zip(move.tensors["point"], params[block.span]):
                u.copy_(param)
        self._report(step, residual, gradient, moves)
        with oracle.second_look():
            gradient = oracle.batch(half)
            oracle.check(gradient)
        for block, move in moves:
            move.move(gradient[block.span], block.age + 2, _terms(block))
        return lambda: self._finish(step, moves, updates=2)
