"""Invented values for personal columns. A pattern has the form of the real ones, and nothing that few people share."""

import functools
import re
import string
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _lexicon as lexicon
from .._people import FEWEST_HOLDERS
from . import personal
from .checksums import as_valid_card, as_valid_iban
from .ids import from_alphabets

_POOL = 3000  # values of each part, which are then combined at random
_MOST_SHAPES = 30
_CHECKSUMS: dict[str, Callable[[str], str]] = {"luhn": as_valid_card, "iban": as_valid_iban}


def pattern_for(entity: str, column: str, texts: list[str]) -> dict[str, Any]:
    """Either a "layout" of Faker's values in a "locale", or "shapes", each with an alphabet for each letter."""
    pattern: dict[str, Any] = {"entity": entity, "stream": zlib.crc32(column.encode(errors="replace"))}
    has_few_digits = 2 * sum(len(re.findall(r"\d", text)) >= 4 for text in texts) <= len(texts)
    if entity in personal.NAMES:
        pattern |= _layout_of_names(entity, texts)
    elif entity == "address":
        shares = personal.street_shares(texts)
        is_whole = (
            np.median([len(re.findall(r"[,\n]", text)) for text in texts]) >= 1
            and np.median(list(map(len, texts))) > 30
        )
        layout = "{street_address}, {city} {postcode}" if is_whole else "{street_address}"
        pattern |= {"locale": max(shares, key=shares.__getitem__), "layout": layout}
    elif entity == "email":
        return pattern | {
            "locale": "en_US",
            "layout": "{first_name}.{last_name}{number}@{safe_domain_name}",
            "case": "lower",
        }
    elif entity == personal.OTHER and has_few_digits and not all(map(str.isdecimal, texts)):
        return pattern | {"locale": "en_US", "layout": "{first_name}{number}", "case": "lower"}
    else:
        return pattern | _shapes_of(texts)
    cases = Counter("upper" if text.isupper() else "lower" if text.islower() else None for text in texts)
    return pattern | {"case": cases.most_common(1)[0][0]}


def _layout_of_names(entity: str, texts: list[str]) -> dict[str, str]:
    parts = list(filter(None, map(personal.name_parts, texts)))

    def known(names: lexicon.Names) -> float:
        """The share of the names that a locale knows. Long lists match more by chance, so they count a little less."""
        words = names.first | names.last
        return sum(word in words for each in parts for word in each) * len(words) ** -0.1

    by_locale = lexicon.names_by_locale()
    locale = max(by_locale, key=lambda each: known(by_locale[each]))
    if known(by_locale[locale]) < 0.1 * len(parts) and all(map(str.isascii, texts)):
        locale = "en_US"
    if entity != "name":
        return {"locale": locale, "layout": "{first_name}" if entity == "first name" else "{last_name}"}
    first, last = by_locale[locale]
    if 2 * sum("," in text for text in texts) > len(texts):
        return {"locale": locale, "layout": "{last_name}, {first_name}"}
    space = " " if 2 * sum(" " in text for text in texts) > len(texts) else ""
    is_reversed = (
        sum((each[0] in last) + (each[-1] in first) - (each[0] in first) - (each[-1] in last) for each in parts) > 0
    )
    order = ["{last_name}", "{first_name}"] if is_reversed else ["{first_name}", "{last_name}"]
    return {"locale": locale, "layout": space.join(order)}


def _shapes_of(texts: list[str]) -> dict[str, Any]:
    """Every digit is drawn afresh, but for a country's code or a first digit that many share."""
    groups: dict[tuple[str, str], list[str]] = defaultdict(list)
    starts = [re.findall(r"^\+\d{1,3}(?=\D)|^\W*\d|^", text)[0] for text in texts]
    counts = Counter(starts)
    for start, text in zip(starts, texts):
        kept = start if counts[start] >= FEWEST_HOLDERS else ""
        groups[kept, re.sub(r"[^\W\d]", "a", re.sub(r"\d", "0", text))].append(text)
    usual = sorted(groups, key=lambda key: -len(groups[key]))[:_MOST_SHAPES]
    usual = [key for key in usual if len(groups[key]) >= FEWEST_HOLDERS] or usual[:1]
    pattern: dict[str, Any] = {"shapes": [_alphabets(key[0], groups[key]) for key in usual]}
    pattern["counts"] = [len(groups[key]) for key in usual]
    for name, is_valid in ("luhn", personal.is_card_number), ("iban", personal.is_iban):
        if 2 * sum(map(is_valid, texts)) > len(texts):
            pattern["checksum"] = name
    return pattern


