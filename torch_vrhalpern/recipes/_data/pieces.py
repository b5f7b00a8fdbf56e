"""Working through many samples in pieces of bounded memory."""

import math
from collections.abc import Sequence

_ELEMENTS = 2**18  # in one piece of samples; a network's activations are some tens of times that


def piece_size(shape: Sequence[int]) -> int:
    """How many samples of this shape make one piece."""
    return max(1, min(500, _ELEMENTS // math.prod(shape)))
