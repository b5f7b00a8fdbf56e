"""Measuring what synthetic rows give away of the people in the training rows, and the verdict on that."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor

from ..._data.text.strings import listed
from .._coding.schema import Schema
from .._columns.embedding import Embedding
from .._people import FEWEST_HOLDERS
from .._rows import Real, Rows

_MOST_CANDIDATES = 3000  # rows on each side of the membership test
_FEWEST_STRANGERS = 12  # people, for that test
_ENOUGH_STRANGERS = 500  # with fewer held-out people, each training person serves as a stranger to the others too
_WIDEST = 6  # columns with the most values, whose pairs and triples are tried
_IDENTIFYING = 0.3  # the share of training rows that a group of columns must nearly single out
_MOST_BY_CHANCE = 0.2  # and the share of other people's rows that may have such values too
_WEAK = 0.035  # the standard error of the AUC
_TOLERATED_AUC, _TOLERATED_COPIES = 0.53, 0.005


def hashes_of(rows: Sequence[np.ndarray]) -> np.ndarray:
    hashes = np.zeros(len(rows[0]), np.uint64)
    for values in rows:
        hashes = hashes * np.uint64(1_000_003) + pd.util.hash_array(np.nan_to_num(values, nan=np.inf, posinf=np.inf))
    return hashes


class Copies(NamedTuple):
    """The shares of rows that have, in these columns, values which fewer than five training people have.

    Attributes:
        real: of other people's real rows.
        chance: the most that a generator would get which knew nobody, with its noise.
        baseline: the larger of `real` and what such a generator gets where real rows never meet.
    """

    columns: list[int]
    synthetic: float
    real: float
    chance: float
    baseline: float

    @property
    def excess(self) -> float:
        """Above 0, chance does not explain them."""
        return self.synthetic - self.chance - max(_TOLERATED_COPIES, self.real / 2)


class Membership(NamedTuple):
    """How well an attacker with the synthetic rows tells training people from strangers. 0.5 is guessing."""

    auc: float
    noise: float

    @property
    def is_alarming(self) -> bool:
        return self.auc > _TOLERATED_AUC + 2 * self.noise


class Risk:
    """Measures the risk against one set of training rows.

    Attributes:
        has_few_rows: whether most training rows are the same as those of several other people.
    """

    def __init__(self, schema: Schema, training: Real, held_out: Real) -> None:
        if schema.person is None:  # each table numbers its rows from 0
            held_out = held_out._replace(people=-1 - np.arange(len(held_out.people)))
        self._schema, self._training = schema, training
        strangers = held_out.at(~np.isin(held_out.people, training.people))
        self._strangers = strangers if len(np.unique(strangers.people)) >= _FEWEST_STRANGERS else None
        self._learned = [number for number, column in enumerate(schema.columns) if not column.is_made_anew]
        self._others = held_out
        if len(np.unique(held_out.people)) < _ENOUGH_STRANGERS:
            self._others = _joined(held_out, training)
        self.has_few_rows = self._singled_out(self._learned) < 0.5

    def _holders(self, columns: list[int]) -> tuple[pd.DataFrame, pd.Series]:
        """Each combination of values with each training person who has it, and how many those are."""
        hashes = hashes_of([self._training.rows[number] for number in columns])
        pairs = pd.DataFrame({"values": hashes, "person": self._training.people}).drop_duplicates()
        return pairs, pairs["values"].value_counts()

    def _singled_out(self, columns: list[int]) -> float:
        counts = self._holders(columns)[1]
        return float(counts[counts < FEWEST_HOLDERS].sum() / counts.sum())

    def _groups(self) -> list[list[int]]:
        """The whole row, what stays the same for each person, all categories, and small groups of detailed columns."""
        rows, people, columns = self._training.rows, self._training.people, self._schema.columns
        distinct = {number: len(pd.unique(rows[number])) for number in self._learned}
        widest = sorted(distinct, key=distinct.__getitem__, reverse=True)[:_WIDEST]
        groups = [self._learned, [number for number in self._learned if not columns[number].is_ordered]]
        if self._schema.person is not None:
            count = len(np.unique(people))
            groups.append([number for number in self._learned if len(self._holders([number])[0]) <= 1.05 * count])
        groups += [sorted(some) for size in (3, 2, 1) for some in itertools.combinations(widest, size)]
        return [group for group in groups if group and self._singled_out(group) >= _IDENTIFYING]

    def copies(self, synthetic: Rows) -> Copies | None:
        """The copies in the group of columns where they exceed chance most. None if no group identifies anyone."""
        found = [self._copies_in(group, synthetic) for group in self._groups()]
        found = [each for each in found if each.real <= _MOST_BY_CHANCE]
        alarming = [each for each in found if each.excess > 0]
        if alarming:
            return max(alarming, key=lambda each: (round(each.excess, 1), len(each.columns)))
        return max(found, key=lambda each: each.synthetic - each.real, default=None)

    def _copies_in(self, columns: list[int], synthetic: Rows) -> Copies:
        pairs, counts = self._holders(columns)
        drawn, real = (hashes_of([rows[number] for number in columns]) for rows in (synthetic, self._others.rows))
        is_own = pd.MultiIndex.from_arrays([real, self._others.people]).isin(pd.MultiIndex.from_frame(pairs))
        shared = counts.reindex(drawn, fill_value=0), counts.reindex(real, fill_value=0) - is_own
        share, by_chance = (float(each.between(1, FEWEST_HOLDERS - 1).mean()) for each in shared)
        people = len(np.unique(self._others.people))
        noise = math.sqrt(by_chance * (1 - by_chance) * (2 / people + 1 / len(drawn)))
        control = self._control(columns, synthetic, counts)
        return Copies(columns, share, by_chance, max(by_chance + 3 * noise, control), min(1.0, max(by_chance, control)))

    def _control(self, columns: list[int], synthetic: Rows, counts: pd.Series) -> float:
        """Real rows never meet in values such as consecutive dates, which any generator hits.

        So this is how often the synthetic rows match strangers, for as many as there are training people. Without
        strangers, it is how often they match training people once each column is shuffled.
        """
        if self._strangers is None:
            if len(columns) == 1:
                return 1.0 if self._schema.columns[columns[0]].is_ordered else 0.0
            rng = np.random.default_rng(0)
            shuffled = hashes_of([rng.permutation(synthetic[number]) for number in columns])
            return 1.2 * float(counts.reindex(shuffled, fill_value=0).between(1, FEWEST_HOLDERS - 1).mean())
        drawn, theirs = (hashes_of([rows[number] for number in columns]) for rows in (synthetic, self._strangers.rows))
        theirs = theirs[counts.reindex(theirs, fill_value=0).to_numpy() < FEWEST_HOLDERS]
        shares = pd.Series(drawn).value_counts(normalize=True).reindex(np.unique(theirs), fill_value=0)
        factor = len(np.unique(self._training.people)) / len(np.unique(self._strangers.people))
        return factor * float(shares.sum() + 3 * math.sqrt((shares**2).sum()))

    def membership(self, synthetic: Rows) -> Membership | None:
        """A person scores by how much nearer their rows lie to a synthetic row than to any other person's real row."""
        if self._strangers is None:
            return None
        members, strangers = _some_people(self._training), _some_people(self._strangers)
        both = _joined(members, strangers)
        embed, people = Embedding(self._schema.columns, both.rows), torch.from_numpy(both.people)
        points, drawn = embed(both.rows), embed(synthetic)
        to_drawn = nearest(points, drawn)
        to_real = torch.cat(
            [
                nearest(some, points, whose[:, None] == people)
                for some, whose in zip(points.split(500), people.split(500))
            ]
        )
        tiny = 1e-3 * float(to_real.mean()) + 1e-12
        scores = pd.Series(((to_real + tiny) / (to_drawn + tiny)).log().numpy()).groupby(both.people).mean()
        is_member = scores.index.isin(members.people)
        inside, outside = int(is_member.sum()), int((~is_member).sum())
        noise = math.sqrt((inside + outside + 1) / (12 * inside * outside))
        return Membership(float(roc_auc_score(is_member, scores.round(4))), noise)


