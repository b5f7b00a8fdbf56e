"""Whitening images: high frequencies and colour differences are amplified, to weigh nearly as much as coarse shapes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...._runtime.vectors import decomposed

_FLOOR = 4e-3  # of the mean power. Weaker frequencies are mostly noise, and are not amplified further.
_SPREAD = 0.5  # the root mean square of whitened images


def _cosines(side: int) -> Tensor:
    """The orthonormal DCT-II matrix, with one basis function in each row."""
    places = torch.arange(side, dtype=torch.float64)
    waves = torch.cos(math.pi / side * places[:, None] * (places + 0.5))
    return nn.functional.normalize(waves).float()


class Spectrum(nn.Module):
    """An invertible linear map, which scales each DCT coefficient of each principal colour by a power of its amplitude.

    Calling it maps whitened images back, and so it can end a generator. Until `measure`, it changes nothing.
    """

    mean: Tensor
    colours: Tensor
    gains: Tensor
    down: Tensor
    across: Tensor

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        channels, height, width = shape
        self.register_buffer("mean", torch.zeros(channels, 1, 1))
        self.register_buffer("colours", torch.eye(channels))
        self.register_buffer("gains", torch.ones(*shape))
        self.register_buffer("down", _cosines(height), persistent=False)
        self.register_buffer("across", _cosines(width), persistent=False)

    @torch.no_grad()
    def measure(self, images: Tensor, power: float) -> None:
        """Fit the map to these images. A power of 1 makes their spectrum flat, and 0 leaves it as it is."""
        self.mean.copy_(images.mean((0, 2, 3))[:, None, None])
        pixels = (images - self.mean).transpose(0, 1).flatten(1).double()
        self.colours.copy_(decomposed(torch.linalg.eigh, pixels @ pixels.T)[1].T)
        energy = self._waves(images - self.mean).square().mean(0)
        energy += _FLOOR * energy.mean().clamp(min=1e-4)
        gains = energy ** (-power / 2)
        self.gains.copy_(gains * _SPREAD / (gains.square() * energy).mean().sqrt())

    def _waves(self, images: Tensor) -> Tensor:
        return self.down @ _mixed(self.colours, images) @ self.across.T

    def _scaled(self, images: Tensor, gains: Tensor) -> Tensor:
        return _mixed(self.colours.T, self.down.T @ (self._waves(images) * gains) @ self.across)

    def whitened(self, images: Tensor) -> Tensor:
        return self._scaled(images - self.mean, self.gains)

    def forward(self, whitened: Tensor) -> Tensor:
        return self._scaled(whitened, 1 / self.gains) + self.mean


def _mixed(matrix: Tensor, images: Tensor) -> Tensor:
    return (matrix @ images.flatten(2)).unflatten(2, images.shape[2:])
