"""The frozen network. No run stores it, and no trained generator needs it."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx.experimental.optimization import fuse

from ..._run import timm_networks

DEFAULT = "timm/resnet18.a1_in1k"
_STRIDES = 4, 8, 16  # of the feature maps that are read
_LEAST_SIDE = 64  # to which smaller pictures are enlarged, or the last map would have almost no positions


class Backbone:
    """It is no module, so that a game's state, parameters and modes leave it out.

    Attributes:
        checksum: of its weights, by which a resumed run knows it again.
    """

    def __init__(self, name: str) -> None:
        try:
            network = timm_networks.load(name, None, like=DEFAULT, features_only=True)
            strides = network.feature_info.reduction()
            if not set(_STRIDES) <= set(strides):
                raise ValueError(f"{name} is no convolutional network with feature maps at the strides {_STRIDES}.")
            stages = [strides.index(stride) for stride in _STRIDES]
            network = timm_networks.load(name, None, like=DEFAULT, features_only=True, out_indices=stages)
        except ValueError as error:
            raise ValueError(
                f"The projected model needs a frozen network. {error} Name one with --backbone, or pass --model dcgan, "
                "which needs none."
            ) from error
        inputs = timm_networks.inputs_of(network)
        self._mean, self._std = (torch.tensor(inputs[key]).view(-1, 1, 1) for key in ("mean", "std"))
        self.checksum = sum(float(weight.detach().double().abs().sum()) for weight in network.parameters())
        self._network = fuse(network.eval()).requires_grad_(False)  # with BatchNorm folded into the convolutions
        self._copies: dict[Any, tuple[nn.Module, Tensor, Tensor]] = {}

    def __call__(self, pictures: Tensor, dtype: torch.dtype = torch.float32) -> list[Tensor]:
        """The feature maps of pictures from -1 to 1."""
        if (key := (pictures.device, dtype)) not in self._copies:
            network = copy.deepcopy(self._network).to(*key, memory_format=torch.channels_last)  # type: ignore[call-overload]
            self._copies[key] = network, ((0.5 - self._mean) / self._std).to(*key), (0.5 / self._std).to(*key)
        network, offset, scale = self._copies[key]
        if (zoom := _LEAST_SIDE / min(pictures.shape[2:])) > 1:
            pictures = nn.functional.interpolate(pictures, scale_factor=zoom, mode="bilinear")
        inputs = torch.addcmul(offset, pictures.to(dtype), scale)
        return network(inputs.contiguous(memory_format=torch.channels_last))
