"""How one learned quantity is coded: as a class, and in the last class as a number of its own.

The classes are a category's values, or a number's spikes and missing values, and "the same as that other number". The
number is a normal score, which is decoded through the quantity's own quantiles.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from .._arithmetic import count_below, to_digits
from .._columns.kinds import Part
from .._people import FEWEST_HOLDERS, block_means, count_of, holders, is_extreme, is_rare
from .._reading.numbers import digits_of, rounded

RANKS = 2**15 - 1  # the resolution of a row's place among the quantiles
_FEW = 12  # different numbers, each of which is a class
_SPIKE = 0.02  # a value, or equality with another column, gets its own class from this share of the rows on
_RARE_SPIKE = 0.01  # the same among the remaining rows, if one value holds most
_MOST_CLASSES = 256  # of a category; half of them are groups of its rarer values
_KNOTS = 4096
_LARGEST_BLOCK = 30  # rows
_NEIGHBOURS = 20  # knots


@dataclass
class Variable:
    """The coding of one quantity.

    Attributes:
        levels, classes: the values that have a class, and which. Rare categories share one.
        ends: the levels' cumulative shares.
        links: for each further class, the variable whose value it repeats.
        repeated: quantiles of the values that are such repeats.
        knots: quantiles of the remaining values, if there are any.
        strides: a value near a knot differs from it by a multiple of this, or not at all if it is 0.
        shares: of the rows, for each class.
        scores, slopes: the normal score that stands for each class: for a link, plus slope times the other's.
    """

    levels: Tensor
    classes: Tensor
    ends: Tensor
    links: list[int]
    repeated: Tensor
    knots: Tensor
    strides: Tensor
    digits: int | None
    shares: Tensor
    scores: Tensor
    slopes: list[float]

    @property
    def own(self) -> int | None:
        """The class in which the number counts."""
        return len(self.shares) - 1 if len(self.knots) else None

    @property
    def first_link(self) -> int:
        return len(self.shares) - len(self.links) - bool(len(self.knots))

    def class_of(self, values: np.ndarray, linked: Mapping[int, np.ndarray]) -> np.ndarray:
        """A value that is no level counts as its own, unless it repeats that of a variable in `linked`.

        Where there is no such class, it counts as the nearest level.
        """
        found = np.full(len(values), len(self.shares) - 1)
        if self.own is None:
            values = _nearest(values, self.levels.numpy())
        for number, link in reversed(list(enumerate(self.links))):
            if link in linked:
                found[values == linked[link]] = self.first_link + number
        if len(self.levels):
            order = self.levels.numpy().argsort()
            place = order[np.searchsorted(self.levels.numpy()[order], values).clip(max=len(order) - 1)]
            level = self.levels.numpy()[place]
            is_level = (level == values) | (np.isnan(level) & np.isnan(values))
            found[is_level] = self.classes.numpy()[place[is_level]]
        return found

    def ranks_of(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From 0 to 1, where each value's ties begin and end among the knots."""
        knots = self.knots.numpy()
        low, high = (np.searchsorted(knots, values, side) / max(1, len(knots)) for side in ("left", "right"))  # type: ignore[call-overload]
        half = np.where(low == high, 0.5 / max(1, len(knots)), 0)
        return (low - half).clip(0, 1), (high + half).clip(0, 1)

    def decode(self, classes: Tensor, ranks: Tensor, chance: Tensor, earlier: list[Tensor]) -> Tensor:
        """`chance` is uniform noise, which chooses among the categories that share a class."""
        values = self._quantiles(ranks) if len(self.knots) else ranks
        if len(self.levels):
            values = torch.where(classes < self.first_link, self._level(classes, chance), values)
        for number, link in enumerate(self.links):
            values = torch.where(classes == self.first_link + number, earlier[link], values)
        return values

    def _level(self, classes: Tensor, chance: Tensor) -> Tensor:
        classes, levels = classes.clamp(max=self.first_link - 1), self.levels.to(chance.device)
        if len(levels) == self.first_link:
            return levels[classes]
        shares = self.shares.to(chance.device)
        within = (shares.cumsum(0) - shares)[classes] + shares[classes] * (1e-6 + chance * (1 - 2e-6))
        return levels[count_below(self.ends[None], within[:, None])[:, 0]]

    def _quantiles(self, ranks: Tensor) -> Tensor:
        knots, strides, last = self.knots.to(ranks.device), self.strides.to(ranks.device), len(self.knots) - 1
        place = ranks * (last + 1) - 0.5
        nearest = place.round().long().clamp(0, last)
        other = torch.where(place > nearest, nearest + 1, nearest - 1).clamp(0, last)
        way, stride = (knots[other] - knots[nearest]) * (place - nearest).abs(), strides[nearest]
        steps = (way / torch.where(stride > 0, stride, torch.ones_like(stride))).round()
        return to_digits(knots[nearest] + steps * stride, self.digits)


