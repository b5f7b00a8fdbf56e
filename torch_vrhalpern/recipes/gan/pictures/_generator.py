"""A trained generator that stands alone."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from ...._files.pieces import piece_size
from ...._files.reading import Column
from ...._files.transparency import straight
from .._game import check_labels


def with_classes(noise: Tensor, labels: Tensor | None, classes: int) -> Tensor:
    """The network's input. The class's entry is as long as half the noise, so that it is not drowned."""
    if labels is None:
        return noise
    is_class = labels[:, None] == torch.arange(classes, device=labels.device)
    return torch.cat([noise, is_class.to(noise.dtype) * math.sqrt(noise.shape[1]) / 2], 1)


class Generator(nn.Module):
    """From standard normal noise of shape (N, latent_size), and if it is conditional N class numbers, to samples."""

    offset: Tensor
    spread: Tensor
    shares: Tensor

    def __init__(
        self,
        network: nn.Module,
        latent_size: int,
        shape: Sequence[int],
        offset: Tensor,
        spread: Tensor,
        shares: Tensor,
        columns: Sequence[Column] = (),
    ) -> None:
        super().__init__()
        self.network, self.latent_size, self.sample_shape = network, latent_size, tuple(shape)
        self.conditional, self._columns = len(shares) > 0, list(columns)
        for name, value in ("offset", offset), ("spread", spread), ("shares", shares):
            self.register_buffer(name, value.clone())

    def forward(self, noise: Tensor, labels: Tensor | None = None) -> Tensor:
        check_labels(self.conditional, labels)
        samples = self.network(with_classes(noise, labels, len(self.shares)))
        if len(self.sample_shape) == 3 and self.sample_shape[0] == 4:  # which are learned premultiplied
            samples = 2 * straight(samples / 2 + 0.5) - 1
        samples = samples * self.spread + self.offset
        if not any(column.categories for column in self._columns):
            return samples
        parts = samples.split([len(column.categories or [0]) for column in self._columns], 1)
        return torch.cat(
            [_one_hot(part) if column.categories else part for part, column in zip(parts, self._columns)], 1
        )

    def inputs(self, count: int, seed: int, label: int | None = None) -> list[Tensor]:
        """Noise, and if it is conditional the class `label`, or else classes in the data's shares."""
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(count, self.latent_size, generator=generator).to(self.offset)
        if not self.conditional:
            return [noise]
        labels = torch.multinomial(self.shares.cpu(), count, replacement=True, generator=generator)
        return [noise, (labels if label is None else torch.full_like(labels, label)).to(noise.device)]

    @torch.no_grad()
    def pieces(self, inputs: Sequence[Tensor]) -> Iterator[Tensor]:
        """The samples on the CPU, in pieces of bounded size."""
        for piece in zip(*(each.split(piece_size(self.sample_shape)) for each in inputs)):
            yield self(*piece).cpu()


def _one_hot(scores: Tensor) -> Tensor:
    return (scores.argmax(1, keepdim=True) == torch.arange(scores.shape[1], device=scores.device)).to(scores.dtype)
