"""The GAN's game on pictures, signals or plain vectors."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._data.pictures.kinds import has_flat_background
from ..._data.reading import Column
from ..._data.samples import Samples, shuffled
from ..._data.transparency import premultiplied
from ..._data.units import PLAIN, Units, in_units, levels
from ..._run.networks import copy_with, has_batch_norm, renew_statistics
from ..._run.precision import run_in
from .._config import GanPlan
from .._game import Gan
from . import _models
from ._augmentation import augmented, flipped
from ._generator import Generator, generated
from ._spectrum import Spectrum
from ._user_networks import UserCritic, UserGenerator, UserNetworks

_MEASURED_ENTRIES = 2**22  # of the images from which the spectrum is taken


class PictureGan(Gan):
    """The networks see standardised samples; `offset` and `spread` turn those back.

    The dcgan's networks also work on whitened images, and its `spectrum` maps between the two.

    Batches are [samples], or for a conditional GAN [samples, labels].

    Args:
        class_counts: in the data; only a conditional GAN uses them.
        columns: of a table that is learned as plain vectors.
        own: the user's networks, if any.
    """

    offset: Tensor
    spread: Tensor
    renewing = 2048  # samples, from which BatchNorm's statistics are taken for other weights than the last

    def __init__(
        self,
        plan: GanPlan,
        shape: Sequence[int],
        class_counts: Sequence[int] = (),
        columns: Sequence[Column] = (),
        own: UserNetworks | None = None,
    ) -> None:
        counts = list(class_counts) if plan.conditional else []
        generator, critic = self._networks(plan, shape, len(counts), own)
        super().__init__(plan, generator, critic)
        self._own = own
        self.has_separate_batches = has_batch_norm(critic)
        self.spectrum = Spectrum(shape) if plan.is_whitened else None
        self._has_flat_ground = False
        self.noise_shape = (
            own.noise
            if own is not None and own.noise is not None
            else (plan.networks["generator"]["arguments"]["latent"],)
        )
        self.sample_shape, self._columns, self._class_counts = tuple(shape), columns, counts
        size = () if len(shape) == 3 else tuple(shape)
        self.register_buffer("offset", torch.full(size, 0.5))
        self.register_buffer("spread", torch.full(size, 0.5))

    def _networks(
        self, plan: GanPlan, shape: Sequence[int], classes: int, own: UserNetworks | None
    ) -> tuple[nn.Module, nn.Module]:
        like = torch.empty((shape[0], 1, 1) if len(shape) == 3 else tuple(shape))
        generator: nn.Module
        if own is not None and own.generator is not None:
            generator = UserGenerator(own.generator, like)
        else:
            generator = _models.generator(plan.networks["generator"], shape, classes)
            if plan.networks["generator"]["name"] == "dcgan" and not plan.is_whitened:
                generator.append(nn.Tanh())
        if own is not None and own.critic is not None:
            return generator, UserCritic(own.critic, like, own.gives_probabilities)
        return generator, _models.critic(plan.networks["critic"], shape, classes)

    def standardiser(self, samples: Samples) -> Callable[[Tensor], Tensor]:
        """Images go to [-1, 1], and other samples to mean 0 and variance 1. It remembers that, and any spectrum."""
        if len(samples.shape) != 3:
            vectors = samples[:]
            spread = vectors.std(0)
            self.offset.copy_(vectors.mean(0))
            self.spread.copy_(spread.where(spread > 0, 1e-6 if self._own is None else 1.0))
        if self._own is not None:
            self._adapt(self._own, samples)
        standardised = functools.partial(_standardised, self.offset.cpu(), self.spread.cpu(), self.plan.has_opacity)
        if self.spectrum is not None:
            rows = shuffled(len(samples))[: max(8, _MEASURED_ENTRIES // math.prod(samples.shape))]
            images = standardised(samples[rows])
            self.spectrum.measure(images, self.plan.whiten or 0.0)
            self._has_flat_ground = has_flat_background(images)
        return standardised

    def _adapt(self, own: UserNetworks, samples: Samples) -> None:
        if len(self.sample_shape) != 3 and own.generator is not None and own.critic is not None and own.reach is None:
            self.offset.zero_()  # no network of the recipe's needs other units
            self.spread.fill_(1)
        black, white = levels(own.units)
        offset, spread = in_units(self.offset, own.units), self.spread * (white - black)
        if own.reach is not None:  # in whole deviations, since the extremes themselves may be a person's values
            deviations = ((samples[:] - self.offset) / self.spread).abs().amax(0).floor() + 1
            offset, spread = torch.tensor(sum(own.reach) / 2), (own.reach[1] - own.reach[0]) / 2 / deviations
        for network in self.generator, self.critic:
            if isinstance(network, UserGenerator | UserCritic):
                network.offset.copy_(offset)
                network.spread.copy_(spread)

    def _parts(self, batch: Any) -> tuple[Tensor, Tensor | None]:
        real = flipped(batch[0]) if self.plan.flip else batch[0]
        return real, batch[1] if self._class_counts else None

    def _seen(self, samples: Tensor) -> Tensor:
        samples = augmented(samples, self.plan.augment) if self.plan.augment else samples
        return samples if self.spectrum is None else self.spectrum.whitened(samples)

    def _fake(self, real: Tensor, labels: Tensor | None) -> Tensor:
        noise = torch.randn(len(real), *self.noise_shape, device=real.device, dtype=real.dtype)
        generate = functools.partial(generated, self.generator, classes=len(self._class_counts))
        made = run_in(self.precision, generate, noise, labels)
        if self.spectrum is None:
            return self._seen(made)
        if self._has_flat_ground:  # which an unbounded generator would only approach, and the critic would see that
            return self._seen(self.spectrum(made).clamp(-1, 1))
        return self._seen(self.spectrum(made)) if self.plan.augment else made

    def _score(self, samples: Tensor, labels: Tensor | None) -> Tensor:
        if isinstance(self.critic, UserCritic):
            return run_in(self.precision, self.critic, samples, *([] if labels is None else [labels]))
        return super()._score(samples, labels)

    def _whole(self, generator: nn.Module) -> nn.Module:
        """All from standard normal noise to standardised samples."""
        if self.spectrum is None:
            return generator
        return nn.Sequential(generator, copy.deepcopy(self.spectrum), nn.Hardtanh())

    def trained(
        self, weights: Sequence[Tensor] | None = None, units: Units = PLAIN, roughly: bool = False
    ) -> Generator:
        """A copy of the generator in eval mode, with its own weights or others. Images come out between the `units`."""
        network = self._whole(copy_with(self.generator, weights))
        black, white = (level.to(self.offset.device) for level in levels(units))
        scale = in_units(self.offset, units), self.spread * (white - black)
        shares = self.offset.new_tensor(self._class_counts)
        shapes = self.noise_shape, self.sample_shape
        result = Generator(network, *shapes, *scale, shares, self._columns, self.plan.has_opacity)
        if next(self.generator.buffers(), None) is not None:  # which were gathered at other weights than averaged ones
            size = 256 if math.prod(self.sample_shape) < 2**13 else 16
            pieces = zip(
                *(each.split(size) for each in result.inputs(max(64, size) if roughly else self.renewing, seed=0))
            )
            renew_statistics(network, lambda: [len(result(*piece)) for piece in pieces])
        return result.eval()

    def sample(self, count: int, seed: int = 0, weights: Sequence[Tensor] | None = None) -> Tensor:
        """Images from 0 to 1 or vectors in their units, on the CPU."""
        return torch.cat(list(self.sample_pieces(count, seed, weights)))

    def sample_pieces(self, count: int, seed: int = 0, weights: Sequence[Tensor] | None = None) -> Iterator[Tensor]:
        """The same samples, in pieces of bounded size."""
        generator = self.trained(weights)
        return generator.pieces(generator.inputs(count, seed))


def _standardised(offset: Tensor, spread: Tensor, has_opacity: bool, batch: Tensor) -> Tensor:
    return ((premultiplied(batch) if has_opacity else batch) - offset).div_(spread)
