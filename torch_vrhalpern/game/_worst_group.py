"""A model against the worst mixture of the groups in its data."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime.vectors import Prox
from ..prox import Simplex
from ._supervised import SupervisedGame


class WorstGroupGame(SupervisedGame):
    """Minimises the largest of the groups' mean losses, plus ridge / 2 times the squared norm of all parameters.

    Batches are `(inputs, targets, groups)`. If the loss is convex in the parameters, `solve` finds the optimum; train a
    network with `fit`. The players are "model" and "mixture".

    Args:
        loss: from the model's outputs and the targets to one loss for each sample.
        groups: the group of every training sample, numbered from 0. It gives each group's share of the data.

    Attributes:
        mixture: the weight of each group. At a solution, only the worst groups have any.
    """

    _opponent = "mixture"
    inverse_shares: Tensor

    def __init__(
        self, model: nn.Module, loss: Callable[[Any, Any], Tensor], groups: Any, *, ridge: float = 0.0
    ) -> None:
        super().__init__(model, loss, ridge)
        counts, like = _numbers(groups).bincount(), self._like_model()
        if not counts.all():
            raise ValueError(
                f"Group {int(counts.argmin())} has no samples. Number the groups from 0 without gaps, as "
                "torch.unique(groups, return_inverse=True)[1] does."
            )
        self.mixture = nn.Parameter(like.new_full((len(counts),), 1 / len(counts)))
        self.register_buffer("inverse_shares", (int(counts.sum()) / counts.cpu().double()).to(like))

    def resolvents(self) -> dict[str, Prox]:
        return super().resolvents() | {"mixture": Simplex()}

    def payoff(self, batch: Any) -> Tensor:
        _, losses = self._outputs_and_losses(batch)
        return self._of_groups(self.mixture * self.inverse_shares, batch) * losses

    def group_losses(self, data: Any) -> Tensor:
        """Each group's mean loss in a DataLoader or a dataset. That of a group with no sample there is NaN."""

        def losses_and_counts(batch: Any) -> Tensor:
            _, losses = self._outputs_and_losses(batch)
            members = self._of_groups(torch.ones_like(self.mixture).diag(), batch)
            return torch.stack([members * losses[:, None], members], 1)

        sums, counts = self._mean_over(data, losses_and_counts)
        return sums / counts

    def _of_groups(self, rows: Tensor, batch: Any) -> Tensor:
        """The row of each sample's group. It does not branch on the data, so that torch.func can follow."""
        if len(batch) != 3 or not isinstance(batch[2], Tensor) or batch[2].dim() != 1:
            raise ValueError(
                "WorstGroupGame takes batches (inputs, targets, groups). Add each sample's group number to the dataset."
            )
        try:
            return rows.index_select(0, batch[2].long())
        except (IndexError, RuntimeError) as error:
            raise ValueError(
                f"A batch has groups from {int(batch[2].min())} to {int(batch[2].max())}, and the game was built with "
                f"groups 0 to {len(rows) - 1}. Build it with the groups of all training samples."
            ) from error


def _numbers(groups: Any) -> Tensor:
    remedy = "Give one whole number from 0 for each sample; numpy.unique(names, return_inverse=True)[1] makes them."
    try:
        given = torch.as_tensor(groups)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The groups are not numbers. {remedy}") from error
    numbers = given.long()
    if given.dim() != 1 or len(given) == 0 or numbers.min() < 0 or not (given is numbers or (given == numbers).all()):
        raise ValueError(f"The groups, of shape {tuple(given.shape)}, are not group numbers. {remedy}")
    return numbers
