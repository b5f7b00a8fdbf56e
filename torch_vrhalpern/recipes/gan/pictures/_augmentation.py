"""Differentiable augmentation (Zhao, Liu, Lin, Zhu and Han), which the critic's real and fake inputs both get."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def augmented(images: Tensor, share: float) -> Tensor:
    """Each of three changes is made to about this share of the images, whose values lie from -1 to 1."""
    for change in _recoloured, _shifted, _cut_out:
        images = change(images).where(_uniform(images) < share, images)
    return images


def flipped(images: Tensor) -> Tensor:
    """About half of them are mirrored. This is for real images alone, and so the generator learns both ways."""
    return images.flip(3).where(_uniform(images) < 0.5, images)


def _uniform(images: Tensor) -> Tensor:
    """One number from 0 to 1 for each image."""
    return torch.rand(len(images), 1, 1, 1, device=images.device, dtype=images.dtype)


def _recoloured(images: Tensor) -> Tensor:
    images = images + _uniform(images) - 0.5
    images = images.mean(1, keepdim=True).lerp(images, 2 * _uniform(images))
    return images.mean((1, 2, 3), keepdim=True).lerp(images, 0.5 + _uniform(images))


def _places(images: Tensor, dimension: int, reach: int) -> Tensor:
    """The rows' or columns' numbers, moved by up to `reach` for each image, in a shape that broadcasts."""
    side = images.shape[dimension]
    moves = torch.randint(-reach, reach + 1, (len(images), 1), device=images.device)
    return (torch.arange(side, device=images.device) + moves).view(-1, 1, *((side, 1) if dimension == 2 else (1, side)))


def _shifted(images: Tensor) -> Tensor:
    """Shift each image by up to an eighth of its side."""
    for dimension in 2, 3:
        reach = max(1, images.shape[dimension] // 8)
        padded = pad(images, (0, 0, reach, reach) if dimension == 2 else (reach, reach))
        images = padded.gather(dimension, (_places(images, dimension, reach) + reach).expand_as(images))
    return images


def _cut_out(images: Tensor) -> Tensor:
    """A square of half the side becomes grey. It may reach over the edge."""
    rows, columns = (
        (_places(images, dimension, side // 2) - (side - 1) / 2).abs() < side / 4
        for dimension, side in enumerate(images.shape[2:], 2)
    )
    return images * ~(rows & columns)
