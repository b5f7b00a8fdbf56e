"""How close generated samples are to the data."""

import functools
import math
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor, nn

from ..._data.data import RING_SIGMA, Data, ring_centres
from ..._data.samples import Samples, shuffled
from ..._data.transparency import premultiplied
from ._distances import frechet_distance, share_near, sliced_distance
from ._features import FeatureNetwork
from ._pretrained import Features

SAMPLES = 10_000
_MOST_ENTRIES, _FEWEST_SAMPLES = 2**27, 500  # so that large images are scored in minutes
_ENTRIES_A_MINUTE, _FULL_NETWORK_FROM = 2**21, 10  # the second is in minutes
FEWEST_IN_PRETRAINED, _MOST_IN_PRETRAINED, _PRETRAINED_A_MINUTE = 250, 1000, 50  # samples, which cost far more there
_REFERENCE = 20_000  # real samples that the others are compared with
_NEIGHBOURHOOD = 2000  # samples on each side of precision and recall
_DIRECTIONS = 128
_HALVINGS = 5

Description = dict[str, Tensor]
"""What the scores need of a set of samples, with one short row for each sample."""


def ring_scores(points: Tensor) -> dict[str, float]:
    """A mode counts if a tenth of its fair share of the points lies within three sigma of it."""
    distance, nearest = torch.cdist(points, ring_centres()).min(1)
    close = distance <= 3 * RING_SIGMA
    modes = int((nearest[close].bincount(minlength=8) >= len(points) / 80).sum())
    return {"modes": modes, "within_3_sigma": float(close.float().mean())}


def _random_pieces(samples: Samples, most: int) -> Iterator[Tensor]:
    return samples.pieces(shuffled(len(samples))[:most])


def _rows(description: Description, rows: Tensor) -> Description:
    return {name: values[rows] for name, values in description.items()}


def _size(description: Description) -> int:
    return len(description["projections"])


