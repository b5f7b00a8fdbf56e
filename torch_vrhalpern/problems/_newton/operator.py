"""What Newton's method asks of a problem."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch

from ..._runtime.vectors import Prox
from .jacobian import Array, Indices, Jacobian


class Unsuitable(Exception):
    """Newton's method cannot take this problem in this form."""


class NotConvex(Unsuitable):
    """A player's loss curves downward, or the players' losses together do."""


class Piece(NamedTuple):
    """The entries that share a resolvent. `prox` takes them in this `shape`, and `player` counts from 0."""

    entries: Indices
    shape: tuple[int, ...]
    prox: Prox | None
    player: int

    def resolved(self, vector: Array, step: float) -> Array:
        part = vector[self.entries]
        if self.prox is None:
            return part
        return self.prox(torch.from_numpy(part).view(self.shape), step).numpy().reshape(-1)


class Evaluation(NamedTuple):
    """The operator at one point.

    Attributes:
        value: F.
        losses: the mean absolute loss of each player, or one number for all in a zero-sum game.
        jacobian: computes it.
    """

    value: Array
    losses: Array
    jacobian: Callable[[], Jacobian]


class Operator(Protocol):
    """The interface of a problem.

    Attributes:
        dense_size: the entries after this many are the long ones of its `Jacobian`.
        epochs: the work so far.
        epochs_in_a_step: the work of solving one step's equations.
    """

    pieces: list[Piece]
    dense_size: int
    epochs: float
    epochs_in_a_step: float

    def at(self, point: Array) -> Evaluation: ...


def allowed(pieces: list[Piece], point: Array) -> Array:
    """The nearest point within the constraints."""
    nearest = np.empty_like(point)
    for piece in pieces:
        nearest[piece.entries] = piece.resolved(point, 1e-300)
    return nearest


def residual(pieces: list[Piece], point: Array, value: Array) -> float:
    """|u - J(u - F(u))|."""
    moved = point - value
    parts = [
        value[piece.entries] if piece.prox is None else point[piece.entries] - piece.resolved(moved, 1.0)
        for piece in pieces
    ]
    return float(np.linalg.norm(np.concatenate(parts)))
