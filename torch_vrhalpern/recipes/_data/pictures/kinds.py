"""Telling drawings from photographs."""

from torch import Tensor

_FLAT_GROUND = 0.2  # the share of pure black, white or clear values from which images are drawings or cut-outs


def has_flat_background(images: Tensor) -> bool:
    """Whether images from -1 to 1 have a flat background, as drawings and cut-outs do."""
    return float((images.abs() > 0.99).float().mean()) > _FLAT_GROUND
