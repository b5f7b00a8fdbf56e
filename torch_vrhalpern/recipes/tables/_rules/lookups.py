"""Making the rules that set one column from another, without a table that would give rows away."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from .._columns.classifier import MOST_CATEGORIES
from .._columns.kinds import Kind
from .._people import FEWEST_HOLDERS, block_means, holders, is_rare
from .._reading.numbers import rounded
from .rules import Curve, Function, Gaps

_MOST_PIECES = 1000  # of a curve


def function_of(columns: Sequence[Kind], values: Sequence[np.ndarray], target: int, source: int) -> Function:
    """Where the data has several results for one source, the most usual holds."""
    pairs = pd.DataFrame({"key": values[source], "result": values[target]})
    usual = pairs.value_counts(dropna=False).reset_index().drop_duplicates("key").sort_values("key")
    keys, results, counts = (usual[name].to_numpy(float, copy=True) for name in ("key", "result", "count"))
    at_gap = float(results[-1]) if np.isnan(keys[-1]) else math.nan
    keys, results, counts = (each[~np.isnan(keys)] for each in (keys, results, counts))
    starts = np.flatnonzero(np.diff(np.nan_to_num(results, nan=-1e300), prepend=1e300))
    if len(starts) > len(pd.unique(results)):  # a result comes back, so nothing is known between two keys
        starts = np.arange(len(keys))
    ends = np.append(starts[1:], len(keys))[: len(starts)] - 1
    if len(starts) > MOST_CATEGORIES and columns[source].is_ordered:
        shares = np.cumsum(counts)[ends] / counts.sum()
        kept = np.unique(np.searchsorted(shares, np.linspace(0, 1, MOST_CATEGORIES)))
        starts, ends = starts[kept], ends[kept]
    lows, highs, looked_up = (torch.from_numpy(each) for each in (keys[starts], keys[ends], results[starts]))
    return Function(target, [source], lows, highs, looked_up, at_gap)


def is_common(rule: Function, source: np.ndarray, people: np.ndarray) -> tuple[np.ndarray, float]:
    """For each entry of the rule's table, whether enough people share it; and the share of rows in such entries."""
    is_given = ~np.isnan(source)
    entries = np.searchsorted(rule.highs.numpy(), source[is_given]).clip(max=len(rule.highs) - 1)
    counts = np.zeros(len(rule.highs))
    counts[: entries.max(initial=-1) + 1] = holders(entries, people[is_given])
    return counts >= FEWEST_HOLDERS, float((counts[entries] >= FEWEST_HOLDERS).sum() / max(1, len(entries)))


def is_monotone(results: np.ndarray) -> bool:
    steps = np.diff(results)
    return bool((steps >= 0).all() or (steps <= 0).all())


def protected(
    rule: Function, columns: Sequence[Kind], values: Sequence[np.ndarray], people: np.ndarray
) -> Function | Curve | None:
    """The rule on the rows that are learned, without the entries that few people hold.

    If those are many, a rising or falling function is interpolated, and any other is given up.
    """
    target, (source,) = rule.target, rule.sources
    rule, of, by = function_of(columns, values, target, source), columns[target], columns[source]
    is_kept, share = is_common(rule, values[source], people)
    if share < 0.95 and of.is_ordered and by.is_ordered and len(rule.results) > 1 and is_monotone(rule.results.numpy()):
        return _curve(rule, columns, values, people)
    results = rule.results.numpy()
    is_kept &= ~((results < of.low) | (results > of.high))
    if share < 0.5 or not is_kept.any():
        return None
    kept = torch.from_numpy(is_kept)
    lows, highs = (each[kept].clamp(by.low, by.high) for each in (rule.lows, rule.highs))
    at_gap = rule.at_gap if of.low <= rule.at_gap <= of.high else math.nan
    return Function(target, [source], lows, highs, rule.results[kept], at_gap)


def protected_gaps(rule: Gaps, values: Sequence[np.ndarray], people: np.ndarray) -> Gaps | None:
    source, keys = values[rule.sources[0]], rule.keys.numpy()
    is_kept = np.isnan(keys) | np.isin(keys, source[~is_rare(source, people)])
    return Gaps(rule.target, rule.sources, torch.from_numpy(keys[is_kept])) if is_kept.any() else None


def _curve(rule: Function, columns: Sequence[Kind], values: Sequence[np.ndarray], people: np.ndarray) -> Curve | None:
    target, (source,), digits = rule.target, rule.sources, columns[rule.target].digits
    rows = pd.DataFrame({"x": values[source], "y": values[target], "person": people}).dropna().drop_duplicates()
    points = rows.sort_values("x")[["x", "y"]].to_numpy()
    if line := _line_through(points[:, 0], points[:, 1], digits):
        ends, slopes, intercepts = np.zeros(1), np.array(line[:1]), np.array(line[1:])
    else:
        means = block_means(points)
        means = means[np.unique(means[:, 0], return_index=True)[1]]
        x, y = means[np.unique(np.linspace(0, len(means) - 1, _MOST_PIECES).round().astype(int))].T
        if len(x) < 2:
            return None
        ends, slopes = x[1:].copy(), np.diff(y) / np.diff(x)
        intercepts = y[1:] - slopes * ends
    tensor = torch.from_numpy
    return Curve(target, [source], tensor(ends), tensor(slopes), tensor(intercepts), digits, rule.at_gap)


def _line_through(x: np.ndarray, y: np.ndarray, digits: int | None) -> list[float] | None:
    """The slope and the intercept with the fewest digits that give every y, if any do."""
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    for precision in range(1, 13):
        rough = float(f"{slope:.{precision}g}")
        for intercept in dict.fromkeys(round(float(np.mean(y - rough * x)), places) for places in range(9)):
            if all(np.allclose(rounded(rough * x[:n] + intercept, digits), y[:n], 1e-12, 0) for n in (50, len(x))):
                return [rough, intercept]
    return None
