"""A GAN as a game."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, softplus

from ..._runtime.vectors import copy_into, move_toward
from ...game import GameModule
from ...optim import _schedules
from .._pieces import piece_size
from .._samples import Samples
from . import _models
from ._config import GanConfig


class Gan(GameModule):
    """The networks see standardised samples; `offset` and `spread` turn those back into the data's units."""

    offset: Tensor
    spread: Tensor

    def __init__(self, config: GanConfig, shape: Sequence[int]) -> None:
        super().__init__()
        self.sample_shape = tuple(shape)
        self.config, self.latent = config, config.latent or min(32, math.prod(shape))
        self.generator = _models.generator(config.model, shape, self.latent, config.hidden)
        self.critic = _models.critic(config.model, shape, config.hidden, config.spectral_norm)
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

    def players(self) -> dict[str, nn.Module]:
        return {"generator": self.generator, "critic": self.critic}

    def losses(self, batch: Any) -> dict[str, Tensor]:
        fake = self._fake(batch[0])
        on_fake = self.critic(fake).squeeze(1)
        return {"generator": self._generator_loss(on_fake), "critic": self._critic_loss(batch[0], fake, on_fake)}

    def player_loss(self, player: str, batch: Any) -> Tensor:
        if player == "generator":
            return self._generator_loss(self.critic(self._fake(batch[0])).squeeze(1))
        with torch.no_grad():
            fake = self._fake(batch[0])
        return self._critic_loss(batch[0], fake, None)

    def _fake(self, real: Tensor) -> Tensor:
        return self.generator(torch.randn(len(real), self.latent, device=real.device, dtype=real.dtype))

    def _generator_loss(self, on_fake: Tensor) -> Tensor:
        return softplus(-on_fake) if self.config.loss == "non-saturating" else -on_fake

    def _critic_loss(self, real: Tensor, fake: Tensor, on_fake: Tensor | None) -> Tensor:
        if on_fake is None:
            on_real, on_fake = self.critic(torch.cat([real, fake])).squeeze(1).chunk(2)
        else:
            on_real = self.critic(real).squeeze(1)
        if self.config.loss == "non-saturating":
            return softplus(-on_real) + softplus(on_fake)
        if self.config.loss == "hinge":
            return relu(1 - on_real) + relu(1 + on_fake)
        share = torch.rand(len(real), *[1] * (real.dim() - 1), device=real.device, dtype=real.dtype)
        between = real.lerp(fake.detach(), share).requires_grad_()
        (slope,) = torch.autograd.grad(self.critic(between).sum(), between, create_graph=True)
        penalty = (slope.flatten(1).norm(dim=1) - 1).square()
        return on_fake - on_real + self.config.gradient_penalty * penalty

    @torch.no_grad()
    def update_average(self, step: int) -> None:
        move_toward(list(self.average), list(self.generator.parameters()), _schedules.trailing_rate(step))

    def sample(self, count: int, seed: int = 0, weights: Sequence[Tensor] | None = None) -> Tensor:
        """Images from 0 to 1 or vectors in their units, on the CPU, from the generator's own weights or from others."""
        return torch.cat(list(self.sample_pieces(count, seed, weights)))

    @torch.no_grad()
    def sample_pieces(self, count: int, seed: int = 0, weights: Sequence[Tensor] | None = None) -> Iterator[Tensor]:
        """The same samples, in pieces of bounded size."""
        network = copy.deepcopy(self.generator)
        copy_into(list(network.parameters()), list(weights or ()))
        like = next(network.parameters())
        # BatchNorm's statistics were gathered at other weights than averaged ones, and need only noise to renew.
        calibration = torch.randn(8, 256, self.latent, generator=torch.Generator().manual_seed(0)).to(like)
        torch.optim.swa_utils.update_bn(calibration, network)
        network.eval()
        latents = torch.randn(count, self.latent, generator=torch.Generator().manual_seed(seed)).to(like)
        for piece in latents.split(piece_size(self.sample_shape)):
            yield (network(piece) * self.spread + self.offset).cpu()