def _joined(first: Real, second: Real) -> Real:
    return Real(list(map(np.concatenate, zip(first.rows, second.rows))), np.concatenate([first.people, second.people]))


def _some_people(real: Real) -> Real:
    """A subset of the people, with at most 20 rows of each."""
    real = real.at(pd.Series(real.people).groupby(real.people).cumcount().to_numpy() < 20)
    people = np.random.default_rng(0).permutation(np.unique(real.people))
    return real.at(np.isin(real.people, people[: math.ceil(len(people) * _MOST_CANDIDATES / len(real.people))]))


def nearest(points: Tensor, others: Tensor, is_excluded: Tensor | None = None, rank: int = 1) -> Tensor:
    """The squared distance to the nearest of the others. It is measured again directly, so that ties are ties."""
    found = []
    for start in range(0, len(points), 500):
        distances = torch.cdist(points[start : start + 500], others)
        if is_excluded is not None:
            distances[is_excluded[start : start + 500]] = math.inf
        found.append(distances.topk(rank, largest=False).indices[:, -1])
    return (points - others[torch.cat(found)]).square().sum(1)


def verdict(
    schema: Schema, copies: Copies | None, membership: Membership | None, signs: list[str], has_few_rows: bool
) -> dict[str, Any]:
    """The verdict on privacy, as plain values. `signs` are further signs of copying, in words."""
    names = [] if copies is None else [schema.names[number] for number in copies.columns]
    signs = list(signs)
    if membership is not None and membership.is_alarming:
        signs.insert(0, f"a membership test tells who was in the training rows, with an AUC of {membership.auc:.2f}")
    if copies is not None and copies.excess > 0:
        signs.insert(
            0,
            f"{copies.synthetic:.0%} hold one real person's values of {listed(names, 6)}, against {copies.real:.0%} of "
            "other people's real rows",
        )
    if signs:
        remedy = "Train on more people, or with fewer columns." if schema.is_protected else "Pass --protect true."
        text = f"Not safe to hand over. The synthetic rows copy the data: {'; '.join(signs)}. {remedy}"
    else:
        text = "No leak was found: "
        if not schema.is_protected:
            text = "Not protected: personal, rare and extreme values may be copied. Beyond that, "
        text += "the synthetic rows match real people no more often than chance does"
        if membership is None:
            text += ". Too few people were held out for a membership test, so this says little."
        else:
            auc = f"{membership.auc:.2f}, give or take {2 * membership.noise:.2f}"
            text += f", and a membership test gets an AUC of {auc}, where 0.5 is guessing."
            if membership.noise > _WEAK:
                text += " With so few people that test is weak, and any generator shows a little of who was among them."
        if has_few_rows:
            text += " Few different rows are possible, so most rows equal some real one by chance."
    text += " Each row counted as a person." if schema.person is None else f" People were counted by {schema.person}."
    return {"leaks": bool(signs), "verdict": text, "identifying_columns": names}