def variable_of(
    part: Part,
    earlier: Mapping[int, tuple[Variable, np.ndarray]],
    profiles: Callable[[np.ndarray], np.ndarray] | None,
    people: np.ndarray | None,
) -> Variable:
    """Fit one to the training rows.

    Args:
        earlier: the variables that it may repeat, each with its values.
        profiles: from each row's level to what the rows of each level are like. With None, no levels share a class.
        people: of each row, if no number that few of them hold may be kept.
    """
    values = part.values
    levels, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_level = np.ones(len(levels), bool)
    if part.is_ordered:
        is_level = np.isnan(levels) | _are_spikes(counts) | (levels >= part.exact_from)
    if part.is_ordered and people is not None:
        is_level &= np.isnan(levels) | (holders(places, people) >= FEWEST_HOLDERS)
        others = count_of(people[~is_level[places]])  # too few to be blurred count as the nearest level
        if 0 < others < FEWEST_HOLDERS * (2 if (is_level & ~np.isnan(levels)).any() else 1):
            return variable_of(part._replace(values=_nearest(values, levels[is_level])), earlier, profiles, people)
    is_own, links, pairs = ~is_level[places], [], []
    for link, (_, other) in reversed(list(earlier.items())) if len(levels) > 100 else ():
        is_same = is_own & (values == other)
        by_chance = (is_own & (values == np.roll(other, len(other) // 2))).sum()
        if is_same.sum() > max(10, _SPIKE * len(values), 5 * by_chance) and (is_own & ~is_same).any():
            is_own &= ~is_same
            links.append(link)
            pairs.append(values[is_same])

    classes = np.arange(is_level.sum())
    if len(classes) > _MOST_CLASSES and profiles is not None:
        classes = _grouped(counts, profiles(places))
    order, counts = classes.argsort(kind="stable"), counts[is_level]
    levels, ends = levels[is_level][order], counts[order].cumsum() / len(values)
    digits = digits_of(values)
    knots, strides = _knots(values, is_own, digits, part.stride, people)
    sizes = [*np.bincount(classes, counts), *map(len, pairs), *([is_own.sum()] if len(knots) else [])]
    scores, slopes = np.zeros(len(sizes)), []
    if len(knots):
        scores[: len(levels)] = np.where(np.isnan(levels), 0, _scores(knots, levels))
    for number, (link, same) in enumerate(zip(links, pairs)):
        theirs = _scores(earlier[link][0].knots.numpy(), same)
        slope, scores[len(levels) + number] = np.linalg.lstsq(np.vander(theirs, 2), _scores(knots, same), rcond=None)[0]
        slopes.append(float(slope))
    shares = np.array(sizes) / len(values)
    repeated = torch.from_numpy(_knots(values, ~is_level[places] & ~is_own, digits, 0, people)[0])
    arrays = {"levels": levels, "classes": classes[order], "ends": ends, "knots": knots, "strides": strides}
    tensors = {name: torch.from_numpy(each) for name, each in (arrays | {"shares": shares, "scores": scores}).items()}
    return Variable(links=links, repeated=repeated, digits=digits, slopes=slopes, **tensors)


def _are_spikes(counts: np.ndarray) -> np.ndarray:
    """Which values get their own class. Beside one dominant value, others that recur are often fixed amounts."""
    if len(counts) <= _FEW:
        return np.ones(len(counts), bool)
    rest = counts.sum() - counts.max()
    return counts >= max(10, _RARE_SPIKE * rest if rest < counts.sum() / 5 else _SPIKE * counts.sum())


def _scores(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    middle = np.searchsorted(knots, values, "left") + np.searchsorted(knots, values, "right")
    return ndtri((middle / (2 * len(knots))).clip(0.002, 0.998))


def _nearest(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Missing values stay. If no level is a number, all values become missing values."""
    levels = np.sort(levels[~np.isnan(levels)])
    if not len(levels):
        return np.full(len(values), np.nan)
    return np.where(np.isnan(values), np.nan, levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)])


def _knots(
    values: np.ndarray, is_counted: np.ndarray, digits: int | None, stride: float, people: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A value that repeats comes back as it is. Others are blurred toward their neighbours, and stay as round.

    With `people`, the extremes are left out, and a knot that few of them hold is itself blurred.
    """
    rows = np.flatnonzero(is_counted)
    if people is not None and len(rows):
        rows = rows[~is_extreme(values[rows], people[rows])]
    rows, count = rows[values[rows].argsort(kind="stable")], min(len(rows), _KNOTS)
    values = values[rows]
    if count == 0:
        return values, values
    places = ((np.arange(count) + 0.5) / count * len(values)).astype(int)
    knots = values[places]
    repeats = np.searchsorted(values, knots, "right") - np.searchsorted(values, knots, "left")
    strides = np.full(count, stride or max(np.abs(knots).max() * 1e-15, 1e-300))
    if digits is not None and not stride and np.abs(knots).max() * 10**digits < 2**53:
        ticks = (knots * 10**digits).round().astype(np.int64)
        common = max(1, np.gcd.reduce(ticks - ticks[0]))
        strides = np.lcm(np.gcd(ticks, 10**6), common) if common < 1000 else np.full(count, common)
        strides = strides / 10**digits
    is_kept = (repeats >= max(2, len(values) / count / 2)) | np.isinf(strides)
    if people is None:
        return knots, np.where(is_kept, 0, strides)
    is_blurred = is_rare(values, people[rows])[places] & np.isfinite(strides)
    strides = np.where(is_kept & ~is_blurred, 0, strides)
    blurred, rng = np.flatnonzero(is_blurred), np.random.default_rng(0)
    # Each takes a neighbour's roundness or weekday. With its own, a round value would be blurred back to itself.
    like = blurred[(np.arange(len(blurred)) // _NEIGHBOURS + rng.random(len(blurred))).argsort()]
    start, stride_of = knots[like], strides[like]
    steps = ((_smoothed(values, people[rows], places[blurred]) - start) / stride_of).round()
    steps = steps.clip(np.ceil((values[0] - start) / stride_of), np.floor((values[-1] - start) / stride_of))
    knots[blurred], strides[blurred] = rounded(start + steps * stride_of, digits), stride_of
    order = knots.argsort(kind="stable")
    return knots[order], strides[order]


def _smoothed(values: np.ndarray, people: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Sorted values at these places, on a line through the means of blocks. A person's repeats count once.

    With blocks of only five, the clusters that chance makes would show who was in a small table.
    """
    rows = pd.DataFrame({"value": values, "person": people, "place": np.arange(len(values))})
    points = rows.groupby(["value", "person"], as_index=False).mean()[["place", "value"]].to_numpy()
    size = int(np.clip(1.5 * np.sqrt(len(points)), FEWEST_HOLDERS, _LARGEST_BLOCK))
    means = np.concatenate([block_means(points)[[0, -1]], block_means(points, size)])
    return np.interp(places, *means[means[:, 0].argsort()].T)


def _grouped(counts: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """The most usual categories keep classes of their own. The others share one with those whose rows are alike."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    usual, rare = np.split(np.argsort(-counts, kind="stable"), [_MOST_CLASSES // 2])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # there may be fewer profiles than groups
        groups = KMeans(len(usual), n_init=1, random_state=0).fit_predict(profiles[rare], sample_weight=counts[rare])
    classes = np.empty(len(counts), np.int64)
    classes[usual], classes[rare] = np.arange(len(usual)), len(usual) + np.unique(groups, return_inverse=True)[1]
    return classes
