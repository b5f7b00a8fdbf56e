"""The parameters of a step as one flat vector in float64, for a metric that joins a player's tensors."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.vectors import Group, Vector, precise_dtype, sign
from ...prox import SquaredL2
from .._core.space import Space


class Piece(NamedTuple):
    """One parameter: its number in the space, its entries in the flat vector, and its group."""

    number: int
    span: slice
    group: Group

    @property
    def is_constrained(self) -> bool:
        """Whether it has a resolvent other than a ridge, which is treated as part of F."""
        return self.group["prox"] is not None and type(self.group["prox"]) is not SquaredL2


class Player(NamedTuple):
    """Neighbouring parameters whose groups agree in `player` and `maximize`."""

    pieces: list[Piece]
    span: slice

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @property
    def is_constrained(self) -> bool:
        return any(piece.is_constrained for piece in self.pieces)

    def within(self, piece: Piece) -> slice:
        """The piece's entries among the player's."""
        return slice(piece.span.start - self.span.start, piece.span.stop - self.span.start)


def side_of(group: Group) -> tuple[str | None, bool]:
    return group.get("player"), bool(group["maximize"])


def _ridge(group: Group) -> float:
    return group["prox"].weight if type(group["prox"]) is SquaredL2 else 0.0


class Flat:
    """Converts between the parameters and one flat vector.

    Attributes:
        sign, ridge: for each entry, the sign that turns its gradient into F, and the weight of its SquaredL2.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.device = space, space.params[0].device
        self.dtype = precise_dtype(self.device)
        self.pieces: list[Piece] = []
        self.size = 0
        for group, block in space.blocks:
            for number in range(block.start, block.stop):
                start, self.size = self.size, self.size + space.params[number].numel()
                self.pieces.append(Piece(number, slice(start, self.size), group))
        sides = [list(side) for _, side in itertools.groupby(self.pieces, lambda piece: side_of(piece.group))]
        self.players = [Player(side, slice(side[0].span.start, side[-1].span.stop)) for side in sides]
        self.sign, self.ridge = self.per_entry(sign), self.per_entry(_ridge)
        self.rounding = max(torch.finfo(param.dtype).eps for param in space.params)

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def per_entry(self, value_of: Callable[[Group], float]) -> Tensor:
        values = self.zeros(self.size)
        for piece in self.pieces:
            values[piece.span] = value_of(piece.group)
        return values

    def join(self, vector: Vector) -> Tensor:
        return torch.cat([tensor.reshape(-1).to(self.device, self.dtype) for tensor in vector])

    def split(self, flat: Tensor) -> Vector:
        """Views in the parameters' shapes."""
        return [flat[piece.span].view(param.shape) for piece, param in zip(self.pieces, self.space.params)]

    def as_parameters(self, flat: Tensor) -> Vector:
        """Copies with the parameters' dtypes and layouts."""
        return [torch.empty_like(param).copy_(part) for param, part in zip(self.space.params, self.split(flat))]

    def operator(self, gradients: Vector, point: Tensor) -> Tensor:
        """F at `point`, with any ridge."""
        return self.join(gradients).mul_(self.sign).addcmul_(self.ridge, point)
