"""Mehrotra's predictor-corrector step, shortened or damped where the operator is far from linear.

Each finite bound has a slack, sign (u - bound), and a Lagrange multiplier. F(u) is to equal the signed
multipliers, while their products with the slacks fall to zero together.
Without bounds this is Newton's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .boxed import Boxed
from .jacobian import Array, Equations, Jacobian
from .operator import Evaluation, Unsuitable
from .units import find_units, loss_scale, row_weights

_MOST_ERROR = 0.7**2  # of the linear model over a step, as a share of the step's squared size
_LINEAR = 1e-3**2  # a smaller share leaves the Jacobian good for another step
_SHORT = 0.3  # a step's length
_CENTRAL = 1e-2  # of the mean product, which each product keeps
_JAMMED = 10  # times the products
_ENTRIES_PER_UPDATE = 24  # a new Jacobian costs about as much as a step for every so many entries
_HALVINGS, _DAMPINGS = 4, 40


class _Move(NamedTuple):
    point: Array
    slacks: Array
    multipliers: Array


class Path:
    """The current point of the interior-point method.

    Attributes:
        value, jacobian, loss: at `point`, all in the units of one loss.
        gap: an estimate of how far that loss is from the optimum.
        unresolved: the part of the gap that lies where rounding hides the curvature. It may stand for far more.
        imbalance: F less the signed multipliers.
        damping: holds back steps, in the metric of `units`. While there is any, `gap` is too low.
    """

    gap: float

    def __init__(self, boxed: Boxed, start: Array) -> None:
        self.boxed, self.point = boxed, start
        lows, highs = np.flatnonzero(np.isfinite(boxed.low)), np.flatnonzero(np.isfinite(boxed.high))
        self.bounded, self._bounds = np.concatenate([lows, highs]), np.concatenate([boxed.low[lows], boxed.high[highs]])
        self._signs = np.repeat([1.0, -1.0], [len(lows), len(highs)])
        self._measure_units()
        margins = np.minimum(self.units.entries, boxed.widths / 3)
        if self.jacobian.teams is not None:
            margins[boxed.dense_size :] = 0  # their sums must stay
        inside = start.clip(boxed.low + margins, boxed.high - margins)
        if not np.allclose(inside, start, rtol=1e-9, atol=0):
            self.point = inside
            self._measure_units(self.units.loss)

        self.slacks = self._signs * (self.point[self.bounded] - self._bounds)
        terms = self.units.entries * (self.jacobian.sizes.times(self.units.entries) + abs(self.value))
        self.multipliers = (terms[self.bounded].sum() or self.units.loss) / (len(self.slacks) * self.slacks)
        self._metric = self.units.loss / self.units.entries**2
        self._most_updates = 0 if len(self.jacobian.diagonal) else boxed.dense_size // _ENTRIES_PER_UPDATE
        self.damping, self._error, self.steps = 0.0, 0.0, 0
        self._prepare()
        self._error = self.gap - self.slacks @ self.multipliers

    def _measure_units(self, scale: float | None = None) -> None:
        found = self.boxed.at(self.point)
        if not np.isfinite(found.value).all() or not (jacobian := found.jacobian()).is_finite():
            raise Unsuitable
        self._weights = row_weights(self.boxed, jacobian, found.losses)
        self._take(found, jacobian)
        scale = scale or loss_scale(self.boxed, self.point, self.value, self.jacobian, self.loss)
        self.units = find_units(self.boxed, self.value, self.jacobian, scale)
        if (idle := self._weights == 0).any():  # as a kink is whose loss does not count at this point
            terms = (jacobian.sizes.times(self.units.entries) + abs(found.value)) * self.units.entries
            self._weights[idle] = np.where(terms > 0, self.units.loss / len(terms) / terms, 1.0)[idle]
            self._weights = jacobian.level_in_teams(self._weights)
            self._take(found, jacobian)

    def _take(self, found: Evaluation, jacobian: Jacobian | None) -> None:
        self.value = self._weights * found.value
        self.loss = self.loss_in(found)
        if jacobian is not None:
            self.jacobian, self._updates = jacobian.with_rows_times(self._weights), 0

    def loss_in(self, found: Evaluation) -> float:
        if len(found.losses) == 1:
            return float(found.losses[0])
        size = self.boxed.dense_size
        return float((self._weights[:size] * found.losses[self.boxed.players[:size]]).max())

    def weighted(self, value: Array) -> Array:
        return self._weights * value

    def _prepare(self) -> None:
        """Factorise at the point, and measure it."""
        self._added = self._spread(self.multipliers / self.slacks)
        if self.damping:
            self._added += self.damping * (self._metric + self.jacobian.curvature)
        self._equations = Equations(self.jacobian, self._added, self._metric)
        self.boxed.operator.epochs += self.boxed.operator.epochs_in_a_step
        self.imbalance = self._equations.centred(self.value - self._spread(self._signs * self.multipliers))
        self._prediction = self._toward(np.zeros_like(self.slacks), self._equations.solve)
        correction = self._equations.solve(self.imbalance) if len(self.slacks) else self._prediction.point
        self.gap = float(self.slacks @ self.multipliers) + self._size(correction, self.imbalance)
        self.unresolved = self._equations.held_back(correction)

    def advance(self) -> bool:
        """Returns False if no step is short enough for the linear model."""
        total = self.slacks @ self.multipliers
        if self.gap > _JAMMED * total > 0:  # the bounds have closed in too soon, and are opened again
            self.multipliers = self.multipliers * (self.gap / total / _JAMMED) ** 0.5
            self._prepare()
        for _ in range(_DAMPINGS):
            move, length = self._corrected()
            for halvings in range(_HALVINGS):
                if self._try(move, length / 2**halvings, is_whole=halvings == 0):
                    return True
                if self._updates and halvings:
                    break
            if self._updates:
                found = self.boxed.at(self.point)
                self._take(found, found.jacobian())
                self._prepare()
                continue
            self.damping = max(30 * self.damping, 1e-4)
            self._prepare()
        return False

    def _corrected(self) -> tuple[_Move, float]:
        """Mehrotra's step and its length.

        If that is short, as when the steps cycle, a plain centring step may be better.
        """
        slacks, multipliers, ahead = self.slacks, self.multipliers, self._prediction
        if not len(slacks):
            return ahead, 1.0
        length, total = self._reach(ahead, 1.0), slacks @ multipliers
        predicted = (slacks + length * ahead.slacks) @ (multipliers + length * ahead.multipliers)
        # Bounds that close in faster than the operator's nonlinear error falls may be the wrong ones.
        target = min(total, max((predicted / total) ** 3 * total, 0.1 * self._error))
        move = self._toward(target / len(slacks) - ahead.slacks * ahead.multipliers * (1 if length > 0.1 else length))
        length = self._central_length(move, 1 - min(max(target / total, 1e-6), 5e-3))
        if length > _SHORT:
            return move, length
        plain = self._toward(np.full_like(slacks, max(target, 0.3 * total) / len(slacks)))
        return max((move, length), (plain, self._central_length(plain, 0.995)), key=lambda each: each[1])

    def _central_length(self, move: _Move, share: float) -> float:
        """The step length, shortened so that no complementarity product nears zero and blocks later steps."""
        length = self._reach(move, share)
        for _ in range(20):
            products = (self.slacks + length * move.slacks) * (self.multipliers + length * move.multipliers)
            if products.min() >= _CENTRAL * products.mean():
                break
            length *= 0.9
        return length

    def _toward(self, products: Array, solve: Callable[[Array], Array] | None = None) -> _Move:
        """The Newton step after which each slack times its multiplier is its entry of `products`."""
        move = (solve or self._equations.solve_closely)(self._spread(self._signs * products / self.slacks) - self.value)
        for_slacks = self._signs * move[self.bounded]
        return _Move(move, for_slacks, (products - self.multipliers * for_slacks) / self.slacks - self.multipliers)

    def _try(self, move: _Move, length: float, is_whole: bool) -> bool:
        """Deuflhard's test, which has no units: the model's error must call for a shorter step than the one taken."""
        step = length * move.point
        point = (self.point + step).clip(self.boxed.low, self.boxed.high)
        found, change = self.boxed.at(point), self.jacobian.times(step)
        miss = self._weights * found.value - self.value - change
        error, size = self._size(self._equations.solve(miss), miss), self._size(step, change + self._added * step)
        is_rounding = (abs(miss) <= 1e-13 * self.terms(self.point, self.value)).all()
        if not (error <= _MOST_ERROR * size + self.slacks @ self.multipliers * length or is_rounding):
            return False
        is_linear = error <= _LINEAR * size or is_rounding
        may_update = self._updates < self._most_updates
        jacobian = None if is_linear or may_update else found.jacobian()
        if not np.isfinite(found.losses).all() or (jacobian is not None and not jacobian.is_finite()):
            return False
        self.point, self._error, self.steps = point, error, self.steps + 1
        self.slacks, self.multipliers = self.slacks + length * move.slacks, self.multipliers + length * move.multipliers
        if is_whole:
            self.damping = self.damping / 10 if self.damping > 1e-6 else 0.0
        if jacobian is not None and len(jacobian.diagonal):
            self._follow_weights(row_weights(self.boxed, jacobian, found.losses))
        self._take(found, jacobian)
        if jacobian is None and not is_linear:
            self._update(step, change, miss)
        self._prepare()
        return True

    def _update(self, step: Array, change: Array, miss: Array) -> None:
        """Make the Jacobian right along the last step, which is far cheaper than a new one if it is large."""
        along = change + self._added * step
        self.jacobian, self._updates = self.jacobian.updated(miss, along / (along @ step)), self._updates + 1

    def _follow_weights(self, weights: Array) -> None:
        """A kink counts less as its constraint's multiplier falls. At its old weight it would block the steps."""
        long = slice(self.boxed.dense_size, None)
        self._weights[long] = weights[long].clip(self._weights[long] / 10, self._weights[long] * 10)

    def terms(self, point: Array, value: Array) -> Array:
        """The size of the terms that make up each entry of F, by which its rounding error goes."""
        return self.jacobian.sizes.times(abs(point)) + abs(value)

    def on_bounds(self, share: float) -> Array:
        """The point, with each entry on its bound if the next step would remove over this `share` of its slack."""
        point, closing = self.point.copy(), self._prediction.slacks < -share * self.slacks
        point[self.bounded[closing]] = self._bounds[closing]
        return point

    def _size(self, move: Array, force: Array) -> float:
        """The work of a force over a move, in the loss's units. Players count apart, since their sum may cancel."""
        return float(abs(np.bincount(self.boxed.sides, move * force)).sum())

    def _spread(self, values: Array) -> Array:
        """Add each bound's value to the entry that it bounds."""
        return np.bincount(self.bounded, values, len(self.point)).astype(float, copy=False)

    def _reach(self, move: _Move, share: float) -> float:
        """The longest step, up to 1, that uses at most this `share` of any slack or multiplier."""
        if not len(self.slacks):
            return 1.0
        return share / max(share, -(move.slacks / self.slacks).min(), -(move.multipliers / self.multipliers).min())
