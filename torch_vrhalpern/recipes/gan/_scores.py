"""How close generated samples are to the data."""

import numpy as np
import torch
from torch import Tensor, nn

from .._data import RING_SIGMA, Data, ring_centres
from .._layers import mlp

SAMPLES = 10_000


def frechet_distance(first: Tensor, second: Tensor) -> float:
    """The squared 2-Wasserstein distance between Gaussians fitted to two sets of rows."""
    first, second = first.double(), second.double()
    covariance, other = first.T.cov(), second.T.cov()
    values, vectors = torch.linalg.eigh(covariance)
    root = vectors * values.clamp(min=0).sqrt() @ vectors.T
    cross = torch.linalg.eigvalsh(root @ other @ root).clamp(min=0).sqrt().sum()
    return float((first.mean(0) - second.mean(0)).square().sum() + covariance.trace() + other.trace() - 2 * cross)


def _sliced_quantiles(samples: Tensor) -> Tensor:
    """Quantiles along fixed random directions. Between two sets, their RMS difference is the sliced 2-Wasserstein."""
    axes = torch.randn(128, samples[0].numel(), generator=torch.Generator().manual_seed(0))
    projected = np.sort((nn.functional.normalize(axes) @ samples.flatten(1).T).numpy())
    return torch.from_numpy(projected)[:, ((torch.arange(1000) + 0.5) / 1000 * len(samples)).long()]


def ring_scores(points: Tensor) -> dict[str, float]:
    """A mode counts if a tenth of its fair share of the points lies within three sigma of it."""
    distance, nearest = torch.cdist(points, ring_centres()).min(1)
    close = distance <= 3 * RING_SIGMA
    modes = int((nearest[close].bincount(minlength=8) >= len(points) / 80).sum())
    return {"modes": modes, "within_3_sigma": float(close.float().mean())}


class Scorer:
    """Scores samples against one data set. With labels it first trains a small classifier, from a fixed seed."""

    def __init__(self, data: Data) -> None:
        self._data, self.classifier = data, None
        generator = torch.Generator().manual_seed(0)
        self._real = data.inputs[torch.randperm(len(data.inputs), generator=generator)[: 2 * SAMPLES]]
        self._mean, self._spread = self._real.mean(0), self._real.std(0).square().mean().sqrt().clamp(min=1e-12)
        self._quantiles = _sliced_quantiles(self._real)
        if data.labels is not None and data.classes > 1 and not data.is_ring:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(0)
                self.classifier = self._train(data.inputs, data.labels)
            self._features = self._describe(self._real)[0]
            self._shares = data.labels.bincount(minlength=data.classes) / len(data.labels)

    @torch.enable_grad()
    def _train(self, inputs: Tensor, labels: Tensor) -> nn.Sequential:
        network = mlp(inputs[0].numel(), 128, 64, self._data.classes, slope=0.0)
        optimizer = torch.optim.Adam(network.parameters(), 1e-3)
        for _ in range(1000):
            rows = torch.randint(len(inputs), (128,))
            optimizer.zero_grad()
            nn.functional.cross_entropy(network((inputs[rows] - self._mean) / self._spread), labels[rows]).backward()
            optimizer.step()
        return network

    @torch.no_grad()
    def _describe(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        assert self.classifier is not None
        features = self.classifier[:-1]((samples - self._mean) / self._spread)
        return features, self.classifier[-1](features).softmax(1)

    def __call__(self, samples: Tensor) -> dict[str, float]:
        scores = {"sliced_wasserstein": float((_sliced_quantiles(samples) - self._quantiles).square().mean().sqrt())}
        if self._data.is_ring:
            scores |= ring_scores(samples)
        if self.classifier is not None:
            features, probabilities = self._describe(samples)
            confidence, guess = probabilities.max(1)
            # A class is covered if confident samples of it make up a quarter of its share of the data.
            shares = guess[confidence >= 0.5].bincount(minlength=len(self._shares)) / len(samples)
            scores |= {
                "frechet_distance": frechet_distance(self._features, features),
                "classes_covered": int(((shares >= self._shares / 4) & (self._shares > 0)).sum()),
                "confidence": float(confidence.mean()),
            }
        return scores
