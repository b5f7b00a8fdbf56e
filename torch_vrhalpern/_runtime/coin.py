"""Random numbers that depend only on a seed and an index."""

from typing import Any

_MASK = 2**64 - 1


def uniform(seed: int, index: Any) -> Any:
    """Number `index` of the stream `seed`, uniform on [0, 1), by SplitMix64. `index` may be a uint64 array.

    It has no state, so a failed step, a resumed run and every rank all see the same coin.
    """
    x = ((seed * 0xD1342543DE82EF95 & _MASK) + (index + 1) * 0x9E3779B97F4A7C15) & _MASK
    x = ((x ^ (x >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
    x = ((x ^ (x >> 27)) * 0x94D049BB133111EB) & _MASK
    return ((x ^ (x >> 31)) >> 11) / 2**53
