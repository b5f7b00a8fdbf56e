"""New ids that look like a column's own and are none of them."""

import math
import re
import string
from typing import Any

import numpy as np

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


def pattern_of(column: str, ids: list[str]) -> dict[str, Any]:
    """Count on from the last id, or draw long ones at random, or else count after the column's name."""
    parts = [re.fullmatch(r"(.*?)(\d{1,30})", each) for each in ids]
    prefixes = {found[1] if found else None for found in parts}
    if len(prefixes) == 1 and None not in prefixes and len(ids) > 1:
        numbers = [found[2] for found in parts if found]
        return counting_pattern(str(prefixes.pop()), max(map(int, numbers)) + 1, min(map(len, numbers)))
    if len(ids) >= 20 and len(set(map(len, ids))) == 1:
        alphabets = [_alphabet(set(letters)) for letters in zip(*ids[:: 1 + len(ids) // 1000])]
        if sum(math.log2(len(alphabet)) for alphabet in alphabets) >= _ENOUGH_BITS:
            return {"alphabets": alphabets}
    prefix = f"{column or 'id'}-"
    while any(each.startswith(prefix) for each in ids):
        prefix += "x"
    return counting_pattern(prefix)


def _alphabet(letters: set[str]) -> str:
    own = "".join(sorted(letters))
    return own if len(letters) <= 4 else next((each for each in _ALPHABETS if letters <= set(each)), own)


def new_ids(pattern: dict[str, Any], count: int, seed: int) -> list[str]:
    if "alphabets" not in pattern:
        prefix, first, width = pattern["prefix"], pattern["first"], pattern["width"]
        return [f"{prefix}{number:0{width}}" for number in range(first, first + count)]
    alphabets = pattern["alphabets"]
    letters = np.empty((count, len(alphabets)), "U1")
    for place, alphabet in enumerate(alphabets):
        letters[:, place] = np.random.default_rng([seed, place]).choice(list(alphabet), count)
    return letters.view(f"U{len(alphabets)}")[:, 0].tolist()
