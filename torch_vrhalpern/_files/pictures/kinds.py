"""Telling drawings from photographs."""

from torch import Tensor

_FLAT_GROUND = 0.2  # the share of pure black, white or clear values from which images are drawings or cut-outs


def has_flat_ground(images: Tensor) -> bool:
    """For images from -1 to 1."""
    return float((images.abs() > 0.99).float().mean()) > _FLAT_GROUND
