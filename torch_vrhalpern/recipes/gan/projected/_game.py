"""The game of Sauer et al.'s Projected GAN, with a code for each picture and a loss for redrawing it."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, softplus

from ..._run.precision import run_in
from .._config import GanPlan
from ..pictures._augmentation import flipped
from ..pictures._game import PictureGan
from ..pictures._generator import generated
from . import _networks
from ._backbone import Backbone
from ._codes import Encoder, Prior, summary_of, with_noise

# The weights of the squared errors to the real picture. They keep the samples' variety, which the critic alone loses.
_IN_FEATURES, _IN_PIXELS = 8.0, 60.0
_COARSE = 16  # pixels along the shorter side, at which the second is taken


class _Pair(NamedTuple):
    """Real pictures and those drawn from their codes, as standardised maps and as pixels."""

    real: list[Tensor]
    fake: list[Tensor]
    error: Tensor
    labels: Tensor | None


class ProjectedGan(PictureGan):
    """Batches are [pictures], then any labels, and then the pictures' rows if their maps are `stored`.

    Attributes:
        backbone: the frozen network, which only training needs.
        stored: the feature maps of all training pictures, if those fit.
    """

    backbone: Backbone
    renewing = 256

    def __init__(self, plan: GanPlan, shape: Sequence[int], class_counts: Sequence[int] = (), *_: object) -> None:
        super().__init__(plan, shape, class_counts)
        sizes = plan.networks["critic"]["arguments"]
        self.encoder = Encoder(sizes["shapes"], sizes["code"])
        self.prior = Prior(sizes["code"], len(self._class_counts))
        self.stored: list[Tensor] = []
        self._waiting_pair: _Pair | None = None

    def _networks(self, plan: GanPlan, shape: Sequence[int], classes: int, _: object) -> tuple[nn.Module, nn.Module]:
        own, critics = (plan.networks[role]["arguments"] for role in ("generator", "critic"))
        generator = _networks.generator(shape, own["latent"] + classes, own["hidden"])
        return generator, _networks.Critic(critics["shapes"], critics["hidden"], classes)

    def _whole(self, generator: nn.Module) -> nn.Module:
        return nn.Sequential(copy.deepcopy(self.prior), generator)

    def param_groups(self, **options: Any) -> list[dict[str, Any]]:
        """After the warm start, and also from another run, both players still need the large early steps."""
        if self.plan.optimizer.name == "vrhalpern-soap":
            options |= {role: options.get(role, {}) | {"pretrained": False} for role in ("generator", "critic")}
        return super().param_groups(**options)

    def maps_of(self, pictures: Tensor) -> list[Tensor]:
        """The frozen network's feature maps, and then the pixels."""
        dtype = getattr(torch, self.precision)
        return [*self.backbone(pictures, dtype), pictures.to(dtype, memory_format=torch.channels_last)]

    def drawn_from(self, codes: Tensor, labels: Tensor | None) -> Tensor:
        free = torch.randn(len(codes), self.noise_shape[0] - codes.shape[1], device=codes.device)
        noise = torch.cat([with_noise(codes), free], 1)
        return run_in(
            self.precision, lambda each: generated(self.generator, each, labels, len(self._class_counts)), noise
        )

    def _pair(self, batch: Any) -> _Pair:
        real, labels = flipped(batch[0]) if self.plan.flip else batch[0], batch[1] if self._class_counts else None
        with torch.no_grad():
            maps = [each[batch[-1]] for each in self.stored] if self.stored else self.maps_of(real)[:-1]
            maps.append(real.to(maps[0].dtype, memory_format=torch.channels_last))
        fake, critic = self.drawn_from(self.encoder(summary_of(maps)), labels), self.critic
        assert isinstance(critic, _networks.Critic)
        of_real, of_fake = critic.standardised(maps), critic.standardised(self.maps_of(fake))
        in_features = sum(
            (one - other).square().mean((1, 2, 3), dtype=torch.float32) for one, other in zip(of_fake, of_real)
        )
        in_pixels = avg_pool2d(fake - real, min(real.shape[2:]) // _COARSE).square().mean((1, 2, 3))
        return _Pair(of_real, of_fake, _IN_FEATURES * in_features + _IN_PIXELS * in_pixels, labels)

    def _losses_of(self, maps: list[Tensor], labels: Tensor | None, sign: Tensor | float) -> Tensor:
        """The non-saturating loss of each head's cells and of its whole, for pictures that should score this `sign`."""
        scores = run_in(self.precision, lambda *each: self.critic(each, labels), *maps)
        losses = softplus(-sign * scores)
        return (losses[..., :-1].mean(2) + losses[..., -1]).sum(1)

    def _for_critic(self, pair: _Pair) -> Tensor:
        both = [torch.cat([real, fake.detach()]) for real, fake in zip(pair.real, pair.fake)]
        ones = torch.ones_like(pair.error).view(-1, 1, 1)
        labels = None if pair.labels is None else pair.labels.repeat(2)
        return self._losses_of(both, labels, torch.cat([ones, -ones])).view(2, -1).sum(0)

    def _for_generator(self, pair: _Pair) -> Tensor:
        return self._losses_of(pair.fake, pair.labels, 1.0) + pair.error

    def losses(self, batch: Any) -> dict[str, Tensor]:
        pair = self._pair(batch)
        return {"generator": self._for_generator(pair), "critic": self._for_critic(pair)}

    def player_loss(self, player: str, batch: Any) -> Tensor:
        """Where the players take turns, one pass through the generator and the frozen network serves both."""
        pair, self._waiting_pair = self._waiting_pair, None
        if player == "generator":
            return self._for_generator(pair or self._pair(batch))
        pair = self._pair(batch)
        self._waiting_pair = pair if self._shares_fakes else None
        return self._for_critic(pair)
