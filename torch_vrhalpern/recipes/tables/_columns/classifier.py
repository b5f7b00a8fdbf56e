"""The classifier of columns: each one's kind, and whether it is personal, from its values and its header."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from ..._data.text.cells import is_number
from .._lexicon import NUMBERING, PEOPLE, words_of
from .._people import FEWEST_PEOPLE
from .._reading.fields import Field, TextForm
from .._reading.numbers import NumberForm
from .._reading.times import TimeForm
from . import personal

MOST_CATEGORIES = 10_000
_IDENTIFIER = re.compile(r"(.*[\W_])?(id|ID|Id)|.*[a-z](ID|Id)|[iI]ndex|Unnamed: 0|#|[nN][or]\.?|[rR]ow")
_KEYS = {"uuid", "guid", "key", "ssn", "iban", "phone", "telephone", "mobile", "tel", "serial", "passport"}
_FREE_TEXTS = {"name", "surname", "firstname", "lastname", "address", "comment", "comments", "note", "notes"}
_CODES = {"zip", "zipcode", "postcode", "postal", "postalcode", "plz", "fips", "code", "id", "sku"}


class Meaning(NamedTuple):
    """What a column holds.

    Attributes:
        kind: a key of `KINDS`.
        entity: what it tells of a person, such as "phone", or "id" for a person's id. None if it is not personal.
    """

    kind: str
    entity: str | None


def classify(fields: Sequence[Field], asked: Mapping[int, str], protected: Sequence[bool]) -> list[Meaning]:
    """The kinds that were `asked` for stand. A personal column that is not `protected` gets an ordinary kind."""
    kinds, entities = [], []
    for number, field in enumerate(fields):
        others = [each.values for each in fields if each is not field and isinstance(each.form, NumberForm)]
        kinds.append(asked.get(number) or _ordinary_kind(field, others[:30]))
        entities.append(personal.entity_by_look(field) if kinds[-1] == "personal" else _entity(field, kinds[-1]))
    known = [
        number for number, entity in enumerate(entities) if entity and asked.get(number) in (None, "id", "personal")
    ]
    for number, field in enumerate(fields):
        for name in (fields[other] for other in known if entities[other] == "name"):
            entities[number] = entities[number] or personal.part_of_name(name, field)
        if not entities[number] and any(personal.are_one_to_one(fields[other].values, field) for other in known):
            is_id = kinds[number] == "id" or not isinstance(field.form, TextForm)
            entities[number] = "id" if is_id else personal.entity_by_look(field)
    for number, entity in enumerate(entities):
        if entity and protected[number] and number not in asked:
            kinds[number] = "id" if entity == "id" else "personal"
    return list(map(Meaning, kinds, entities))


def _entity(field: Field, kind: str) -> str | None:
    entity = personal.entity_of(field)
    if entity not in (None, personal.LONG_NUMBER):
        return entity
    words = words_of(field.name)
    is_id = len(words) > 1 and words[-1] in NUMBERING | {"id", "key", "code"} and words[-2] in PEOPLE
    is_id |= len(words) == 1 and words[0].removesuffix("id") in PEOPLE and (words[0].endswith("id") or kind == "id")
    if is_id and len(personal.texts_of(field)) >= FEWEST_PEOPLE:
        return "id"
    return None if kind == "id" and _IDENTIFIER.fullmatch(field.name) else entity


def only_names_the_rows(header: str, is_first: bool, texts: Sequence[str], rows: int) -> bool:
    """Whether a column with these different cells is an id, and could be nothing else."""
    if not (_IDENTIFIER.fullmatch(header) or (is_first and not header)) or len(texts) < rows:
        return False
    return not any(is_number(cell) and not re.fullmatch(r"\d+([.,]0+)?", cell) for cell in texts)


def _ordinary_kind(field: Field, others: Sequence[np.ndarray]) -> str:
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


def _is_named_id(name: str, counts: np.ndarray) -> bool:
    """An id may repeat, as a customer's does. One that repeats often, like a shop's, is a category."""
    words = [word for word in words_of(name) if word not in NUMBERING]
    return bool(_IDENTIFIER.fullmatch(name) or _KEYS.intersection(words[-1:])) and _seldom_repeat(counts)


def _seldom_repeat(counts: np.ndarray) -> bool:
    is_unique = counts.max() == 1 and len(counts) > 2
    return bool(is_unique or len(counts) > min(MOST_CATEGORIES, max(20, counts.sum() / 10)))


def _of_text(name: str, texts: list[str], counts: np.ndarray) -> str:
    if _is_named_id(name, counts):
        return "id"
    are_addresses = 2 * sum(bool(re.fullmatch(r"\S+@\S+\.\w+", text.strip())) for text in texts[:100]) > len(
        texts[:100]
    )
    if are_addresses or (_FREE_TEXTS.intersection(words_of(name)[-1:]) and _seldom_repeat(counts)):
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
    form, words = field.form, words_of(field.name)
    assert isinstance(form, NumberForm)
    if form.digits != 0 or distinct[0] < 0 or type(form) is not NumberForm or form.suffixes:
        return "number"
    counts_rows = len(distinct) >= 20 and distinct[0] <= 1 and distinct[-1] - distinct[0] == len(distinct) - 1
    is_numbering = not field.name or counts_rows or bool(NUMBERING.intersection(words[-1:]))
    is_code = bool(form.width or _CODES.intersection(words))
    if _is_named_id(field.name, counts) or (counts.max() == 1 and (is_numbering or form.width > 5)):
        return "id"
    if len(distinct) <= min(MOST_CATEGORIES, counts.sum() / 2) and is_code:
        return "category"
    return "category" if _has_no_order(field.values, len(distinct), others) else "number"


def _has_no_order(values: np.ndarray, distinct: int, others: Sequence[np.ndarray]) -> bool:
    """Whether the numbers are codes, like zip codes: another column's mean jumps between neighbouring values."""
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
