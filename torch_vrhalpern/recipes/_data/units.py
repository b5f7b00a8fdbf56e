"""The values that stand for black and white in a set of images. Inside the package those are always 0 and 1."""

from collections.abc import Sequence

import torch
from torch import Tensor

Level = float | Sequence[float]
"""One value for all channels, or one for each."""
Units = tuple[Level, Level]
PLAIN: Units = (0.0, 1.0)


def are_guessed(units: Units, low: float, high: float) -> bool:
    """Whether pictures with these extremes leave black and white in doubt, as they may have been normalised."""
    return units not in (PLAIN, (0, 255)) and not (-1.1 <= low <= -0.9 and 0.9 <= high <= 1.1)


def levels(units: Units) -> tuple[Tensor, Tensor]:
    """Black and white as tensors that broadcast over images."""
    black, white = (torch.tensor(level, dtype=torch.float32, device="cpu") for level in units)
    return (black.view(-1, 1, 1), white.view(-1, 1, 1)) if black.dim() else (black, white)


def in_units(samples: Tensor, units: Units) -> Tensor:
    if units == PLAIN:
        return samples
    black, white = (level.to(samples.device) for level in levels(units))
    return samples * (white - black) + black


def from_units(samples: Tensor, units: Units) -> Tensor:
    if units == PLAIN:
        return samples
    black, white = (level.to(samples.device) for level in levels(units))
    return (samples - black) / (white - black)


def in_words(units: Units) -> str:
    def shown(level: Level) -> str:
        return f"({', '.join(f'{each:.3g}' for each in level)})" if isinstance(level, Sequence) else f"{level:g}"

    return f"{shown(units[0])} for black and {shown(units[1])} for white"
