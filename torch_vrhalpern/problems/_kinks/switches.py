"""The player that chooses the slope at each kink.

max(a, b) is the most that s a + (1 - s) b can be for a *switch* s from 0 to 1. So while a loss is computed, each kink
keeps its value and takes the slope that its switch says. The switch wants to be 1 where its *margin*, a - b, is
positive, and 0 where that is negative. The solution of this game has the right slope at each kink.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._newton.operator import Unsuitable
from .rewrites import REWRITES

_SIGNS = dict.fromkeys(["gt", "ge", "greater", "greater_equal", "__gt__", "__ge__"], 1)
_SIGNS |= dict.fromkeys(["lt", "le", "less", "less_equal", "__lt__", "__le__"], -1)
_CASTS = {"float", "double", "to", "type", "type_as"}
_PRODUCTS = {"mul", "multiply", "__mul__", "__rmul__"}
_NEGATIONS = {"__invert__", "logical_not", "bitwise_not"}


def _change(tensor: Tensor) -> Tensor:
    """Zero, with the tensor's derivatives."""
    return tensor - tensor.detach()


class Switches(TorchFunctionMode):
    """For one forward pass. `positions` are the switches in the order in which it meets them, or None to begin.

    Attributes:
        leaves: the switches of each operation.
        margins: theirs, with their graphs.
        softness: by how much each operation's margins fall as its switches go from 0 to 1.
        teams: how many neighbouring switches of each operation add up to 1. It is 1 if they are free.
    """

    def __init__(self, positions: Tensor | None) -> None:
        super().__init__()
        self._positions, self.count = positions, 0
        self.leaves: list[Tensor] = []
        self.margins: list[Tensor] = []
        self.softness: list[float] = []
        self.teams: list[int] = []
        self._masks: dict[Tensor, Tensor] = {}  # the results of comparisons, and their margins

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

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if self._masks and (result := self._with_mask(name, args, kwargs)) is not None:
            return result
        rewrite = REWRITES.get(name.strip("_"))
        if (rewrite is None and name not in _SIGNS) or not any(map(_is_tracked, [*args, *kwargs.values()])):
            return function(*args, **kwargs)
        if rewrite is None:
            mask = function(*args, **kwargs)
            if len(args) == 2:
                self._masks[mask] = _SIGNS[name] * (args[0] - args[1])
            return mask
        in_place = kwargs.get("inplace") or (name.endswith("_") and not name.endswith("__"))
        given = (args[0].clone(), *args[1:]) if in_place else args
        try:
            result = rewrite(self, *given, **kwargs)
        except TypeError:  # a form of the call that the rewrite does not know
            result = None
        if result is None:
            return function(*args, **kwargs)
        return args[0].copy_(result) if in_place else result

    def _with_mask(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor | None:
        """Kinks that are written with a comparison: `where(e > 0, a, b)`, `(e > 0) * e` or `(e > 0).float()`."""
        found = [number for number, arg in enumerate(args) if isinstance(arg, Tensor) and arg in self._masks]
        if len(found) != 1:
            return None
        mask, others = args[found[0]], [arg for number, arg in enumerate(args) if number != found[0]]
        margin = self._masks[mask]
        if name in _NEGATIONS:
            self._masks[negated := ~mask] = -margin
            return negated
        if name in _CASTS and found == [0]:
            cast = getattr(mask, name)(*others, **kwargs)
            return self.switch(margin).clone() if torch.is_tensor(cast) and cast.is_floating_point() else None
        if name in _PRODUCTS and len(others) == 1:
            return self.switch(margin) * others[0]
        if name == "where" and len(others) == 2 and any(map(_is_tracked, others)):
            return self.choice(mask, margin, *others)
        if name == "where" and len(others) == 2:
            return others[1] + self.switch(margin) * (others[0] - others[1])
        return None


def _is_tracked(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad
