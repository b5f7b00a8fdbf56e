"""Telling each column's kind from its values and its name."""

import re
from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from ...._files.tables.fields import Field, TextForm
from ...._files.tables.numbers import NumberForm
from ...._files.tables.sheet import IDENTIFIER
from ...._files.tables.times import TimeForm
from .ids import counting_pattern, pattern_of
from .kinds import KINDS, Kind

MOST_CATEGORIES = 10_000
_PERSONAL_NUMBERS = {"uuid", "guid", "key", "ssn", "iban", "phone", "telephone", "mobile", "tel", "serial", "passport"}
_PERSONAL_TEXTS = {"name", "surname", "firstname", "lastname", "address", "comment", "comments", "note", "notes"}
_NUMBERINGS = {"no", "nr", "number", "num", "ref"}
_CODES = {"zip", "zipcode", "postcode", "postal", "postalcode", "plz", "fips", "code", "id", "sku"}


def infer_kind(field: Field, others: Sequence[np.ndarray]) -> str:
    """`others` are the values of the other columns of numbers."""
    given = field.values[~np.isnan(field.values)]
    distinct, counts = np.unique(given, return_counts=True)
    if len(distinct) == 0 or (len(distinct) == 1 and len(given) == len(field.values)):
        return "constant"
    if isinstance(field.form, TextForm):
        word = _of_text(field.name, field.form.names, counts)
    elif isinstance(field.form, TimeForm):
        word = "time"
    else:
        word = _of_numbers(field, distinct, counts, others)
    return "flag" if len(distinct) <= 2 and word in ("category", "number") else word


def _words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())


def _is_named_id(name: str, counts: np.ndarray) -> bool:
    """An id may repeat, as a customer's does. One that repeats often, like a shop's, is a category."""
    words = [word for word in _words_of(name) if word not in _NUMBERINGS]
    return bool(IDENTIFIER.fullmatch(name) or _PERSONAL_NUMBERS.intersection(words[-1:])) and _seldom_repeat(counts)


def _seldom_repeat(counts: np.ndarray) -> bool:
    is_unique = counts.max() == 1 and len(counts) > 2
    return bool(is_unique or len(counts) > min(MOST_CATEGORIES, max(20, counts.sum() / 10)))


def _of_text(name: str, texts: list[str], counts: np.ndarray) -> str:
    if _is_named_id(name, counts):
        return "id"
    are_addresses = 2 * sum(bool(re.fullmatch(r"\S+@\S+\.\w+", text.strip())) for text in texts[:100]) > len(
        texts[:100]
    )
    if are_addresses or (_PERSONAL_TEXTS.intersection(_words_of(name)[-1:]) and _seldom_repeat(counts)):
        return "text"
    once = int((counts == 1).sum())
    words = np.array([len(text.split()) for text in texts[:: 1 + len(texts) // 1000]])
    are_many = len(texts) > min(MOST_CATEGORIES, max(5, counts.sum() / 2)) or once > max(20, 0.8 * len(texts))
    are_sentences = words.mean() >= 6 and (len(texts) > 20 or once > len(texts) / 2)
    if not are_many and not are_sentences:
        return "category"
    are_codes = words.max() == 1 and all(re.search(r"\d", text) and "@" not in text for text in texts[:1000])
    return "id" if are_codes else "text"


def _of_numbers(field: Field, distinct: np.ndarray, counts: np.ndarray, others: Sequence[np.ndarray]) -> str:
    form, words = field.form, _words_of(field.name)
    assert isinstance(form, NumberForm)
    if form.digits != 0 or distinct[0] < 0:
        return "number"
    counts_rows = len(distinct) >= 20 and distinct[0] <= 1 and distinct[-1] - distinct[0] == len(distinct) - 1
    is_numbering = not field.name or counts_rows or bool(_NUMBERINGS.intersection(words[-1:]))
    is_code = bool(form.width or _CODES.intersection(words))
    if _is_named_id(field.name, counts) or (counts.max() == 1 and (is_numbering or form.width > 5)):
        return "id"
    if len(distinct) <= min(MOST_CATEGORIES, counts.sum() / 2) and is_code:
        return "category"
    return "category" if _has_no_order(field.values, len(distinct), others) else "number"


def _has_no_order(values: np.ndarray, distinct: int, others: Sequence[np.ndarray]) -> bool:
    """Whether another column jumps from each value to the next, by far more than chance, as places do by zip code."""
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[:: 1 + len(rows) // 20_000]
    if not 12 < distinct <= len(rows) / 10:
        return False
    _, codes, counts = np.unique(values[rows], return_inverse=True, return_counts=True)
    weights = 1 / (1 / counts[1:] + 1 / counts[:-1])  # of each difference between neighbours' means
    for other in others:
        ranks = rankdata(np.nan_to_num(other[rows], nan=np.inf))
        means = np.bincount(codes, ranks) / counts
        within = (ranks - means[codes]).var()
        jumps = weights * np.diff(means) ** 2
        is_a_function = within < 1e-9 * ranks.var()  # as a remainder is, of a true quantity
        if not is_a_function and np.median(jumps) > 4 * within and jumps.sum() / weights.sum() > 0.5 * ranks.var():
            return True
    return False


def column_of(field: Field, word: str) -> tuple[Kind, np.ndarray]:
    """The column, and its values. Nothing is kept of ids and free text but where they are missing."""
    kind, (name, form, values) = KINDS[word], field
    given = values[~np.isnan(values)]
    low, high = (float(given.min()), float(given.max())) if len(given) else (0.0, 0.0)
    has_gaps = len(given) < len(values)
    if not kind.is_made_anew:
        return kind(name, form, low, high, has_gaps), values
    if word == "text":
        pattern = counting_pattern(f"{name or 'text'} ")
    elif isinstance(form, NumberForm):
        pattern = {"first": high + 1}
    else:
        pattern = pattern_of(name, [text.strip() for text in form.spell(np.unique(given))])
    form = form if word == "id" and isinstance(form, NumberForm) else TextForm()
    return kind(name, form, 0.0, 0.0, has_gaps, pattern=pattern), values * 0  # type: ignore[call-arg]
