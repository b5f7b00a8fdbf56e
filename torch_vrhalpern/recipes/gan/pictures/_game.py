"""The GAN's game on pictures or plain vectors."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ...._files.data import in_units
from ...._files.reading import Column
from ...._files.samples import Samples
from .._config import GanConfig, penalty_weight
from .._game import Gan
from . import _models
from ._augmentation import augmented
from ._generator import Generator, with_classes


class PictureGan(Gan):
    """The networks see standardised samples; `offset` and `spread` turn those back.

    Batches are [samples], or for a conditional GAN [samples, labels].

    Args:
        class_counts: in the data; only a conditional GAN uses them.
        columns: of a table that is learned as plain vectors, as configs before format 3 have it.
    """

    offset: Tensor
    spread: Tensor

    def __init__(
        self, config: GanConfig, shape: Sequence[int], class_counts: Sequence[int] = (), columns: Sequence[Column] = ()
    ) -> None:
        latent, counts = config.latent or min(32, math.prod(shape)), list(class_counts) if config.conditional else []
        dense = bool(config.dense_layer)
        generator = _models.generator(config.model, shape, latent + len(counts), config.hidden, dense)
        critic = _models.critic(config.model, shape, config.hidden, 1 + len(counts), dense, config.spectral_norm)
        super().__init__(config, generator, critic, penalty_weight(config, shape))
        self.sample_shape, self.latent, self._columns, self._class_counts = tuple(shape), latent, columns, counts
        size = () if len(shape) == 3 else tuple(shape)
        self.register_buffer("offset", torch.full(size, 0.5))
        self.register_buffer("spread", torch.full(size, 0.5))

    def standardiser(self, samples: Samples) -> Callable[[Tensor], Tensor]:
        """Images go to [-1, 1]; vectors get mean 0 and variance 1, which this remembers."""
        if len(samples.shape) == 1:
            vectors = samples[:]
            spread = vectors.std(0)
            self.offset.copy_(vectors.mean(0))
            self.spread.copy_(spread.where(spread > 0, 1e-6))
        offset, spread = self.offset.cpu(), self.spread.cpu()
        return lambda batch: (batch - offset).div_(spread)

    def _parts(self, batch: Any) -> tuple[Tensor, Tensor | None]:
        return batch[0], batch[1] if self._class_counts else None

    def _seen(self, samples: Tensor) -> Tensor:
        return augmented(samples, self.config.augment) if self.config.augment else samples

    def _fake(self, real: Tensor, labels: Tensor | None) -> Tensor:
        noise = torch.randn(len(real), self.latent, device=real.device, dtype=real.dtype)
        return self._seen(self.generator(with_classes(noise, labels, len(self._class_counts))))

    @torch.no_grad()
    def trained(self, weights: Sequence[Tensor] | None = None, units: tuple[float, float] = (0, 1)) -> Generator:
        """A copy of the generator in eval mode, with its own weights or others. Images come out between the `units`."""
        network = self.generator_with(weights)
        offset, spread = in_units(self.offset, units), self.spread * (units[1] - units[0])
        shares = self.offset.new_tensor(self._class_counts)
        result = Generator(network, self.latent, self.sample_shape, offset, spread, shares, self._columns)
        # BatchNorm's statistics were gathered at other weights than averaged ones, and need only noise to renew.
        noise, *labels = result.inputs(8 * 256, seed=0)
        codes = with_classes(noise, labels[0] if labels else None, len(shares))
        torch.optim.swa_utils.update_bn(codes.split(256 if math.prod(self.sample_shape) < 2**14 else 16), network)
        return result.eval()

    def sample(self, count: int, seed: int = 0, weights: Sequence[Tensor] | None = None) -> Tensor:
        """Images from 0 to 1 or vectors in their units, on the CPU."""
        return torch.cat(list(self.sample_pieces(count, seed, weights)))

    def sample_pieces(self, count: int, seed: int = 0, weights: Sequence[Tensor] | None = None) -> Iterator[Tensor]:
        """The same samples, in pieces of bounded size."""
        generator = self.trained(weights)
        return generator.pieces(generator.inputs(count, seed))
