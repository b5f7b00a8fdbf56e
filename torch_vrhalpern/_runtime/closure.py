"""A closure that knows its batch: how many samples, which modules, and that other ranks hold the rest."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from . import ranks
from .vectors import Vector, dense_gradient

AnyClosure = Callable[[], Any]


class Closure:
    """Call it like any closure; under torch.distributed it averages the gradients over the ranks.

    Our optimizers call `local` and then `reduce`, so that both evaluations of a pair share one all-reduce.

    Attributes:
        samples: how many samples the latest evaluation covered, over all ranks.
        losses: the mean loss of each player in the latest evaluation.
        vote: a flag that rides on the all-reduce; afterwards it is set if it was set on any rank.
    """

    def __init__(self, evaluate: Callable[[str | None], tuple[dict[str, Tensor], int]], module: nn.Module) -> None:
        self._evaluate = evaluate
        self.module = module
        self.samples = 0
        self.losses: dict[str, Tensor] = {}
        self.vote = False

    def local(self, player: str | None = None) -> Tensor:
        """Leave the mean gradient over this rank's samples in `.grad`: of all players, or of one."""
        self.losses, self.samples = self._evaluate(player)
        return self.loss()

    def loss(self) -> Tensor:
        """The first loss. A sum over players would be zero in every zero-sum game."""
        return next(iter(self.losses.values()))

    def reduce(self, vector: Vector) -> None:
        """Average `vector` and the losses over the ranks, weighted by samples."""
        self.losses = {name: loss.clone() for name, loss in self.losses.items()}
        self.samples, self.vote = ranks.average([*vector, *self.losses.values()], self.samples, self.vote)

    def __call__(self) -> Tensor:
        self.local()
        if ranks.world_size() > 1:
            params = [p for p in self.module.parameters() if p.requires_grad]
            gradients = [dense_gradient(p) for p in params]
            self.reduce(gradients)
            for param, gradient in zip(params, gradients):
                param.grad = gradient
        return self.loss()
