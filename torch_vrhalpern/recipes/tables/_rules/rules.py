"""Exact relations between columns. No network learns one, so each is taken out before training and put back after."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..._data.text.strings import listed
from .._arithmetic import are_equal, count_below, filled, to_digits
from .._columns.kinds import Kind, Time, without_gaps

Values = Sequence[Tensor]
"""One tensor in float64 for each column, with NaN for gaps."""


@dataclass
class Rule:
    """It sets the column `target` from the columns `sources`."""

    target: int
    sources: list[int]

    replaces: ClassVar[bool] = False  # whether something else is learned in place of the target

    def left_to_learn(self, target: Tensor, values: Values) -> Tensor:
        return target

    def apply(self, values: list[Tensor]) -> None:
        """The target holds what was learned, and gets its value."""
        raise NotImplementedError

    def holds(self, values: Values) -> Tensor:
        raise NotImplementedError

    def describe(self, columns: Sequence[Kind]) -> str | None:
        raise NotImplementedError

    def _any_gap(self, values: Values) -> Tensor:
        return torch.stack([values[source] for source in self.sources]).isnan().any(0)


@dataclass
class Sum(Rule):
    """The weighted sum of the sources, plus a remainder.

    Attributes:
        digits: of the target. The remainder is rounded to `precision` digits.
        constant: the remainder in rows without missing values, or None if it varies and is learned.
        filler: what a missing value counts for.
    """

    weights: list[float]
    digits: int | None
    precision: int | None
    constant: float | None = None
    filler: float = 0.0

    replaces = True

    def _total(self, values: Values) -> Tensor:
        terms = [weight * filled(values[source], self.filler) for source, weight in zip(self.sources, self.weights)]
        return torch.stack(terms).sum(0)

    def left_to_learn(self, target: Tensor, values: Values) -> Tensor:
        return self._settled(to_digits(target - self._total(values), self.precision), values)

    def _settled(self, remainder: Tensor, values: Values) -> Tensor:
        if self.constant is None:
            return remainder
        return torch.where(self._any_gap(values) | remainder.isnan(), remainder, remainder.new_tensor(self.constant))

    def apply(self, values: list[Tensor]) -> None:
        values[self.target] = to_digits(self._total(values) + self._settled(values[self.target], values), self.digits)

    def holds(self, values: Values) -> Tensor:
        target = values[self.target]
        if self.constant is None:
            return torch.ones_like(target, dtype=torch.bool)
        is_off = (target - self._total(values) - self.constant).abs() > 0.51 * 10.0 ** -(self.precision or 0)
        return ~is_off | self._any_gap(values)

    def describe(self, columns: Sequence[Kind]) -> str | None:
        if self.constant is None and len(self.sources) == 1:  # the time after another, which an Order describes
            return None
        units = {1: "", 60: " minutes", 3600: " hours", 86400: " days"}
        terms = [
            f"{'+' if weight > 0 else '-'} {columns[source].name}{units[round(abs(weight))]}"
            for source, weight in zip(self.sources, self.weights)
        ]
        if self.constant is None:
            terms.append("+ a remainder that is learned")
        elif self.constant:
            unit = " seconds" if isinstance(columns[self.target], Time) else ""
            terms.append(f"{'+' if self.constant > 0 else '-'} {abs(self.constant):.15g}{unit}")
        return f"{columns[self.target].name} = {' '.join(terms).removeprefix('+ ')}"


@dataclass
class Product(Rule):
    digits: int | None

    replaces = True

    def _product(self, values: Values) -> Tensor:
        return math.prod((values[source] for source in self.sources[1:]), start=values[self.sources[0]])

    def left_to_learn(self, target: Tensor, values: Values) -> Tensor:
        return target * 0  # its missing values

    def apply(self, values: list[Tensor]) -> None:
        values[self.target] = to_digits(self._product(values), self.digits) + values[self.target]

    def holds(self, values: Values) -> Tensor:
        target, product = values[self.target], self._product(values)
        slack = 1e-6 * product.abs() if self.digits is None else 0.501 * 10.0**-self.digits
        return ((target - product).abs() <= slack) | target.isnan()

    def describe(self, columns: Sequence[Kind]) -> str:
        return f"{columns[self.target].name} = {' * '.join(columns[source].name for source in self.sources)}"


@dataclass
class Function(Rule):
    """The target is `results[i]` wherever the source is from `lows[i]` to `highs[i]`, and `at_gap` where it is empty.

    Nothing is known between these spans, so a source that falls there is moved into the next.
    """

    lows: Tensor
    highs: Tensor
    results: Tensor
    at_gap: float

    replaces = True

    def _looked_up(self, source: Tensor) -> tuple[Tensor, Tensor]:
        """The source within its span, and the target."""
        span, is_gap = count_below(self.highs[None], source[:, None])[:, 0], source.isnan()
        low, high, result = (each.to(source.device)[span] for each in (self.lows, self.highs, self.results))
        within = torch.where(source < low, low, torch.where(source > high, high, source))
        return within, torch.where(is_gap, source.new_tensor(self.at_gap), result)

    def left_to_learn(self, target: Tensor, values: Values) -> Tensor:
        return torch.zeros_like(target)

    def apply(self, values: list[Tensor]) -> None:
        values[self.sources[0]], values[self.target] = self._looked_up(values[self.sources[0]])

    def holds(self, values: Values) -> Tensor:
        source, target = self._looked_up(values[self.sources[0]])
        return are_equal(source, values[self.sources[0]]) & are_equal(target, values[self.target])

    def describe(self, columns: Sequence[Kind]) -> str:
        return f"{columns[self.target].name} = f({columns[self.sources[0]].name})"


@dataclass
class Curve(Rule):
    """The target is `slopes[i] * source + intercepts[i]` for the first i at which the source is at most `ends[i]`.

    It stands for a rising or falling function, whose table would hold each row's own numbers.
    """

    ends: Tensor
    slopes: Tensor
    intercepts: Tensor
    digits: int | None
    at_gap: float

    replaces = True

    def _at(self, source: Tensor) -> Tensor:
        piece = count_below(self.ends[None], source[:, None])[:, 0]
        slope, intercept = (each.to(source.device)[piece] for each in (self.slopes, self.intercepts))
        return filled(to_digits(slope * source + intercept, self.digits), self.at_gap)

    def left_to_learn(self, target: Tensor, values: Values) -> Tensor:
        return torch.zeros_like(target)

    def apply(self, values: list[Tensor]) -> None:
        values[self.target] = self._at(values[self.sources[0]])

    def holds(self, values: Values) -> Tensor:
        return are_equal(self._at(values[self.sources[0]]), values[self.target])

    def describe(self, columns: Sequence[Kind]) -> str:
        text = f"{columns[self.target].name} = f({columns[self.sources[0]].name})"
        return text if len(self.ends) == 1 else f"{text}, interpolated"


class Order(Rule):
    """The target is never less than the source."""

    def apply(self, values: list[Tensor]) -> None:
        values[self.target] = torch.where(self.holds(values), values[self.target], values[self.sources[0]])

    def holds(self, values: Values) -> Tensor:
        return ~(values[self.target] < values[self.sources[0]])

    def describe(self, columns: Sequence[Kind]) -> str:
        return f"{columns[self.target].name} >= {columns[self.sources[0]].name}"


@dataclass
class Gaps(Rule):
    """The target is empty exactly where a source has one of the `keys`, among which may be NaN."""

    keys: Tensor

    def _is_due(self, values: Values) -> Tensor:
        sources = torch.stack([values[source] for source in self.sources], 1)
        return are_equal(sources[:, :, None], self.keys.to(sources.device)).flatten(1).any(1)

    def left_to_learn(self, target: Tensor, values: Values) -> Tensor:
        return torch.from_numpy(without_gaps(target.numpy()))

    def apply(self, values: list[Tensor]) -> None:
        target = values[self.target]
        values[self.target] = torch.where(self._is_due(values), target.new_tensor(math.nan), target)

    def holds(self, values: Values) -> Tensor:
        return values[self.target].isnan() == self._is_due(values)

    def describe(self, columns: Sequence[Kind]) -> str:
        names = " or ".join(columns[source].name for source in self.sources)
        keys = "empty" if self.keys.isnan().all() else listed(columns[self.sources[0]].shown(self.keys), 3)
        return f"{columns[self.target].name} is empty exactly where {names} is {keys}"


RULES: dict[str, type[Rule]] = {rule.__name__.lower(): rule for rule in (Function, Curve, Sum, Product, Order, Gaps)}


def in_order_of_use(rules: Sequence[Rule]) -> list[Rule] | None:
    """Sort the rules so that each comes after those that set its sources. Returns None if they form a cycle.

    Among those that are ready, the order is that of `RULES`: functions come first, as they may move their source.
    """
    kinds = list(RULES.values())
    waiting, ordered = sorted(rules, key=lambda rule: kinds.index(type(rule))), []
    while waiting:
        unset = {rule.target for rule in waiting}
        blocked = {rule.target for rule in waiting if unset.intersection(rule.sources)}
        ready = next((index for index, rule in enumerate(waiting) if rule.target not in blocked), None)
        if ready is None:
            return None
        ordered.append(waiting.pop(ready))
    return ordered