def _alphabets(start: str, texts: list[str]) -> list[str]:
    alphabets = list(start)
    for letters in list(zip(*texts))[len(start) :]:
        if letters[0].isdecimal():
            alphabets.append(string.digits if alphabets else string.digits[1:])
        elif not letters[0].isalpha() or (len(set(letters)) == 1 and len(texts) >= FEWEST_HOLDERS):
            alphabets.append(letters[0])
        else:
            alphabets.append(string.ascii_uppercase if letters[0].isupper() else string.ascii_lowercase)
    return alphabets


def invented(pattern: dict[str, Any], count: int, seed: int) -> list[str]:
    """The first values are the same for any count. Codes and e-mail addresses that came before are drawn again."""
    draw = _from_shapes if "shapes" in pattern else _from_layout
    values = draw(pattern, count, [seed, pattern["stream"], 0])
    for attempt in range(1, 1 if pattern["entity"] in (*personal.NAMES, "address") else 4):
        firsts = {value: row for row, value in reversed(list(enumerate(values)))}
        if len(firsts) == count:
            break
        others = draw(pattern, count, [seed, pattern["stream"], attempt])
        values = [value if firsts[value] == row else others[row] for row, value in enumerate(values)]
    return values


def _from_shapes(pattern: dict[str, Any], count: int, seeds: list[int]) -> list[str]:
    shares = np.array(pattern["counts"]) / sum(pattern["counts"])
    chosen, values = np.random.default_rng(seeds).choice(len(shares), count, p=shares), np.empty(count, object)
    for number, alphabets in enumerate(pattern["shapes"]):
        values[chosen == number] = from_alphabets(alphabets, int((chosen == number).sum()), [*seeds, number + 1])
    return list(map(_CHECKSUMS.get(pattern.get("checksum", ""), str), values))


def _from_layout(pattern: dict[str, Any], count: int, seeds: list[int]) -> list[str]:
    """The layout comes from a stored run, so only the parts that `_pool` knows are filled in."""
    values = np.full(count, "", object)
    for place, piece in enumerate(re.split(r"\{(\w+)\}", pattern["layout"])):
        if place % 2:
            pool = _pool(pattern["locale"], piece)
            values += pool[np.random.default_rng([*seeds, place + 1]).integers(len(pool), size=count)]
        else:
            values += piece
    change: Any = {"upper": str.upper, "lower": str.lower}.get(pattern["case"], str)
    return list(map(change, values))


@functools.cache
def _pool(locale: str, part: str) -> np.ndarray:
    from faker import Faker
    from faker.config import AVAILABLE_LOCALES

    faker = Faker(locale if locale in AVAILABLE_LOCALES else "en_US", use_weighting=False)
    for provider in faker.providers:  # some make their list of cities from a set, whose order differs between processes
        if isinstance(getattr(provider, "cities", None), list):
            provider.cities = sorted(provider.cities)  # type: ignore[attr-defined]
    faker.seed_instance(zlib.crc32(part.encode()))
    makers: dict[str, Callable[[], object]] = {
        "first_name": faker.first_name,
        "last_name": faker.last_name,
        "street_address": faker.street_address,
        "city": faker.city,
        "postcode": faker.postcode,
        "safe_domain_name": faker.safe_domain_name,
        "number": faker.random_int,
    }
    values: Sequence[str] = [" ".join(str(makers[part]()).split()) for _ in range(_POOL)]
    return np.array(values, object)