class Scorer:
    """Scores samples against one data set. It holds a piece of them at a time, and a few hundred numbers for each.

    Attributes:
        count: how many samples a generator is scored on.
        knows_classes: whether the scores include how many classes are covered.
    """

    def __init__(self, data: Data, minutes: float = math.inf, pretrained: Features | None = None) -> None:
        """The scores of a run of few `minutes` get a bounded share of them.

        Without a `pretrained` network, it trains a small one.
        """
        self._data = data
        entries = min(_MOST_ENTRIES, minutes * _ENTRIES_A_MINUTE)
        self.count = max(_FEWEST_SAMPLES, min(SAMPLES, int(entries // math.prod(data.train.shape))))
        if pretrained is not None:
            self.count = round(max(FEWEST_IN_PRETRAINED, min(_MOST_IN_PRETRAINED, minutes * _PRETRAINED_A_MINUTE)))
        has_test_split = data.test is not None and len(data.test) > 1
        self._test = data.test if has_test_split else None
        self.knows_classes = data.classes > 1 and not data.is_ring
        self._network: Features | FeatureNetwork | None = pretrained
        if pretrained is None and (data.is_images or self.knows_classes):
            self._network = FeatureNetwork(data, min(1, minutes / _FULL_NETWORK_FROM))
        directions = torch.randn(_DIRECTIONS, math.prod(data.train.shape), generator=torch.Generator().manual_seed(0))
        self._directions = nn.functional.normalize(directions)
        self._reference = self._describe(_random_pieces(data.train, 2 * self.count))
        # Precision and recall depend on the sizes of the sets, so the samples get the size that the floor can have.
        held_out = len(data.train) // 2 if self._test is None else len(self._test)
        self._neighbourhood = min(_NEIGHBOURHOOD, held_out, len(data.train))

    def __call__(self, pieces: Iterable[Tensor]) -> dict[str, float]:
        """The scores of at most 20,000 samples, which come in random order and in pieces."""
        samples = self._describe(pieces)
        scores = self._compare(self._reference, samples)
        if self.knows_classes:
            scores |= self._class_scores(self._classifier(samples["features"]))
        return scores

    def features(self) -> dict[str, str]:
        """For each score, the features in which it is measured."""
        return {} if self._network is None else {"frechet_distance, precision and recall": self._network.name}

    def floor(self) -> dict[str, float]:
        """The scores of real samples that are held out of the comparison: what a perfect generator would get.

        They are the test split, or else one half of the data against the other, as a mean over a few halvings.
        """
        test, size = self._test, _size(self._reference)
        if test is not None:
            return self._compare_real(self._reference, self._describe(_random_pieces(test, self.count)))
        if size < 4:  # a half would have no variance
            return {}
        results = []
        for seed in range(_HALVINGS):
            first, second = shuffled(size, seed).chunk(2)
            results.append(self._compare_real(_rows(self._reference, first), _rows(self._reference, second)))
        return {name: statistics.mean(result[name] for result in results) for name in results[0]}

    def _describe(self, pieces: Iterable[Tensor]) -> Description:
        # The rows go into tables made once: small tensors kept between large ones would stop the heap from shrinking.
        tables: Description = {}
        size = 0
        for piece in map(premultiplied, pieces):
            part = {"projections": piece.flatten(1) @ self._directions.T}
            if self._network is not None:
                part["features"] = (
                    self._network([piece]) if isinstance(self._network, Features) else self._network(piece)
                )
            if self._data.is_ring:
                part["points"] = piece
            for name, rows in part.items():
                if name not in tables:
                    tables[name] = rows.new_empty(_REFERENCE, rows.shape[1])
                tables[name][size : size + len(piece)] = rows
            size += len(piece)
        return {name: table[:size] for name, table in tables.items()}

    def _compare(self, real: Description, other: Description) -> dict[str, float]:
        scores = {}
        if self._network is not None:
            few_real, few_other = real["features"][: self._neighbourhood], other["features"][: self._neighbourhood]
            scores["frechet_distance"] = frechet_distance(real["features"], other["features"])
            scores["precision"] = share_near(few_other, few_real)
            scores["recall"] = share_near(few_real, few_other)
        scores["sliced_wasserstein"] = sliced_distance(real["projections"], other["projections"])
        if self._data.is_ring:
            scores |= ring_scores(other["points"])
        return scores

    def _compare_real(self, real: Description, other: Description) -> dict[str, float]:
        """Between m and n samples of one distribution a squared distance is noise, in proportion to 1 / m + 1 / n.

        This rescales it to the numbers of samples on which a generator is scored.
        """
        scores = self._compare(real, other)
        ratio = (1 / _size(self._reference) + 1 / self.count) / (1 / _size(real) + 1 / _size(other))
        scores["sliced_wasserstein"] *= ratio**0.5
        if "frechet_distance" in scores:
            scores["frechet_distance"] *= ratio
        return scores

    @functools.cached_property
    def _classifier(self) -> Callable[[Tensor], Tensor]:
        """From features to each class's probability. Pretrained ones get a linear probe."""
        if isinstance(self._network, FeatureNetwork):
            return self._network.probabilities
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        assert self._data.labels is not None
        features = self._reference["features"]
        labels = self._data.labels[shuffled(len(self._data.train))[: len(features)]]
        if not 1 < len(known := labels.unique()) < len(labels):
            return lambda each: each.new_zeros(len(each), self._data.classes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a class with one sample
            probe = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=0.5).fit(features.numpy(), labels.numpy())
        return lambda each: each.new_zeros(len(each), self._data.classes).index_copy(
            1, known, torch.from_numpy(probe.predict_proba(each.numpy())).float()
        )

    def _class_scores(self, probabilities: Tensor) -> dict[str, float]:
        """A class is covered if confident samples of it make up a quarter of its share of the data."""
        labels, classes = self._data.labels, self._data.classes
        assert labels is not None
        confidence, guess = probabilities.max(1)
        shares = guess[confidence >= 0.5].bincount(minlength=classes) / len(probabilities)
        real_shares = labels.bincount(minlength=classes) / len(labels)
        covered = (shares >= real_shares / 4) & (real_shares > 0)
        return {"classes_covered": int(covered.sum()), "confidence": float(confidence.mean())}
