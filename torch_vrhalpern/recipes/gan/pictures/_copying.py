"""How near samples lie to the training samples, and whether they are copies of those."""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from ..._data.data import Data
from ..._data.pieces import piece_size
from ..._data.samples import shuffled
from ..._data.transparency import premultiplied
from ..._run import plots

_COMPARED = 500
_SIDE, _MOST_ENTRIES = 16, 2**25  # of a thumbnail; of all that are searched
_NEIGHBOURS = 8
_RATIOS = 1 / 3, 0.6  # below the first a sample is always a copy, and above the second never
_DUPLICATE = 0.1  # a real picture with a smaller ratio is in the data twice, but for its compression
_RARE, _TOLERATED = 0.02, 0.04  # shares of real pictures, and of samples beyond those


class Nearness:
    """Distances are root mean squares: over a thumbnail's pixels from 0 to 1, or over a vector's standardised entries.

    Thumbnails also match a copy that is blurred or grainy. Real samples are judged in the same way as generated ones:
    test samples, or else training samples that are each held out of their own search.

    Attributes:
        count: how many samples to give it.
    """

    def __init__(self, data: Data, mirrored: bool = False) -> None:
        """Pictures that training has `mirrored` may be copied either way."""
        self._data, self._mirrored, self._spread = data, mirrored, torch.ones(())
        self.count = min(_COMPARED, 8 * piece_size(data.train.shape))
        if not data.is_images:
            spread = data.train.moments()[1].sqrt().float()
            self._spread = spread.where(spread > 0, 1.0)
        width = self._rows_of(data.train[:1]).shape[1]
        self._rows = shuffled(len(data.train))[: _MOST_ENTRIES // width if data.is_images else None].sort().values
        self._searched, size = torch.empty(len(self._rows), width), piece_size(data.train.shape)
        for part, piece in zip(self._searched.split(size), data.train.pieces(self._rows)):
            part.copy_(self._rows_of(piece))
        self._share = len(self._rows) / data.size
        if data.is_images:  # each distinct one only once
            weights = torch.rand(width, generator=torch.Generator().manual_seed(0)).double()
            sums = torch.cat([(part * weights).sum(1) for part in self._searched.split(2048)])
            if 1 < len(first := np.unique(sums.numpy(), return_index=True)[1]) < len(sums):
                self._rows, self._searched = self._rows[first], self._searched[first]

    def _rows_of(self, samples: Tensor) -> Tensor:
        if self._data.is_images:
            samples = adaptive_avg_pool2d(premultiplied(samples), [min(_SIDE, side) for side in samples.shape[2:]])  # type: ignore[arg-type]
        return (samples / self._spread).flatten(1)

    def nearest(self, samples: Tensor, own_rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each sample's distances to its few nearest training samples, and their rows. `own_rows` do not count."""
        views = [self._rows_of(each).double() for each in [samples, samples.flip(-1)][: 1 + self._mirrored]]
        least, found = torch.empty(len(samples), 0).double(), torch.empty(len(samples), 0).long()
        for rows, searched in zip(self._rows.split(2048), self._searched.split(2048)):
            distances = torch.stack([torch.cdist(view, searched.double()) for view in views]).amin(0)
            if own_rows is not None:
                distances[own_rows[:, None] == rows] = math.inf
            least, found = torch.cat([least, distances], 1), torch.cat([found, rows.expand(len(samples), -1)], 1)
            least, places = least.topk(min(_NEIGHBOURS, len(self._rows) - 1, least.shape[1]), largest=False)
            found = found.gather(1, places)
        return least / math.sqrt(self._searched.shape[1]), found

    @functools.cached_property
    def _of_real(self) -> Tensor:
        if (test := self._data.test) is not None and len(test) >= min(100, len(self._rows)):
            return self.nearest(test[shuffled(len(test))[: self.count]])[0]
        rows = self._rows[shuffled(len(self._rows))[: self.count]]
        return self.nearest(self._data.train[rows], rows)[0]

    def scores(self, samples: Tensor) -> dict[str, float]:
        """The median distance of the samples to their nearest, and that of real ones."""
        return {"samples": float(self.nearest(samples)[0][:, 0].median()), "real": float(self._of_real[:, 0].median())}

    def copies(self, samples: Tensor) -> dict[str, float]:
        """The shares of samples and of real pictures that lie far nearer to one training picture than to the next.

        Blur brings a sample near to all alike, and so does not count. "allowed" is the most that is no copying.
        """
        real = _ratios(self._of_real)
        real = real[real > _DUPLICATE] if (real > _DUPLICATE).any() else torch.ones(1)
        limit = float(real.quantile(_RARE).clamp(*_RATIOS))
        found, usual = (float((each < limit).double().mean()) for each in (_ratios(self.nearest(samples)[0]), real))
        tolerated = max(0.01, _TOLERATED * self._share)  # a search in a part finds fewer
        return {"samples": found, "real": usual, "allowed": usual + tolerated}

    def picture(self, samples: Tensor) -> bytes:
        """The samples that come closest to copies, over their nearest training images."""
        distances, rows = self.nearest(samples)
        shown = _ratios(distances).argsort()[:10]
        captions = [f"{distance:.3f}" for distance in distances[shown, 0].tolist()]
        nearest = self._data.train[rows[shown, 0]], [""] * len(shown)
        return plots.captioned({"sample": (samples[shown], captions), "training": nearest})


def _ratios(distances: Tensor) -> Tensor:
    """The nearest distance over the mean of the next ones. Of several, so that a duplicate does not hide a copy."""
    if distances.shape[1] < 2:  # two pictures, of which anything near is a copy
        return distances[:, 0] / 0.25
    return distances[:, 0] / distances[:, 1:].mean(1).clamp(min=1e-9)
