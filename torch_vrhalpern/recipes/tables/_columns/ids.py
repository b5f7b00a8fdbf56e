"""New ids that look like a column's own and are none of them."""

import math
import re
import string
import zlib
from typing import Any

import numpy as np

from .._people import FEWEST_HOLDERS

_ALPHABETS = (
    *(
        string.digits,
        string.digits + "abcdef",
        string.digits + "ABCDEF",
        string.ascii_lowercase,
        string.ascii_uppercase,
    ),
    *(string.digits + string.ascii_lowercase, string.digits + string.ascii_uppercase),
    string.digits + string.ascii_letters,
)
_ENOUGH_BITS = 64  # for random ids not to meet


def counting_pattern(prefix: str, first: int = 1, width: int = 0) -> dict[str, Any]:
    return {"prefix": prefix, "first": first, "width": width}


def first_after(last: int, hides_last: bool) -> int:
    """Where new ids begin. A round number some way on shows only the first digit of the last real id."""
    unit = 10 ** (len(str(abs(last))) - 1)
    return (last // unit + 2) * unit if hides_last else last + 1


def pattern_of(column: str, ids: list[str], hides_last: bool) -> dict[str, Any]:
    """Count on from the last id, or draw long ones at random, or else count after the column's name."""
    stream = zlib.crc32(column.encode(errors="replace"))  # so that two columns get different ids
    if ids and all(re.fullmatch(r"-?[1-9]\d{0,19}|0", each) for each in ids):
        low, high = min(map(int, ids), default=0), max(map(int, ids), default=0)
        if high - low > 2**60 and low >= -(2**63) and high < (2**63 if low < 0 else 2**64):  # hashes
            return {"span": [-(2**63) if low < 0 else 0, 2**63 if high < 2**63 else 2**64], "stream": stream}
    parts = [re.fullmatch(r"(.*?)(\d{1,30})", each) for each in ids]
    prefixes = {found[1] if found else None for found in parts}
    if len(prefixes) == 1 and None not in prefixes and len(ids) >= FEWEST_HOLDERS:
        numbers = [found[2] for found in parts if found]
        first = first_after(max(map(int, numbers)), hides_last)
        return counting_pattern(str(prefixes.pop()), first, min(map(len, numbers)))
    if len(ids) >= 20 and len(set(map(len, ids))) == 1:
        alphabets = [_alphabet(set(letters)) for letters in zip(*ids[:: 1 + len(ids) // 1000])]
        if sum(math.log2(len(alphabet)) for alphabet in alphabets) >= _ENOUGH_BITS:
            return {"alphabets": alphabets, "stream": stream}
    prefix = f"{column or 'id'}-"
    while any(each.startswith(prefix) for each in ids):
        prefix += "x"
    return counting_pattern(prefix)


def _alphabet(letters: set[str]) -> str:
    own = "".join(sorted(letters))
    return own if len(letters) <= 4 else next((each for each in _ALPHABETS if letters <= set(each)), own)


def new_ids(pattern: dict[str, Any], count: int, seed: int) -> list[str]:
    seeds = [seed, pattern["stream"]] if "stream" in pattern else [seed]
    if "span" in pattern:
        low, high = pattern["span"]
        drawn = np.random.default_rng(seeds).integers(low, high, count, np.int64 if low else np.uint64)
        return list(map(str, drawn.tolist()))
    if "alphabets" in pattern:
        return from_alphabets(pattern["alphabets"], count, seeds)
    prefix, first, width = pattern["prefix"], pattern["first"], pattern["width"]
    return [f"{prefix}{number:0{width}}" for number in range(first, first + count)]


def from_alphabets(alphabets: list[str], count: int, seeds: list[int]) -> list[str]:
    """Each letter is drawn from its own alphabet."""
    letters = np.empty((count, len(alphabets)), "U1")
    for place, alphabet in enumerate(alphabets):
        letters[:, place] = np.random.default_rng([*seeds, place]).choice(list(alphabet), count)
    return letters.view(f"U{len(alphabets)}")[:, 0].tolist()
