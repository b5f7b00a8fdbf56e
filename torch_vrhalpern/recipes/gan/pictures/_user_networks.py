"""The user's generator and critic: checking that they fit the data, and putting them into the recipe's terms."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...._runtime import checks
from ...._runtime.outputs import ending_of, logits_of, range_of, tensor_in, tried
from ..._data.data import Data
from ..._data.data_settings import DATASET
from ..._data.units import PLAIN, Units, in_units
from ..._run import networks
from .._config import GanConfig

_TRIED = 5  # samples; a number that is unlikely to be mistaken for channels


@dataclasses.dataclass(frozen=True)
class UserNetworks:
    """The user's networks, and what is known of them.

    Attributes:
        generator, critic: None where the recipe's serves.
        noise: the shape of one sample's.
        units: black and white as these networks take them.
        gives_probabilities: whether the critic does.
        reach: the generator's range, if vectors or signals lie beyond it and are scaled into it.
    """

    generator: nn.Module | None
    critic: nn.Module | None
    noise: tuple[int, ...] | None
    units: Units = PLAIN
    gives_probabilities: bool = False
    reach: tuple[float, float] | None = None

    def description(self) -> dict[str, Any]:
        """What the checkpoint keeps about these networks."""
        given = {"generator": self.generator, "critic": self.critic}
        described = {role: networks.description_of(each) for role, each in given.items() if each is not None}
        return described | {"noise": self.noise, "units": self.units}


def user_networks(config: GanConfig, generator: Any, critic: Any, noise: Any) -> tuple[GanConfig, UserNetworks | None]:
    """A network that asks for a second argument makes the GAN conditional."""
    if noise is not None:
        noise = tuple(noise) if isinstance(noise, Sequence) else (noise,)
        for side in noise:
            checks.count("Each number in noise", side)
    if generator is None and noise is not None:
        config, noise = dataclasses.replace(config, latent=torch.Size(noise).numel()), None
    if generator is None and critic is None:
        return config, None
    generator = None if generator is None else networks.for_training(generator, "generator")
    critic = None if critic is None else networks.for_training(critic, "critic")
    if critic is not None and config.spectral_norm:
        raise ValueError("spectral_norm is for the recipe's critic. Put it on your own critic's layers yourself.")
    if any(_needs_labels(each) for each in (generator, critic) if each is not None):
        config = dataclasses.replace(config, conditional=True)
    return config, UserNetworks(generator, critic, noise)


def _needs_labels(network: nn.Module) -> bool:
    arguments = inspect.signature(network.forward).parameters.values()
    return sum(each.kind == each.POSITIONAL_OR_KEYWORD and each.default is each.empty for each in arguments) > 1


def fitted_to(
    own: UserNetworks, data: Data, conditional: bool, latent: int | None, device: torch.device
) -> UserNetworks:
    """Try the networks on one small batch, and add what that shows."""
    real, *labels = (each.to(device) for each in data.some(_TRIED, columns=int(conditional)))
    with_labels = f" and labels of shape {tuple(labels[0].shape)}" if labels else ""
    noise, reach = own.noise, None
    if own.generator is not None:
        noise, reach = _try_generator(own.generator.to(device), _noises(own, latent), real, labels, with_labels)
    units = data.units
    if data.is_images and units == PLAIN and data.source != DATASET:
        units = reach or (-1.0, 1.0)  # picture files have no range of their own, and most GANs expect this one
    if isinstance(metadata := getattr(own.generator, "metadata", None), dict) and metadata.get("units"):
        units = tuple(metadata["units"])  # of a generator from `load_model`
    if reach is not None and not _is_beyond(reach, in_units(data.some(500, columns=0)[0], units)):
        reach = None
    elif reach is not None and data.is_images:
        units, reach = reach, None
    real = in_units(real, units)
    gives_probabilities = False
    if own.critic is not None:
        what = f"samples of shape {tuple(real.shape)}{with_labels}"
        scores = tried(own.critic.to(device), "critic", [real, *labels], what, "Make it fit that shape.")
        if scores.numel() != len(real):
            raise ValueError(
                f"The critic returns shape {tuple(scores.shape)} for {what}. Return one number for each sample; a "
                "patch critic can take the mean of its outputs."
            )
        gives_probabilities = ending_of(scores.flatten(), len(real)) is not None
    return UserNetworks(own.generator, own.critic, noise, units, gives_probabilities, reach)


def _noises(own: UserNetworks, latent: int | None) -> list[tuple[int, ...]]:
    """The shapes of noise to try."""
    if own.noise is not None:
        return [own.noise]
    assert own.generator is not None
    layers = (each for each in own.generator.modules() if hasattr(each, "in_features") or hasattr(each, "in_channels"))
    first: Any = next(layers, None)
    size = latent or getattr(first, "in_features", 0) or getattr(first, "in_channels", 0) or 32
    return [(size,), (size, 1, 1), (size, 1)]


def _try_generator(
    generator: nn.Module, shapes: list[tuple[int, ...]], real: Tensor, labels: list[Tensor], with_labels: str
) -> tuple[tuple[int, ...], tuple[float, float] | None]:
    """The first shape of noise on which it runs, and the range of its samples."""
    errors = []
    for shape in shapes:
        noise = torch.randn(len(real), *shape, generator=torch.Generator().manual_seed(0)).to(real.device)
        what = f"noise of shape {tuple(noise.shape)}{with_labels}"
        remedy = "Pass the shape of one sample's noise, such as noise=(100, 1, 1)."
        try:
            made = tried(generator, "generator", [noise, *labels], what, remedy)
        except ValueError as error:
            errors.append(error)
            continue
        if made.shape != real.shape:
            raise ValueError(
                f"The generator makes samples of shape {tuple(made.shape[1:])}, and the data has samples of shape "
                f"{tuple(real.shape[1:])}. Change the generator, or resize the data (for files, with --image_size)."
            )
        return shape, range_of(made)
    raise errors[0]


def _is_beyond(reach: tuple[float, float], real: Tensor) -> bool:
    return bool(((real < reach[0] - 0.05) | (real > reach[1] + 0.05)).float().mean() > 0.01)


class _Adapter(nn.Module):
    """The game's samples are standardised. The user's are those times `spread`, plus `offset`."""

    offset: Tensor
    spread: Tensor

    def __init__(self, network: nn.Module, like: Tensor) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("offset", torch.zeros_like(like))
        self.register_buffer("spread", torch.ones_like(like))


class UserGenerator(_Adapter):
    def forward(self, noise: Tensor, *labels: Tensor) -> Tensor:
        return (self.network(noise, *labels) - self.offset) / self.spread


class UserCritic(_Adapter):
    """The user's critic, wrapped to return logits of shape (N,)."""

    def __init__(self, network: nn.Module, like: Tensor, gives_probabilities: bool) -> None:
        super().__init__(network, like)
        self._gives_probabilities = gives_probabilities

    def forward(self, samples: Tensor, *labels: Tensor) -> Tensor:
        scores = tensor_in(self.network(torch.addcmul(self.offset, samples, self.spread), *labels)).reshape(-1)
        return logits_of(scores) if self._gives_probabilities else scores
