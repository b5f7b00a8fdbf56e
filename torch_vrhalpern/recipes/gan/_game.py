"""A GAN as a game."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, softplus

from ..._files.data import in_units
from ..._files.reading import Column
from ..._files.samples import Samples
from ..._runtime.vectors import copy_into, move_toward
from ...game import GameModule
from ...optim import _schedules
from ._config import GanConfig, penalty_weight
from .pictures import _models
from .pictures._augmentation import augmented
from .pictures._generator import Generator, with_classes


class _Judged(NamedTuple):
    """Real samples and then as many fake ones, as the critic saw them, and its scores."""

    inputs: Tensor
    on_real: Tensor
    on_fake: Tensor


class Gan(GameModule):
    """The networks see standardised samples; `offset` and `spread` turn those back.

    Batches are [samples], or for a conditional GAN [samples, labels].

    Args:
        class_counts: in the data; only a conditional GAN uses them.
        columns: of the table, if the data is one.
    """

    offset: Tensor
    spread: Tensor

    def __init__(
        self, config: GanConfig, shape: Sequence[int], class_counts: Sequence[int] = (), columns: Sequence[Column] = ()
    ) -> None:
        super().__init__()
        self.sample_shape, self._columns = tuple(shape), columns
        self.config, self.latent = config, config.latent or min(32, math.prod(shape))
        self.r1_r2 = penalty_weight(config, shape)
        self._class_counts = list(class_counts) if config.conditional else []
        classes, dense = len(self._class_counts), bool(config.dense_layer)
        self.generator = _models.generator(config.model, shape, self.latent + classes, config.hidden, dense)
        self.critic = _models.critic(config.model, shape, config.hidden, 1 + classes, dense, config.spectral_norm)
        self.average = nn.ParameterList(nn.Parameter(p.detach().clone(), False) for p in self.generator.parameters())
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

    # The losses

    def players(self) -> dict[str, nn.Module]:
        return {"generator": self.generator, "critic": self.critic}

    def losses(self, batch: Any) -> dict[str, Tensor]:
        real, labels = self._parts(batch)
        judged = self._judge(real, self._fake(real, labels), labels)
        return {"generator": self._generator_loss(judged), "critic": self._critic_loss(judged, labels)}

    def player_loss(self, player: str, batch: Any) -> Tensor:
        real, labels = self._parts(batch)
        if player == "critic":
            with torch.no_grad():
                fake = self._fake(real, labels)
            return self._critic_loss(self._judge(real, fake, labels), labels)
        fake = self._fake(real, labels)
        on_real = on_fake = self._score(fake, labels)
        if self.config.loss == "relativistic":
            with torch.no_grad():
                on_real = self._score(self._seen(real), labels)
        return self._generator_loss(_Judged(fake, on_real, on_fake))

    def _parts(self, batch: Any) -> tuple[Tensor, Tensor | None]:
        return batch[0], batch[1] if self._class_counts else None

    def _seen(self, samples: Tensor) -> Tensor:
        return augmented(samples, self.config.augment) if self.config.augment else samples

    def _fake(self, real: Tensor, labels: Tensor | None) -> Tensor:
        noise = torch.randn(len(real), self.latent, device=real.device, dtype=real.dtype)
        return self._seen(self.generator(with_classes(noise, labels, len(self._class_counts))))

    def _score(self, samples: Tensor, labels: Tensor | None) -> Tensor:
        """The critic's first output, plus that of the sample's class (Miyato and Koyama's projection)."""
        outputs = self.critic(samples)
        return outputs[:, 0] if labels is None else outputs[:, 0] + outputs.gather(1, labels[:, None] + 1)[:, 0]

    def _judge(self, real: Tensor, fake: Tensor, labels: Tensor | None) -> _Judged:
        inputs = torch.cat([self._seen(real), fake])
        if self.r1_r2:
            inputs.requires_grad_()
        return _Judged(inputs, *self._score(inputs, None if labels is None else labels.repeat(2)).chunk(2))

    def _generator_loss(self, judged: _Judged) -> Tensor:
        if self.config.loss == "relativistic":
            return softplus(judged.on_real - judged.on_fake)
        return softplus(-judged.on_fake) if self.config.loss == "non-saturating" else -judged.on_fake

    def _critic_loss(self, judged: _Judged, labels: Tensor | None) -> Tensor:
        inputs, on_real, on_fake = judged
        if self.config.loss == "relativistic":
            loss = softplus(on_fake - on_real)
        elif self.config.loss == "non-saturating":
            loss = softplus(-on_real) + softplus(on_fake)
        elif self.config.loss == "hinge":
            loss = relu(1 - on_real) + relu(1 + on_fake)
        else:
            loss = on_fake - on_real + self.config.gradient_penalty * self._slope_penalty(inputs, labels)
        if self.r1_r2:
            (slopes,) = torch.autograd.grad(on_real.sum() + on_fake.sum(), inputs, create_graph=True)
            loss = loss + self.r1_r2 * slopes.square().flatten(1).sum(1).view(2, -1).mean(0)
        return loss

    def _slope_penalty(self, inputs: Tensor, labels: Tensor | None) -> Tensor:
        real, fake = inputs.detach().chunk(2)
        share = torch.rand(len(real), *[1] * (real.dim() - 1), device=real.device, dtype=real.dtype)
        between = real.lerp(fake, share).requires_grad_()
        (slope,) = torch.autograd.grad(self._score(between, labels).sum(), between, create_graph=True)
        return (slope.flatten(1).norm(dim=1) - 1).square()

    # The result

    @torch.no_grad()
    def update_average(self, step: int) -> None:
        move_toward(list(self.average), list(self.generator.parameters()), _schedules.trailing_rate(step))

    @torch.no_grad()
    def trained(self, weights: Sequence[Tensor] | None = None, units: tuple[float, float] = (0, 1)) -> Generator:
        """A copy of the generator in eval mode, with its own weights or others. Images come out between the `units`."""
        network = copy.deepcopy(self.generator)
        copy_into(list(network.parameters()), list(weights or ()))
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
