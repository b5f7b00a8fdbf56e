"""Finding the columns that identify people: by their values, by their headers, and by their ties to each other."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..._data.text.cells import is_missing
from .. import _lexicon as lexicon
from .._lexicon import HEADERS, PEOPLE, QUANTITIES, THINGS, folded, mentions, words_of
from .._people import FEWEST_PEOPLE
from .._reading.fields import Field, TextForm
from .._reading.numbers import NumberForm
from .checksums import iban_remainder, luhn_remainder

NAMES = ("name", "first name", "last name")
LONG_NUMBER, OTHER = "long number", "identifier"
_SURVEYED = 500  # different values
_EMAIL = re.compile(r"\S+@\S+\.\w+")
_PHONE = re.compile(r"(\+|\(?\d)[\d ()./-]{6,20}(x\d+)?")
_RANGE = re.compile(r"\d*0 ?- ?\d*[09]|(19|20)\d\d ?[-/] ?(19|20)\d\d")
_DECIMAL = re.compile(r"[\d.]*\.\d\d?(\.\d+)*")  # or a version
_CODE = re.compile(r"[A-Za-z\d][A-Za-z\d ./-]{4,40}")
_WORDS = re.compile(r"[^\d_@/:;()\[\]=<>+&]{2,60}")
_UNSPACED = re.compile(r"[\u3040-\u9fff\uac00-\ud7af]{2,6}")  # Chinese, Japanese and Korean


def texts_of(field: Field) -> list[str]:
    """Some of a column's different cells. There are none if it holds times, or numbers that cannot be codes."""
    form, distinct = field.form, np.unique(field.values[~np.isnan(field.values)])
    distinct = distinct[:: 1 + len(distinct) // _SURVEYED]
    if isinstance(form, TextForm):
        return [text for cell in form.spell(distinct) if not is_placeholder(text := cell.strip())]
    is_plain = type(form) is NumberForm and form.digits == 0 and "".join(form.positive) in ("", "+")
    if not is_plain or distinct.min(initial=0) < 0:
        return []
    return [f"{value:0{getattr(form, 'width', 0)}.0f}" for value in distinct]


def is_placeholder(text: str) -> bool:
    return is_missing(text) or text.lower() in ("unknown", "anonymous", "not available", "no", "nil")


def without_placeholders(form: TextForm, values: np.ndarray) -> np.ndarray:
    """A word such as "none" becomes a missing value."""
    is_word = np.array([*(is_placeholder(name.strip()) for name in form.names), False])
    return np.where(is_word[np.nan_to_num(values, nan=-1).astype(int)], np.nan, values)


def _share(test: Callable[[str], object], texts: Sequence[str]) -> float:
    return sum(bool(test(text)) for text in texts) / len(texts)


def _digits(text: str) -> str:
    return re.sub(r"[^0-9]", "", text)


def entity_of(field: Field) -> str | None:
    """What the column holds of a person, such as "phone", or None."""
    texts = texts_of(field)
    if not texts:
        return None
    return _by_header(field.name, texts) or _by_values(field.name, texts)


def _by_header(header: str, texts: list[str]) -> str | None:
    """The entity that the header names, if the values suit it: a column "phone" may hold only yes and no."""

    def has_digits(least: int) -> bool:
        return _share(lambda text: len(_digits(text)) >= least and len(text) <= 45, texts) > 0.5

    are_words = _share(_WORDS.fullmatch, texts) > 0.5
    is_long = len(texts) > 2 and not mentions(header, QUANTITIES)
    suits = {
        "email": _share(_EMAIL.fullmatch, texts) > 0.1,
        "phone": has_digits(6) and not mentions(header, QUANTITIES),
        "card number": is_long and has_digits(12),
        "national id": is_long and has_digits(6),
        "account number": is_long and has_digits(6),
        "address": len(texts) > 5 and _share(_looks_like_an_address, texts) > 0.5,
        "first name": are_words,
        "last name": are_words,
    }
    found = next((entity for entity, fits in suits.items() if fits and mentions(header, HEADERS[entity])), None)
    if found is not None or not are_words or mentions(header, THINGS):
        return found
    others = [word for word in words_of(header) if word not in HEADERS["name"] | {"full", "middle", "nick"}]
    is_name, is_of_person = mentions(header, HEADERS["name"]), bool(others) and others[-1] in PEOPLE
    if is_name and (is_of_person or (not others and (len(texts) > 20 or _share(_has_a_first_name, texts) > 0.5))):
        return _which_name(texts)
    are_proper = _share(lambda text: text.istitle() and " " in text, texts) > 0.8
    return "name" if is_of_person and are_proper and len(texts) >= 10 else None


def _by_values(header: str, texts: list[str]) -> str | None:
    if _share(_EMAIL.fullmatch, texts) > 0.5:
        return "email"
    if _share(lambda text: re.fullmatch(r"\d{3}-\d\d-\d{4}", text), texts) > 0.5:
        return "national id"
    if _share(is_iban, texts) > 0.5:
        return "account number"
    if len(texts) < 5 or mentions(header, THINGS):
        return None
    if _share(is_card_number, texts) > 0.8:
        return "card number"
    if _share(_is_phone, texts) > 0.7:
        return "phone"
    if _share(_looks_like_an_address, texts) > 0.8 and (
        max(street_shares(texts).values()) > 0.4 or _have_houses(texts)
    ):
        return "address"
    if _are_long_numbers(texts) and not mentions(header, QUANTITIES):
        return LONG_NUMBER
    return _which_name(texts) if _are_names(texts) else None


def is_iban(text: str) -> bool:
    text = text.replace(" ", "")
    return bool(re.fullmatch(r"[A-Z]{2}[0-9]{2}[A-Z0-9]{11,30}", text)) and iban_remainder(text) == 1


def is_card_number(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]([ -]?[0-9]){11,18}", text)) and luhn_remainder(_digits(text)) == 0


def _is_phone(text: str) -> bool:
    is_other = _RANGE.fullmatch(text) or _DECIMAL.fullmatch(text) or text.isdecimal()
    return bool(_PHONE.fullmatch(text) and 7 <= len(_digits(text)) <= 20 and not is_other)


def street_shares(texts: Sequence[str]) -> dict[str, float]:
    """For each locale, the share of the texts that name a street in its way."""
    texts = list(map(folded, texts))
    return {locale: _share(re.compile(pattern).search, texts) for locale, pattern in lexicon.STREETS.items()}


def _looks_like_an_address(text: str) -> bool:
    return bool(re.search(r"\d", text) and re.search(r"[^\x00-@]{3}", text) and 8 <= len(text) <= 150)


def _have_houses(texts: list[str]) -> bool:
    """Whether there are many different house numbers beside many different names, in whatever language."""
    found = [each for text in texts if (each := re.search(r"(?:^|[\s,])(\d{1,5})(?:[\s,/-]|$)", text))]
    streets = {re.sub(r"\d", "", each.string) for each in found}
    are_short = np.median([len(text.split()) for text in texts]) <= 10
    return (
        len(found) > max(20, 0.7 * len(texts))
        and min(len(streets), 2 * len({each[1] for each in found})) > min(100, len(found) / 2)
        and bool(are_short)
    )


def _are_long_numbers(texts: list[str]) -> bool:
    """Codes of eight digits or more and of one length, which are neither round amounts nor Unix times."""
    digits = list(map(_digits, texts))
    length = int(np.median(list(map(len, digits))))
    are_bare = all(map(str.isdecimal, texts))
    if length < (9 if are_bare else 8) or _share(lambda each: len(each) == length, digits) < 0.85:
        return False
    if not are_bare:
        are_codes = _share(lambda text: _CODE.fullmatch(text) and len(text) <= length + 8, texts) > 0.9
        return are_codes and _share(_RANGE.fullmatch, texts) < 0.5
    are_times = length in (10, 13, 16, 19) and _share(lambda each: "09" < each.zfill(length) < "19", digits) > 0.98
    return not are_times and _share(lambda each: each.endswith("00"), digits) < 0.2


def name_parts(text: str) -> list[str]:
    """Folded. Where a script has no spaces, the family name's one or two letters come first."""
    if _UNSPACED.fullmatch(text):
        cut = 2 if folded(text[:2]) in lexicon.all_names().last else 1
        return [folded(text[:cut]), folded(text[cut:])]
    return re.findall(r"[^\s,.]+", folded(text))


def _has_a_first_name(text: str) -> bool:
    return any(part in lexicon.all_names().first for part in name_parts(text))


def _are_names(texts: list[str]) -> bool:
    """Many places and brands are named after people, so nearly all values must be such names."""
    if _share(lambda text: _WORDS.fullmatch(text) and len(text.split()) <= 6, texts) < 0.9:
        return False
    first, last = lexicon.all_names()
    if _share(_UNSPACED.fullmatch, texts) > 0.8:
        return len(texts) >= 10 and _share(lambda text: name_parts(text)[0] in last, texts) > 0.8
    if _share(lambda text: len(name_parts(text)) > 1, texts) > 0.7:
        return _share(_has_a_first_name, texts) >= (0.7 if len(texts) >= 20 else 0.9)
    return len(texts) >= 15 and any(_share(lambda text: folded(text) in each, texts) > 0.8 for each in (first, last))  # noqa: B023


def _which_name(texts: list[str]) -> str:
    if _share(lambda text: len(name_parts(text)) > 1, texts) > 0.5:
        return "name"
    first, last = (_share(each.__contains__, list(map(folded, texts))) for each in lexicon.all_names())
    return "first name" if first >= last else "last name"


def entity_by_look(field: Field) -> str:
    """Guess the entity of a column that is known to be personal, from its values."""
    texts = texts_of(field)
    if (found := entity_of(field)) or not texts:
        return found or OTHER
    if _share(lambda text: _WORDS.fullmatch(text) and not text.islower(), texts) > 0.5:
        return _which_name(texts)
    return "address" if _share(lambda text: _looks_like_an_address(text) and " " in text, texts) > 0.8 else OTHER


def are_one_to_one(known: np.ndarray, other: Field) -> bool:
    """Whether a column of text or codes has a value of its own for each of the `known` values, which must recur.

    A few rows may differ, as by a typing error.
    """
    pairs = pd.DataFrame({"known": known, "other": other.values}).dropna()
    people, values = pairs.nunique()
    if people < FEWEST_PEOPLE or len(pairs) - people < 15 or not 0.9 * people <= values <= 1.1 * people:
        return False
    texts = texts_of(other)
    if not texts or (not isinstance(other.form, TextForm) and not _are_codes(other.name, texts)):
        return False
    return len(pairs.drop_duplicates()) - people <= 0.1 * min(people, len(pairs) - people)


def _are_codes(header: str, numbers: list[str]) -> bool:
    """Whether the values are codes, and not a quantity that happens to differ between all people."""
    length = len(numbers[-1])
    is_regular = _share(lambda each: len(each) == length, numbers) > 0.85 or int(numbers[-1]) <= 2 * len(numbers)
    return is_regular and not mentions(header, QUANTITIES | {"salary", "wage", "pay", "age", "year"})


def part_of_name(name: Field, other: Field) -> str | None:
    """Which part of the name a column repeats in nearly every row, if any."""
    rows = np.flatnonzero(~np.isnan(name.values + other.values))[:_SURVEYED]
    if not isinstance(other.form, TextForm) or len(rows) < FEWEST_PEOPLE:
        return None
    cells = (map(name_parts, field.form.spell(field.values[rows])) for field in (name, other))
    found = [part[0] == whole[0] for whole, part in zip(*cells) if part and set(part) <= set(whole)]
    if len(found) < 0.8 * len(rows):
        return None
    return "first name" if 2 * sum(found) > len(found) else "last name"
