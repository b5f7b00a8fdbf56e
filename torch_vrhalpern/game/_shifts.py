"""Random shifts and flips of pictures, which a perturbation follows."""

from collections.abc import Callable

import torch
from torch import Tensor


def random_view(pictures: Tensor, shift: int, flip: bool) -> Callable[[Tensor], Tensor]:
    """A function that moves each picture of such a batch in the same way at every call. Edges are repeated."""
    if not shift and not flip:
        return lambda batch: batch
    if pictures.dim() != 4:
        raise ValueError(
            f"shift and flip are for pictures, and the batch has shape {tuple(pictures.shape)}. Omit them."
        )
    count, channels, height, width = pictures.shape

    def shifted(side: int) -> Tensor:
        offsets = torch.randint(-shift, shift + 1, (count, 1), device=pictures.device)
        return (torch.arange(side, device=pictures.device) + offsets).clamp(0, side - 1)

    rows, columns = shifted(height), shifted(width)
    if flip:
        columns = columns.where(torch.rand(count, 1, device=pictures.device) < 0.5, width - 1 - columns)
    pixels = (rows[:, :, None] * width + columns[:, None, :]).view(count, 1, -1).expand(-1, channels, -1)
    return lambda batch: batch.flatten(2).gather(2, pixels).view(pictures.shape)
