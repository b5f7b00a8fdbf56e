"""A closure that knows its batch: how many samples, which modules, and that other ranks hold the rest."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from . import ranks
from .vectors import Vector, dense_gradient

AnyClosure = Callable[[], Any]
Products = Callable[[Vector, list[Tensor | None]], tuple[Vector, int]]
"""From parameters and stacks of vectors (None for zero) to the stacks' products with J^T, and the samples used."""


class NoSecondDerivative(Exception):
    """Autograd cannot be trusted to differentiate this operator."""


class Closure:
    """Call it like any closure; under torch.distributed it averages the gradients over the ranks.

    Our optimizers call `local` and then `reduce`, so that both evaluations of a pair share one all-reduce.

    Attributes:
        count: gives the number of samples beforehand: a batch's on this rank (0 if unknown), a full pass's on all.
        dual_sizes: gives, for a parameter of multipliers, the size of each constraint over that of the loss.
        samples: how many samples the latest evaluation covered, over all ranks.
        losses: the mean loss of each player in the latest evaluation.
        vote: a flag that rides on the all-reduce; afterwards it is set if it was set on any rank.
        products: multiplies by the transposed Jacobian J^T of the mean operator over this rank's samples.
        subsample: for a full closure, from a number of samples and a seed to an unbiased closure on about this many.
    """

    def __init__(
        self, evaluate: Callable[[str | None], tuple[dict[str, Tensor], int]], module: nn.Module, products: Products
    ) -> None:
        self._evaluate = evaluate
        self.module, self.products = module, products
        self.subsample: Callable[[int, int], Closure] | None = None
        self.count: Callable[[], int] = lambda: 0
        self.dual_sizes: Callable[[], dict[Tensor, Tensor]] = dict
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
