"""From an array to a picture that can be saved."""

from typing import Any

import torch
from PIL import Image
from torch import Tensor


def to_picture(image: Any) -> Image.Image:
    """From shape (channels, height, width) or (height, width), with values from 0 to 1, or bytes."""
    pixels = image.detach() if isinstance(image, Tensor) else torch.from_numpy(image.copy())
    if pixels.dim() == 2:
        pixels = pixels[None]
    if pixels.dim() != 3 or len(pixels) > 4:
        raise ValueError(
            f"A picture has the shape (channels, height, width), and this has {tuple(pixels.shape)}. Move the channels "
            "to the front, or join a batch with torchvision.utils.make_grid."
        )
    if pixels.dtype != torch.uint8:
        pixels = pixels.float().clamp(0, 1).mul(255).round().to(torch.uint8)
    return Image.fromarray(pixels.permute(1, 2, 0).squeeze(2).cpu().numpy())
