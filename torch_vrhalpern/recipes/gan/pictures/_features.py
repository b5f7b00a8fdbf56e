"""The small classifier in whose hidden layer samples are compared with the data."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..._data.data import Data
from ..._data.samples import Samples, shuffled
from ..._data.transparency import premultiplied
from ..._run.layers import mlp

_FEATURES = 64
_BATCH_SIZE = 64
_MOST_STEPS = 1000
_MOST_EPOCHS = 40
_CLUSTERS, _MOST_CLUSTERED = 10, 5000


def _convolutional(shape: Sequence[int], classes: int) -> nn.Sequential:
    """Convolutions respond to speckle and blur, which a dense layer averages away."""
    channels, height, width = shape
    strides = math.ceil(height / 32), math.ceil(width / 32)  # so that large images cost little more than small ones
    first = nn.Conv2d(channels, 16, (strides[0] + 2, strides[1] + 2), strides, padding=1)
    cells = math.ceil(height // strides[0] / 4) * math.ceil(width // strides[1] / 4)
    return nn.Sequential(
        *(first, nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)),
        *(nn.Flatten(), nn.Linear(32 * cells, _FEATURES), nn.ReLU(), nn.Linear(_FEATURES, classes)),
    )


def _clusters(images: Samples) -> Tensor:
    """Stand-ins for labels: k-means on thumbnails."""
    thumbnails = torch.cat([nn.functional.adaptive_avg_pool2d(piece, 8).flatten(1) for piece in images.pieces()])
    centres = thumbnails[shuffled(len(images))[:_CLUSTERS]]
    for _ in range(20):
        nearest = torch.cdist(thumbnails, centres).argmin(1)
        for cluster in nearest.unique():
            centres[cluster] = thumbnails[nearest == cluster].mean(0)
    return nearest


class FeatureNetwork:
    """A CNN for images and an MLP for vectors, trained here from a fixed seed. Images need no labels."""

    def __init__(self, data: Data, effort: float = 1.0) -> None:
        """`effort` is the share of the usual steps that it may take."""
        inputs, labels = data.train, data.labels if data.classes > 1 else None
        self._mean = 0.5 if data.is_images else inputs[:].mean(0)
        self._spread = 0.5 if data.is_images else inputs[:].var(0).mean().sqrt().clamp(min=1e-12)
        if labels is None:
            inputs = inputs.part(shuffled(len(inputs))[:_MOST_CLUSTERED].sort().values)
            labels = _clusters(inputs)
        classes = max(data.classes, int(labels.max()) + 1)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            if data.is_images:
                self._network = _convolutional(inputs.shape, classes)
            else:
                self._network = mlp(math.prod(inputs.shape), 128, _FEATURES, classes, slope=0.0)
            steps = min(math.ceil(effort * _MOST_STEPS), _MOST_EPOCHS * math.ceil(len(inputs) / _BATCH_SIZE))
            self._train(inputs, labels, steps)
        self.name = f"a small {'CNN' if data.is_images else 'MLP'}, trained on this data for {steps:,} steps"

    def _prepared(self, samples: Tensor) -> Tensor:
        samples = (samples - self._mean) / self._spread
        # On a CPU, pooling is several times faster in this layout.
        return samples.to(memory_format=torch.channels_last) if samples.dim() == 4 else samples

    @torch.enable_grad()
    def _train(self, inputs: Samples, labels: Tensor, steps: int) -> None:
        optimizer = torch.optim.Adam(self._network.parameters(), 2e-3)
        for _ in range(steps):
            rows = torch.randint(len(inputs), (min(_BATCH_SIZE, len(inputs)),))
            optimizer.zero_grad()
            nn.functional.cross_entropy(
                self._network(self._prepared(premultiplied(inputs[rows]))), labels[rows]
            ).backward()
            optimizer.step()

    @torch.no_grad()
    def __call__(self, samples: Tensor) -> Tensor:
        return self._network[:-1](self._prepared(samples))

    @torch.no_grad()
    def probabilities(self, features: Tensor) -> Tensor:
        return self._network[-1](features).softmax(1)
