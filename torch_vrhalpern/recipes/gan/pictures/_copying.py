"""How near samples lie to the training samples. A generator that copies them is nearer than new real data is."""

import math

import torch
from torch import Tensor

from ..._data.data import Data
from ..._data.pieces import piece_size
from ..._data.samples import shuffled
from ..._data.transparency import premultiplied
from ..._run import plots
from ._generator import Generator

_COMPARED = 500


def nearness_of(generator: Generator, data: Data) -> dict[str, dict[str, float]]:
    """The entry of the scores. A search in a part of the data would miss most copies, so then there is none."""
    if data.size > len(data.train):
        return {}
    nearness = Nearness(data)
    samples = torch.cat(list(generator.pieces(generator.inputs(nearness.count, seed=0))))
    return {"nearest_training_sample": nearness.scores(samples)}


class Nearness:
    """Distances are root mean squares: over pixels from 0 to 1, or over a vector's standardised entries.

    Attributes:
        count: how many samples to give it.
    """

    def __init__(self, data: Data) -> None:
        self._data, self._spread = data, torch.ones(())
        self.count = min(_COMPARED, 8 * piece_size(data.train.shape))
        if not data.is_images:
            spread = data.train.moments()[1].sqrt().float()
            self._spread = spread.where(spread > 0, 1.0)

    def nearest(self, samples: Tensor, own_rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each sample's distance to its nearest training sample, and that one's row. `own_rows` do not count."""
        train, flat = self._data.train, (premultiplied(samples) / self._spread).flatten(1).double()
        least, found = torch.full((len(flat),), math.inf).double(), torch.zeros(len(flat), dtype=torch.long)
        for rows in torch.arange(len(train)).split(piece_size(train.shape)):
            distances = torch.cdist(flat, (premultiplied(train[rows]) / self._spread).flatten(1).double())
            if own_rows is not None:
                distances[own_rows[:, None] == rows] = math.inf
            values, places = distances.min(1)
            least, found = least.minimum(values), rows[places].where(values < least, found)
        return least / math.sqrt(flat.shape[1]), found

    def scores(self, samples: Tensor) -> dict[str, float]:
        """The median distance of the samples, and that of real ones: test samples, or else each from the others."""
        real = self._data.test or self._data.train
        rows = shuffled(len(real))[: self.count]
        of_real, _ = self.nearest(real[rows], rows if self._data.test is None else None)
        return {"samples": float(self.nearest(samples)[0].median()), "real": float(of_real.median())}

    def picture(self, samples: Tensor) -> bytes:
        """The samples that come closest to copies, over their nearest training images."""
        distances, rows = self.nearest(samples)
        shown = distances.argsort()[:10]
        captions = [f"{distance:.3f}" for distance in distances[shown].tolist()]
        nearest = self._data.train[rows[shown]], [""] * len(shown)
        return plots.captioned({"sample": (samples[shown], captions), "training": nearest})
