"""Finding the rules that a table keeps, where it has enough rows to rule out chance."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd
import torch

from .._columns.kinds import Flag, Kind, Number, Time
from .._reading.numbers import NumberForm
from . import lookups
from .rules import Function, Gaps, Order, Product, Rule, Sum, in_order_of_use

MOST_NUMBERS = 150  # columns, among which sums, products and orders are sought
_PROBE = 2000  # rows that a candidate must pass before all are looked at
_EVIDENCE = 15  # rows that chance would have had against a rule
_GAP = np.finfo(float).max  # a missing value, as a value that equals itself


def counts_as_a_number(column: Kind) -> bool:
    return type(column) in (Number, Flag) and isinstance(column.form, NumberForm) and not column.form.width


class RuleFinder:
    """Searches one table for rules.

    Attributes:
        rules: those that were added or found so far.
    """

    def __init__(self, columns: Sequence[Kind], values: Sequence[np.ndarray], people: np.ndarray) -> None:
        self._columns, self._values, self._people = columns, values, people
        # Chance keeps a rule with odds of about exp(-evidence), and one is tried for each pair of columns.
        self._evidence = max(_EVIDENCE, 8 + 2 * math.log(len(columns)))
        self._tensors = [torch.from_numpy(each) for each in values]
        rows = np.sort(np.random.default_rng(0).permutation(len(values[0]))[:_PROBE])
        self._probe = np.stack([each[rows] for each in values], 1)
        self._distinct = [len(pd.unique(each)) for each in values]
        self._varying = [number for number, distinct in enumerate(self._distinct) if distinct > 1]
        self._free: Collection[int] = ()
        self.rules: list[Rule] = []

    def add(self, rule: Rule) -> bool:
        """False if the rule goes against those before it."""
        if (rule.replaces and self._is_replaced(rule.target)) or in_order_of_use([*self.rules, rule]) is None:
            return False
        self.rules.append(rule)
        return True

    def find(self, free: Collection[int]) -> None:
        """No rule is sought that sets one of the `free` columns."""
        self._free = free
        times = [number for number in self._varying if type(self._columns[number]) is Time]
        numbers = [number for number in self._varying if counts_as_a_number(self._columns[number])][:MOST_NUMBERS]
        for rule in itertools.chain(
            self._sums(numbers), self._durations(times, numbers), self._functions(), self._products(numbers)
        ):
            self.add(rule)
        for later, earlier in [*self._ordered_pairs(times), *self._ordered_pairs(numbers)]:
            self.add_order(later, earlier, is_asked_for=False)
        for rule in self._gaps():
            self.add(rule)

    def _is_replaced(self, column: int) -> bool:
        return any(rule.replaces and rule.target == column for rule in self.rules)

    def _is_open(self, column: int) -> bool:
        return column not in self._free and not self._is_replaced(column)

    def count_against(self, rule: Rule) -> int:
        return int((~rule.holds(self._tensors)).sum())

    # Sums and products

    def sum_of(self, target: int, sources: list[int], weights: list[float]) -> tuple[Sum, np.ndarray]:
        """The rule for this sum, and its remainders in the rows that have no missing values."""
        column = self._columns[target]
        precision = column.digits
        if precision is None or precision > 4:  # the last digits of such numbers are the arithmetic's
            largest = max(
                abs(each) for n in (target, *sources) for each in (self._columns[n].low, self._columns[n].high)
            )
            precision = min(precision or 99, 5 - math.floor(math.log10(largest or 1)))
        rule = Sum(target, sources, weights, column.digits, column.digits if type(column) is Time else precision)
        remainders = rule.left_to_learn(self._tensors[target], self._tensors).numpy()
        is_whole = np.logical_and.reduce([~np.isnan(self._values[n]) for n in (target, *sources)])
        return rule, remainders[is_whole]

    def _sums(self, numbers: list[int]) -> Iterator[Rule]:
        """Each column is regressed on the smaller ones, and the weights are rounded."""
        smaller: list[int] = []
        for target in sorted(numbers, key=lambda number: np.nanmean(np.abs(self._values[number]))):
            rule = self._sum_among(target, smaller) if smaller and self._is_open(target) else None
            if rule is None:
                smaller.append(target)
            else:
                yield rule

    def _sum_among(self, target: int, candidates: list[int]) -> Sum | None:
        probe = self._probe[~np.isnan(self._probe[:, target])][:, [*candidates, target]]
        has_gap = np.isnan(probe).any(1)
        for rows in [probe[~has_gap], np.nan_to_num(probe)] if has_gap.any() else [probe]:
            if len(rows) < len(candidates) + _EVIDENCE:
                continue
            centred = rows - rows.mean(0)
            weights = np.linalg.lstsq(centred[:, :-1], centred[:, -1], rcond=None)[0]
            # A column of small values gets a weight from a remainder's noise, so such terms are tried without.
            sizes = np.abs(weights) * centred[:, :-1].std(0)
            noise = (centred[:, :-1] @ weights - centred[:, -1]).std()
            is_term = np.abs(np.abs(weights) - 1) < 0.3
            for chosen in map(np.flatnonzero, (is_term, is_term & (sizes > noise))):
                if len(chosen) and noise < 0.3 * centred[:, -1].std():
                    rule = self._if_a_sum(target, [candidates[n] for n in chosen], np.sign(weights[chosen]).tolist())
                    if rule is not None:
                        return rule
        return None

    def _if_a_sum(self, target: int, sources: list[int], weights: list[float]) -> Sum | None:
        """Exactly, or with a remainder that has few values, as a surcharge has."""
        rule, remainders = self.sum_of(target, sources, weights)
        if len(remainders) < _EVIDENCE or self._broken_by_chance(rule) < self._evidence:
            return None
        if np.ptp(remainders) == 0:
            rule.constant = float(remainders[0])
            return rule
        is_simple = _entropy(remainders) < min(2.0, _entropy(self._values[target]) / 2)
        return rule if is_simple and len(sources) > 1 and len(remainders) >= 100 else None

    def _broken_by_chance(self, rule: Sum) -> int:
        """The rows that would miss the usual remainder if the target were shuffled."""
        shuffled = np.random.default_rng(0).permutation(self._probe[:, rule.target])
        remainders = rule.left_to_learn(torch.from_numpy(shuffled), list(torch.from_numpy(self._probe).T)).numpy()
        counts = np.unique(remainders[~np.isnan(remainders)], return_counts=True)[1]
        return int((counts.sum() - counts.max(initial=0)) * len(self._people) / len(shuffled))

    def _durations(self, times: list[int], numbers: list[int]) -> Iterator[Rule]:
        """A time that is another plus a column of seconds, minutes, hours or days."""
        for (end, start), unit in itertools.product(itertools.permutations(times, 2), (1.0, 60.0, 3600.0, 86400.0)):
            misses = np.abs(self._probe[:, [end]] - self._probe[:, [start]] - unit * self._probe[:, numbers])
            for place in np.flatnonzero(~(misses > 0.5).any(0)):
                rule = self._if_a_sum(end, [start, numbers[place]], [1.0, unit]) if self._is_open(end) else None
                if rule is not None and rule.constant is not None:
                    yield rule

    def _products(self, numbers: list[int]) -> Iterator[Rule]:
        few = self._probe[:: 1 + len(self._probe) // 50][:, numbers]
        digits = [self._columns[number].digits for number in numbers]
        slack = np.array([0.0 if each is None else 0.501 * 10.0**-each for each in digits]) + 1e-6 * np.abs(few)
        for first, second in itertools.combinations(range(len(numbers)), 2):
            is_off = np.abs(few - few[:, [first]] * few[:, [second]]) > slack
            for place in np.flatnonzero(~is_off.any(0)):
                rule = Product(numbers[place], [numbers[first], numbers[second]], digits[place])
                has_evidence = self._distinct[rule.target] >= _EVIDENCE and place not in (first, second)
                if has_evidence and self._is_open(rule.target) and not self.count_against(rule):
                    yield rule

    # Functions

    def _functions(self) -> Iterator[Rule]:
        columns = [number for number in self._varying if not self._columns[number].is_made_anew]
        probe = np.nan_to_num(self._probe, nan=_GAP)
        for source in sorted(columns, key=lambda number: (-self._distinct[number], self._columns[number].is_ordered)):
            if any(isinstance(rule, Function) and rule.target == source for rule in self.rules):
                continue
            rows = probe[probe[:, source].argsort(kind="stable")]
            is_repeat = rows[1:, source] == rows[:-1, source]
            is_refuted = (rows[1:][is_repeat] != rows[:-1][is_repeat]).any(0)
            order = None
            for target in columns:
                if target != source and not is_refuted[target] and self._is_open(target):
                    if self._distinct[source] > len(self._values[source]) / 2 and _is_ragged(rows[:, target]):
                        continue
                    order = self._values[source].argsort(kind="stable") if order is None else order
                    if self._is_a_function(target, source, order):
                        rule = self.function_of(target, source)
                        if not self._identifies_rows(rule):
                            yield rule

    def _identifies_rows(self, rule: Function) -> bool:
        """Any column follows from a number that nearly identifies its row, and that is no law of the data."""
        (source,), results = rule.sources, rule.results.numpy()
        if not self._columns[source].is_ordered or (self._columns[rule.target].is_ordered and _is_monotone(results)):
            return False
        return lookups.is_common(rule, self._values[source], self._people)[1] < 0.5

    def _is_a_function(self, target: int, source: int, order: np.ndarray) -> bool:
        """The evidence is that equal sources have equal targets, or that the target seldom turns along the source."""
        keys, results = (np.nan_to_num(self._values[number][order], nan=_GAP) for number in (source, target))
        is_repeat, is_change = keys[1:] == keys[:-1], results[1:] != results[:-1]
        if (is_repeat & is_change).any() or not is_change[
            keys[1:] < _GAP
        ].any():  # the second is a rule about missing values
            return False
        _, codes, counts = np.unique(results, return_inverse=True, return_counts=True)
        probabilities = 1 - counts[codes[:-1]] / len(results)  # of a change from each row to the next
        if not self._columns[source].is_ordered:
            return bool(probabilities[is_repeat].sum() >= self._evidence)
        expected, changes = probabilities[~is_repeat].sum(), int(is_change.sum())
        are_bins = changes == len(counts) - 1 and len(counts) <= self._distinct[source] / 2
        is_monotone = self._columns[target].is_ordered and _is_monotone(results[(keys < _GAP) & (results < _GAP)])
        if expected >= self._evidence and (are_bins or is_monotone or changes <= expected / 50):
            return True
        # Rows that are there twice say nothing, and would make every column a function of any with many values.
        is_new = np.logical_or.reduce([np.diff(np.nan_to_num(each[order])) != 0 for each in self._values])
        return bool(probabilities[is_repeat & is_new].sum() >= max(self._evidence, probabilities[is_new].sum() / 10))

    def function_of(self, target: int, source: int) -> Function:
        return lookups.function_of(self._columns, self._values, target, source)

    # Orders

    def _ordered_pairs(self, numbers: list[int]) -> list[tuple[int, int]]:
        """The closest come first. Pairs whose ranges keep them apart need no rule."""
        found = []
        for later, earlier in itertools.permutations(numbers, 2):
            high, low = self._probe[:, later], self._probe[:, earlier]
            if (high < low).any() or self._columns[later].low >= self._columns[earlier].high:
                continue
            high, low = self._values[later], self._values[earlier]
            is_whole = ~np.isnan(high - low)
            if (high < low).any() or is_whole.sum() < _EVIDENCE:
                continue
            by_chance = (high[is_whole] < np.random.default_rng(0).permutation(low[is_whole])).sum()
            are_many = min(self._distinct[later], self._distinct[earlier]) > 12
            if type(self._columns[later]) is Time or (are_many and by_chance >= max(_EVIDENCE, is_whole.sum() / 10)):
                found.append((float(np.nanmean(high - low)), later, earlier))
        return [(later, earlier) for _, later, earlier in sorted(found)]

    def add_order(self, later: int, earlier: int, is_asked_for: bool) -> bool:
        """A time that follows another closely is learned as the wait between them."""
        column, before = self._columns[later], self._columns[earlier]
        if not is_asked_for:
            set_by = [rule for rule in self.rules if rule.target == later]
            is_fixed = any(rule.replaces and rule.describe(self._columns) for rule in set_by)
            is_coarser = column.digits is not None and (before.digits is None or before.digits > column.digits)
            if later in self._free or is_fixed or is_coarser or any(rule.sources == [earlier] for rule in set_by):
                return False
        if not self.add(Order(later, [earlier])):
            return False
        is_alike = type(column) is Time and getattr(column.form, "clock", "") == getattr(before.form, "clock", "")
        if is_alike and np.nanstd(self._values[later] - self._values[earlier]) < np.nanstd(self._values[later]):
            middle = float(np.nanquantile(self._values[earlier], 0.5, method="lower"))
            self.add(Sum(later, [earlier], [1.0], column.digits, column.digits, filler=middle))
        return True

    # Missing values

    def _gaps(self) -> Iterator[Rule]:
        for target, values in enumerate(self._values):
            is_gap = np.isnan(values)
            set_by = [rule for rule in self.rules if rule.target == target and rule.replaces]
            if not is_gap.any() or target in self._free or any(isinstance(rule, Function) for rule in set_by):
                continue
            for rule in self._reasons_for_gaps(target, is_gap, set_by):
                if not self.count_against(rule) and in_order_of_use([*self.rules, rule]) is not None:
                    yield rule
                    break

    def _reasons_for_gaps(self, target: int, is_gap: np.ndarray, set_by: list[Rule]) -> Iterator[Gaps]:
        only_gaps = torch.tensor([math.nan], dtype=torch.float64)
        yield from (Gaps(target, rule.sources, only_gaps) for rule in set_by)
        evidence, in_probe = min(is_gap.sum(), (~is_gap).sum()), np.isnan(self._probe[:, target])
        for source in self._varying:
            if source == target or evidence < _EVIDENCE:
                continue
            cells = np.nan_to_num(self._probe[:, source], nan=_GAP)
            if not np.isin(cells[in_probe], cells[~in_probe]).any():
                keys = np.unique(self._values[source][is_gap])
                if len(keys) <= min(20, evidence - _EVIDENCE + 1) and (len(keys) == 1 or self._distinct[source] <= 50):
                    yield Gaps(target, [source], torch.from_numpy(keys))


def _entropy(values: np.ndarray) -> float:
    shares = np.unique(values, return_counts=True)[1] / len(values)
    return float(-(shares * np.log(shares)).sum())


def _is_monotone(values: np.ndarray) -> bool:
    return bool(np.count_nonzero(np.diff(values)) >= _EVIDENCE) and lookups.is_monotone(values)


def _is_ragged(values: np.ndarray) -> bool:
    """Whether values change from row to row about as they would in a random order."""
    shares = np.unique(values, return_counts=True)[1] / len(values)
    changes = (values[1:] != values[:-1]).mean()
    return changes > 0.7 * (1 - (shares**2).sum()) and not _is_monotone(values[values < _GAP])
