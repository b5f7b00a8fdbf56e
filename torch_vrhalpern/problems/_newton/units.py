"""The units that a problem has by itself: of its loss, of each entry, and of each row of its operator.

All that is done here commutes with a change of the user's units, so the path that starts from it does too.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .boxed import Boxed
from .jacobian import Array, Indices, Jacobian

_ROUNDS = 3


class Units(NamedTuple):
    """A move of one entry by its unit in `entries` changes the loss by about `loss`."""

    loss: float
    entries: Array


def row_weights(boxed: Boxed, jacobian: Jacobian, losses: Array) -> Array:
    """Factors that put all rows of the operator into one loss's units. They do not change the solution.

    Two entries must then act on each other equally hard. A long entry that acts on nothing gets 0.
    """
    size, weights = boxed.dense_size, np.ones(len(boxed.low))
    if len(losses) > 1:
        weights[:size] = player_weights(boxed.players[:size], jacobian.sizes.dense, losses)[boxed.players[:size]]
    if size < len(weights):
        sizes = jacobian.sizes
        acting = np.einsum("ij,ji,j->i", sizes.below, sizes.right, weights[:size])
        weights[size:] = np.nan_to_num(acting / np.einsum("ij,ij->i", sizes.below, sizes.below), posinf=0)
    return jacobian.level_in_teams(weights)


def player_weights(players: Indices, sizes: Array, losses: Array) -> Array:
    """A player that is not coupled to those before it goes by the size of its loss."""
    weights = np.full(len(losses), np.nan)
    while np.isnan(weights).any():
        first = int(np.isnan(weights).argmax())
        weights[first] = losses[0] / losses[first] if losses[0] > 0 and losses[first] > 0 else 1.0
        for _, known, other in itertools.product(*[range(len(losses))] * 3):
            if np.isnan(weights[other]) and not np.isnan(weights[known]):
                there, back = (each[players == known][:, players == other] for each in (sizes, sizes.T))
                mutual = (there > 0) & (back > 0)
                if mutual.any():
                    weights[other] = weights[known] * np.median(there[mutual] / back[mutual])
    return weights


def loss_scale(boxed: Boxed, point: Array, value: Array, jacobian: Jacobian, loss: float) -> float:
    """About how much there is to gain. A kink's curvature does not show at first, so the loss itself caps that."""
    sizes, widths = jacobian.sizes, np.where(np.isfinite(boxed.widths), boxed.widths, 0.0)
    gain = _likely_gain(boxed, point, value, jacobian)
    if loss and len(jacobian.diagonal):
        gain = max(min(gain, loss), 1e-7 * gain)
    if widths.any() or jacobian.dense.any() or jacobian.below.any():
        # At a start that is the solution already, the gain is rounding error.
        gain = max(gain, 1e-16 * (loss + float(abs(point) @ sizes.times(abs(point)))))
    return gain or loss or float(widths @ (sizes.times(widths) + abs(value))) or 1.0


def find_units(boxed: Boxed, value: Array, jacobian: Jacobian, scale: float) -> Units:
    """Equilibrate by Ruiz's iteration, starting from each entry's own curvature, slope and bounds."""
    sizes, slopes = jacobian.sizes, abs(value)
    units = np.minimum(boxed.widths, np.minimum(np.sqrt(scale / jacobian.curvature), scale / slopes))
    while (unknown := np.isinf(units)).any():
        units[unknown] = scale / sizes.times(np.where(unknown, 0.0, units))[unknown]
        if np.isinf(units[unknown]).all():  # these meet no entry that has a unit
            units[unknown.argmax()] = 1.0
            units[unknown & (sizes.times(np.ones_like(units)) == 0)] = 1.0
    for _ in range(_ROUNDS):
        terms = sizes.times(units) + slopes
        units = np.where(terms > 0, np.minimum(boxed.widths, np.sqrt(scale * units / terms)), units)
    return Units(scale, units)


def _likely_gain(boxed: Boxed, point: Array, value: Array, jacobian: Jacobian) -> float:
    """The sum of what the entries would gain, each until its curvature, its bound or another entry stops it."""
    curvature, slopes = jacobian.curvature, abs(value)
    pushing = np.where(value > 0, point > boxed.low, (point < boxed.high) & (value < 0))
    gains = np.where(pushing, slopes * np.minimum(slopes / curvature, boxed.widths), 0.0)
    endless, size = np.flatnonzero(np.isinf(gains)), boxed.dense_size
    first, long = endless[endless < size], endless[endless >= size]
    blocks = (first, np.hstack([jacobian.sizes.dense[first], jacobian.sizes.right[first]]))
    for rows, couplings in blocks, (long, jacobian.sizes.below[long - size]):
        if couplings.size:
            moves, others = slopes[rows, None] / couplings, slice(couplings.shape[1])
            gains[rows] = _median_of_positive(moves * (slopes[others] + moves * curvature[others]))
    return float(gains[np.isfinite(gains)].sum())


def _median_of_positive(rows: Array) -> Array:
    """Infinite where a row has no positive number."""
    ordered = np.sort(np.where(rows > 0, rows, np.inf), axis=1)
    return ordered[np.arange(len(rows)), np.isfinite(ordered).sum(1) // 2]
