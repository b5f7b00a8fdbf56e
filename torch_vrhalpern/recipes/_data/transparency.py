"""Images of shape (N, C, H, W), from 0 to 1. A fourth channel is their opacity; others pass unchanged."""

import torch
from torch import Tensor


def premultiplied(images: Tensor) -> Tensor:
    """Multiply each colour by its opacity, so that invisible pixels do not count."""
    if images.dim() != 4 or images.shape[-3] != 4:
        return images
    colours, opacity = images.split([3, 1], -3)
    return torch.cat([colours * opacity, opacity], -3)


def straight(images: Tensor) -> Tensor:
    """The inverse, as a PNG holds them."""
    if images.dim() != 4 or images.shape[-3] != 4:
        return images
    colours, opacity = images.split([3, 1], -3)
    return torch.cat([(colours / opacity.clamp(min=1 / 255)).clamp(0, 1), opacity], -3)


def over(images: Tensor, ground: float | Tensor) -> Tensor:
    """The images composited over a background of this brightness."""
    if images.shape[-3] != 4:
        return images
    colours, opacity = images.split([3, 1], -3)
    return colours * opacity + ground * (1 - opacity)
