"""A problem restated with bounds on single entries as its only constraints.

An l1 term splits its entries into a positive and a negative part. A limit on a sum or a norm gets a multiplier.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch

from ... import prox
from ..._runtime.vectors import Prox
from .jacobian import Array, Indices, Jacobian
from .operator import Evaluation, Operator, Piece

_SPLIT = prox.L1, prox.L1Ball
_LIMITED = prox.Simplex, prox.L1Ball, prox.L2Ball
_KNOWN = {type(None), prox.SquaredL2, prox.NonNegative, prox.Box, *_SPLIT, *_LIMITED}


def can_be_boxed(resolvents: Iterable[Prox | None]) -> bool:
    return {type(each) for each in resolvents} <= _KNOWN


def bounds_of(piece: Piece) -> tuple[Array, Array]:
    """The bounds of a piece's entries, or of their positive and negative parts if an l1 term splits them."""
    low, high = np.full(len(piece.entries), -np.inf), np.full(len(piece.entries), np.inf)
    if isinstance(piece.prox, prox.Box):
        low, high = (piece.prox(torch.from_numpy(end).view(piece.shape), 1.0).numpy().ravel() for end in (low, high))
    elif isinstance(piece.prox, (prox.NonNegative, prox.Simplex, *_SPLIT)):
        low[:] = 0
    return low, high


class _Limit(NamedTuple):
    """A constraint on the entries' sum, or with `is_round` on half their sum of squares. `most` is its limit."""

    entries: Indices
    multiplier: int
    most: float
    is_round: bool


class Boxed:
    """The entries are in this order: dense ones, multipliers, long ones. Those whose bounds meet are left out.

    Attributes:
        widths: about how far each entry can move.
        players: whose loss each entry's row comes from.
        sides: numbers the players, their multipliers and their long entries apart.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator, pieces = operator, [piece for piece in operator.pieces if len(piece.entries)]
        size = sum(len(piece.entries) for piece in pieces)
        low, high, numbers = np.empty(size), np.empty(size), np.empty(size, np.intp)
        for number, piece in enumerate(pieces):
            low[piece.entries], high[piece.entries] = bounds_of(piece)
            numbers[piece.entries] = number
        self._last: tuple[Array, Evaluation] | None = None
        self._fixed = np.where(low == high, low, 0.0)

        moving = np.flatnonzero(low < high)
        split = np.flatnonzero(np.array([isinstance(piece.prox, _SPLIT) for piece in pieces])[numbers])
        limited = [number for number, piece in enumerate(pieces) if isinstance(piece.prox, _LIMITED)]
        sources = np.concatenate([moving, split, np.zeros(len(limited), np.intp)])
        signs = np.repeat([1.0, -1.0, 0.0], [len(moving), len(split), len(limited)])
        order = np.argsort((sources >= operator.dense_size) & (signs != 0), kind="stable")
        self._sources, self._signs = sources[order], signs[order]
        self._is_rearranged = len(split) + len(limited) > 0 or len(moving) < size
        self.dense_size = int(((self._sources < operator.dense_size) | (self._signs == 0)).sum())

        self.low, self.high, owners = low[self._sources], high[self._sources], numbers[self._sources]
        multipliers = np.flatnonzero(self._signs == 0)
        self.low[multipliers], self.high[multipliers], owners[multipliers] = 0.0, np.inf, limited
        self.widths = self.high - self.low
        self.players = np.array([piece.player for piece in pieces])[owners]
        self.sides = 3 * self.players + (self._signs == 0) + 2 * (np.arange(len(owners)) >= self.dense_size)
        self._ridge, self._slope = (
            np.array([piece.prox.weight if isinstance(piece.prox, kind) else 0.0 for piece in pieces])[owners]
            for kind in (prox.SquaredL2, prox.L1)
        )
        self._limits = [
            self._limit(pieces[number].prox, np.flatnonzero((owners == number) & (self._signs != 0)), int(multiplier))
            for number, multiplier in zip(limited, multipliers)
        ]

    def _limit(self, resolvent: Prox | None, entries: Indices, multiplier: int) -> _Limit:
        if isinstance(resolvent, prox.L2Ball):
            self.widths[entries] = resolvent.radius / len(entries) ** 0.5
            return _Limit(entries, multiplier, resolvent.radius**2 / 2, is_round=True)
        most = getattr(resolvent, "radius", 1.0)
        self.widths[entries] = 2 * most / len(entries)
        if isinstance(resolvent, prox.Simplex):
            self.low[multiplier] = -np.inf
        return _Limit(entries, multiplier, most, is_round=False)

    def restated(self, original: Array) -> Array:
        return (self._signs * original[self._sources]).clip(self.low, self.high)

    def original(self, point: Array) -> Array:
        if not self._is_rearranged:
            return point
        return self._fixed + np.bincount(self._sources, self._signs * point, len(self._fixed))

    def at(self, point: Array) -> Evaluation:
        return self.restate(point, self.original_at(self.original(point)))

    def original_at(self, original: Array) -> Evaluation:
        """The last answer is kept, since a move of the multipliers alone does not change it."""
        if self._last is None or not np.array_equal(original, self._last[0]):
            found = self.operator.at(original)
            self._last = original, found._replace(jacobian=functools.cache(found.jacobian))
        return self._last[1]

    def restate(self, point: Array, found: Evaluation) -> Evaluation:
        value = self._signs * found.value[self._sources] + self._ridge * point + self._slope
        for entries, multiplier, most, is_round in self._limits:
            part = point[entries]
            value[entries] += point[multiplier] * (part if is_round else 1.0)
            value[multiplier] = most - (part @ part / 2 if is_round else part.sum())
        return Evaluation(value, found.losses, functools.partial(self._jacobian, point, found))

    def _jacobian(self, point: Array, found: Evaluation) -> Jacobian:
        jacobian, size, added = found.jacobian(), self.dense_size, self._ridge.copy()
        if self._is_rearranged:
            jacobian = self._rearranged(jacobian)
        for entries, multiplier, _, is_round in self._limits:
            slopes = np.zeros_like(point)
            slopes[entries] = point[entries] if is_round else 1.0
            jacobian.dense[:, multiplier], jacobian.below[:, multiplier] = slopes[:size], slopes[size:]
            jacobian.dense[multiplier], jacobian.right[multiplier] = -slopes[:size], -slopes[size:]
            added[entries] += point[multiplier] * is_round
        dense = jacobian.dense + np.diag(added[:size])
        return Jacobian(dense, jacobian.right, jacobian.below, jacobian.diagonal + added[size:], jacobian.teams)

    def _rearranged(self, jacobian: Jacobian) -> Jacobian:
        """A long entry that is split has no curvature, since its two parts would then act on each other."""
        size = self.dense_size
        first, long = self._sources[:size], self._sources[size:] - self.operator.dense_size
        of_first, of_long = self._signs[:size], self._signs[size:]
        return Jacobian(
            jacobian.dense[first][:, first] * of_first * of_first[:, None],
            jacobian.right[first][:, long] * of_long * of_first[:, None],
            jacobian.below[long][:, first] * of_first * of_long[:, None],
            jacobian.diagonal[long],
            jacobian.teams,
        )
