"""Real and synthetic columns in the same bins, for the report and for the run's picture."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..._run import plots
from .._columns.kinds import Kind
from .._rows import Rows


class Bins(NamedTuple):
    """Attributes:
    real, synthetic: each row's bin.
    """

    labels: list[str]
    real: np.ndarray
    synthetic: np.ndarray

    def shares(self) -> list[np.ndarray]:
        return [np.bincount(each, minlength=len(self.labels)) / len(each) for each in (self.real, self.synthetic)]


def binned(column: Kind, real: np.ndarray, synthetic: np.ndarray, most: int, by_rank: bool = False) -> Bins:
    """A number's bins are equally wide, or `by_rank` equally full. Each is named by its least value.

    The bins come from the synthetic rows, so that no label shows a protected value.
    """
    both, given = np.concatenate([real, synthetic]), synthetic[~np.isnan(synthetic)].clip(column.low, column.high)
    levels, counts = np.unique(given, return_counts=True)
    if column.is_made_anew or len(levels) == 0:
        labels, codes = ["filled"], np.zeros(len(both), int)
    elif column.is_ordered:
        edges = levels if len(levels) <= most else _edges(given, levels, most, by_rank)
        labels, codes = (
            column.shown(edges),
            (np.searchsorted(edges, both.clip(max=levels[-1]), "right") - 1).clip(min=0),
        )
    else:
        usual = levels[np.argsort(-counts, kind="stable")[: min(most, 12)]]
        labels, matches = column.shown(usual), both[:, None] == usual
        codes = np.where(matches.any(1), matches.argmax(1), len(usual))
        if (codes[~np.isnan(both)] == len(usual)).any():
            labels.append("(others)")
    if np.isnan(both).any():
        codes[np.isnan(both)] = len(labels)
        labels.append("(empty)")
    return Bins(labels, *np.split(codes, [len(real)]))


def _edges(values: np.ndarray, levels: np.ndarray, count: int, by_rank: bool) -> np.ndarray:
    if by_rank:
        return np.unique(np.quantile(values, np.arange(count) / count, method="lower"))
    low, high = np.quantile(values, [0.002, 0.995], method="lower")
    step = max(np.diff(levels).min(), 10.0 ** math.floor(math.log10((high - low) / count or 1) - 1))
    return low + np.arange(count)[:: 1 if high > low else count] * step * math.ceil((high - low) / count / step)


def joint_shares(first: Bins, second: Bins) -> list[np.ndarray]:
    """The joint frequencies of the real rows and of the synthetic ones, with a row for each bin of `second`."""
    shape = len(second.labels), len(first.labels)
    pairs = (first.real, second.real), (first.synthetic, second.synthetic)
    return [np.bincount(y * shape[1] + x, minlength=math.prod(shape)).reshape(shape) / len(x) for x, y in pairs]


def closest_pairs(bins: dict[int, Bins], count: int) -> list[tuple[int, int]]:
    """The columns that tell most of each other in the real rows. None is in more than two pairs."""

    def mutual_information(pair: tuple[int, int]) -> float:
        joint = joint_shares(bins[pair[0]], bins[pair[1]])[0]
        apart = np.outer(joint.sum(1), joint.sum(0))
        return float((joint[joint > 0] * np.log(joint[joint > 0] / apart[joint > 0])).sum())

    chosen: list[tuple[int, int]] = []
    for pair in sorted(itertools.combinations(list(bins)[:60], 2), key=mutual_information, reverse=True):
        if all(sum(number in each for each in chosen) < 2 for number in pair):
            chosen.append(pair)
    return chosen[:count]


def columns_figure(columns: Sequence[Kind], numbers: Sequence[int], real: Rows, synthetic: Rows) -> Figure:
    across = min(4, len(numbers))
    down = math.ceil(len(numbers) / across)
    figure = Figure(figsize=(max(4, 2.6 * across), 0.4 + 1.7 * down))
    layout = {"hspace": 0.6, "wspace": 0.22, "left": 0.03, "right": 0.97, "top": 1 - 0.6 / figure.get_figheight()}
    panels = figure.subplots(down, across, squeeze=False, gridspec_kw=layout | {"bottom": 0.3 / figure.get_figheight()})
    for axes in panels.flat[len(numbers) :]:
        axes.set_axis_off()
    for axes, number in zip(panels.flat, numbers):
        bins = binned(columns[number], real[number], synthetic[number], 20)
        places = np.arange(len(bins.labels))
        for offset, shares, name in zip((-0.2, 0.2), bins.shares(), ("real", "synthetic")):
            axes.bar(places + offset, shares, 0.4, label=name)
        named = places[:: math.ceil(len(places) / (4 if max(map(len, bins.labels)) < 8 else 3))]
        axes.set_xticks(named, [plots.drawable(bins.labels[place], "?", 10) for place in named], fontsize=8)
        axes.set_title(plots.drawable(columns[number].name, f"column {number + 1}", 28), fontsize=10)
        axes.set_yticks([])
        axes.spines[["top", "left", "right"]].set_visible(False)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="upper center", ncols=2, frameon=False)
    return figure
