"""The player that chooses the slope at each kink.

max(a, b) is the most that s a + (1 - s) b can be for a *switch* s from 0 to 1. So while a loss is computed, each kink
keeps its value and takes the slope that its switch says. The switch wants to be 1 where its *margin*, a - b, is
positive, and 0 where that is negative. The solution of this game has the right slope at each kink.
"""

from typing import Any

import torch
from torch import Tensor

from .._newton.operator import Unsuitable


def _change(tensor: Tensor) -> Tensor:
    """Zero, with the tensor's derivatives."""
    return tensor - tensor.detach()


class Switches:
    """The switches of one forward pass. `positions` are their values in the order of use, or None at the start.

    Attributes:
        leaves: the switches of each operation.
        margins: theirs, with their graphs.
        softness: by how much each operation's margins fall as its switches go from 0 to 1.
        teams: how many neighbouring switches of each operation add up to 1. It is 1 if they are free.
    """

    def __init__(self, positions: Tensor | None) -> None:
        self._positions, self.count = positions, 0
        self.leaves: list[Tensor] = []
        self.margins: list[Tensor] = []
        self.softness: list[float] = []
        self.teams: list[int] = []

    def switch(self, margin: Tensor, softness: float = 0.0, team: int = 1) -> Tensor:
        if self._positions is None:
            leaf = torch.full_like(margin, 0.6 if team == 1 else 1 / team)  # at 1/2, |e| would have no slope
        else:
            leaf = self._positions[self.count : self.count + margin.numel()].to(margin)
            if leaf.numel() < margin.numel():
                raise Unsuitable  # the loss took another branch than before
            leaf = leaf.view(margin.shape)
        self.count += margin.numel()
        self.margins.append(margin - softness * (leaf - 0.5) if softness else margin)
        self.leaves.append(leaf.requires_grad_())
        self.softness.append(softness)
        self.teams.append(team)
        return leaf

    def choice(self, mask: Tensor, margin: Tensor, taken: Any, other: Any) -> Tensor:
        """where(mask, taken, other), for two that meet where the `margin` is 0."""
        taken, other = (torch.as_tensor(each, dtype=margin.dtype, device=margin.device) for each in (taken, other))
        value = torch.where(mask, taken.detach(), other.detach())
        return torch.addcmul(value + _change(other), self.switch(margin), _change(taken - other))

    def largest(self, rows: Tensor) -> Tensor:
        """The maximum of each row, whose switches share the slope between them."""
        value = rows.detach().amax(-1)
        return value + (self.switch(rows - value[..., None], team=rows.shape[-1]) * _change(rows)).sum(-1)

    def ramp(self, margin: Tensor) -> Tensor:
        """max(margin, 0)."""
        return torch.addcmul(margin.detach().relu(), self.switch(margin), _change(margin))

    def fold(self, value: Tensor, margin: Tensor, slope: float = 1.0, softness: float = 0.0) -> Tensor:
        """A function of `margin` that has this `value`, and whose slope goes from `-slope` to `slope`."""
        return torch.addcmul(value.detach(), self.switch(margin, softness) - 0.5, _change(margin), value=2 * slope)
