"""A trained generator that stands alone."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from ...._runtime.replay import seeded
from ..._data.pieces import piece_size
from ..._data.reading import Column
from ..._data.transparency import straight
from .._game import check_labels
from ._user_networks import UserGenerator


def generated(network: nn.Module, noise: Tensor, labels: Tensor | None, classes: int) -> Tensor:
    """Run the generator.

    The class is one more input, scaled to half the noise's norm so that the noise does not swamp it.
    """
    if labels is None:
        return network(noise)
    if isinstance(network, UserGenerator):
        return network(noise, labels)
    is_class = labels[:, None] == torch.arange(classes, device=labels.device)
    return network(torch.cat([noise, is_class.to(noise.dtype) * math.sqrt(noise.shape[1]) / 2], 1))


class Generator(nn.Module):
    """From standard normal noise of shape (N, *noise_shape), and if it is conditional N class numbers, to samples."""

    offset: Tensor
    spread: Tensor
    shares: Tensor

    def __init__(
        self,
        network: nn.Module,
        noise_shape: Sequence[int],
        shape: Sequence[int],
        offset: Tensor,
        spread: Tensor,
        shares: Tensor,
        columns: Sequence[Column] = (),
        has_opacity: bool = False,
    ) -> None:
        super().__init__()
        self.network, self.noise_shape, self.sample_shape = network, tuple(noise_shape), tuple(shape)
        self.latent_size, self._has_opacity = math.prod(noise_shape), has_opacity
        self.conditional, self._columns = len(shares) > 0, list(columns)
        for name, value in ("offset", offset), ("spread", spread), ("shares", shares):
            self.register_buffer(name, value.clone())

    def forward(self, noise: Tensor, labels: Tensor | None = None) -> Tensor:
        check_labels(self.conditional, labels)
        samples = generated(self.network, noise, labels, len(self.shares))
        if self._has_opacity:  # with which images are learned premultiplied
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
        noise = torch.randn(count, *self.noise_shape, generator=generator).to(self.offset)
        if not self.conditional:
            return [noise]
        labels = torch.multinomial(self.shares.cpu(), count, replacement=True, generator=generator)
        return [noise, (labels if label is None else torch.full_like(labels, label)).to(noise.device)]

    @torch.no_grad()
    def pieces(self, inputs: Sequence[Tensor]) -> Iterator[Tensor]:
        """The samples on the CPU, in pieces of bounded size."""
        for number, piece in enumerate(zip(*(each.split(piece_size(self.sample_shape)) for each in inputs))):
            with seeded(number, piece):  # for a network that draws noise of its own
                samples = self(*piece).cpu()
            yield samples


def _one_hot(scores: Tensor) -> Tensor:
    return (scores.argmax(1, keepdim=True) == torch.arange(scores.shape[1], device=scores.device)).to(scores.dtype)
