"""The GAN's game on pictures or plain vectors."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...._files.data import in_units
from ...._files.reading import Column
from ...._files.samples import Samples, shuffled
from ...._files.transparency import premultiplied
from .._config import GanConfig, is_lean, penalty_weight
from .._game import Gan
from . import _models
from ._augmentation import augmented, flipped
from ._generator import Generator, with_classes
from ._spectrum import Spectrum

_MEASURED_ENTRIES = 2**22  # of the images from which the spectrum is taken
_FLAT_GROUND = 0.2  # the share of pure black, white or clear values from which images are drawings or cut-outs


class PictureGan(Gan):
    """The networks see standardised samples; `offset` and `spread` turn those back.

    A lean dcgan's networks also work on whitened images, and its `spectrum` maps between the two.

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
        latent = config.latent or min(64 if is_lean(config) else 32, math.prod(shape))
        counts = list(class_counts) if config.conditional else []
        for_generator = shape, latent + len(counts), config.hidden, bool(config.dense_layer)
        for_critic = shape, config.hidden, 1 + len(counts), bool(config.dense_layer), config.spectral_norm
        if is_lean(config):
            networks = _models.lean_generator(*for_generator), _models.lean_critic(*for_critic)
        else:
            model = config.model or "mlp"
            networks = _models.generator(model, *for_generator), _models.critic(model, *for_critic)
        super().__init__(config, *networks, penalty_weight(config, shape))
        self.spectrum = Spectrum(shape) if is_lean(config) else None
        self._has_flat_ground = False
        self.penalised_batches = 1 / 16 if is_lean(config) else 1.0
        self.sample_shape, self.latent, self._columns, self._class_counts = tuple(shape), latent, columns, counts
        size = () if len(shape) == 3 else tuple(shape)
        self.register_buffer("offset", torch.full(size, 0.5))
        self.register_buffer("spread", torch.full(size, 0.5))

    def standardiser(self, samples: Samples) -> Callable[[Tensor], Tensor]:
        """Images go to [-1, 1]; vectors get mean 0 and variance 1, which this remembers, as it does a spectrum."""
        if len(samples.shape) == 1:
            vectors = samples[:]
            spread = vectors.std(0)
            self.offset.copy_(vectors.mean(0))
            self.spread.copy_(spread.where(spread > 0, 1e-6))
        offset, spread = self.offset.cpu(), self.spread.cpu()

        def standardised(batch: Tensor) -> Tensor:
            return (premultiplied(batch) - offset).div_(spread)

        if self.spectrum is not None:
            rows = shuffled(len(samples))[: max(8, _MEASURED_ENTRIES // math.prod(samples.shape))]
            images = standardised(samples[rows])
            self.spectrum.measure(images, self.config.whiten or 0.0)
            self._has_flat_ground = float((images.abs() > 0.99).float().mean()) > _FLAT_GROUND
        return standardised

    def _parts(self, batch: Any) -> tuple[Tensor, Tensor | None]:
        real = flipped(batch[0]) if self.config.flip else batch[0]
        return real, batch[1] if self._class_counts else None

    def _seen(self, samples: Tensor) -> Tensor:
        samples = augmented(samples, self.config.augment) if self.config.augment else samples
        return samples if self.spectrum is None else self.spectrum.whitened(samples)

    def _fake(self, real: Tensor, labels: Tensor | None) -> Tensor:
        noise = torch.randn(len(real), self.latent, device=real.device, dtype=real.dtype)
        made = self.generator(with_classes(noise, labels, len(self._class_counts)))
        if self.spectrum is None:
            return self._seen(made)
        if self._has_flat_ground:  # which an unbounded generator would only approach, and the critic would see that
            return self._seen(self.spectrum(made).clamp(-1, 1))
        return self._seen(self.spectrum(made)) if self.config.augment else made

    @torch.no_grad()
    def trained(self, weights: Sequence[Tensor] | None = None, units: tuple[float, float] = (0, 1)) -> Generator:
        """A copy of the generator in eval mode, with its own weights or others. Images come out between the `units`."""
        network = self.generator_with(weights)
        if self.spectrum is not None:
            network = nn.Sequential(network, copy.deepcopy(self.spectrum), nn.Hardtanh())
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
