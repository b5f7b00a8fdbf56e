"""Finding a table's people: the columns whose values show which rows belong to one person."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data.reading import Options
from ..._data.text.strings import tidied
from .._gate import Gate
from .._lexicon import PEOPLE, THINGS, mentions, words_of
from .._people import FEWEST_HOLDERS, FEWEST_PEOPLE, people_in
from .._reading.fields import Field, TextForm
from .._reading.sheet import Sheet, column_number
from . import personal
from .classifier import Meaning, classify
from .personal import is_placeholder

_MANY = 20  # values, from which agreement on one other column is enough
_PAIRS = 2000  # of rows, on which agreement is measured


class People(NamedTuple):
    """Who a table's people are taken to be.

    Attributes:
        columns: the numbers of the fields that may name the person, the likeliest first. Without any, each row is one.
        ids: for each of those, or else for the rows, a number for each row's person.
        is_guess: whether only the agreement of their rows suggests them.
    """

    columns: list[int]
    names: list[str]
    ids: list[np.ndarray]
    is_guess: bool

    def gate(self, is_counted: np.ndarray | None = None) -> Gate:
        return Gate(
            list(map(people_in, self.ids)), np.ones(len(self.ids[0]), bool) if is_counted is None else is_counted
        )

    def account(self) -> str:
        if not self.names:
            return "Each row counts as a person. If rows share one, name that column with --person."
        line = f"Rows with the same {' or '.join(self.names[:6])} count as one person"
        if self.is_guess:
            return f"{line}, as they agree on other columns. If that is wrong, pass --person none or --person COLUMN."
        return f"{line} (--person)."


def survey(
    sheet: Sheet, fields: Sequence[Field], asked: Mapping[int, str], is_protected: Sequence[bool], options: Options
) -> tuple[list[Meaning], People]:
    """The meanings of all that was read, and its people. A column of codes or text that names them is personal."""
    meanings = classify(fields, asked, is_protected)
    try:
        people = _find_people(fields, meanings, asked, options.person, guesses=any(is_protected))
    except ValueError as error:
        raise ValueError(f"{sheet.source} has {error}") from None
    for number in people.columns:
        if is_protected[number] and number not in asked and meanings[number].kind == "category":
            is_text = isinstance(fields[number].form, TextForm)
            meanings[number] = (
                Meaning("personal", personal.entity_by_look(fields[number])) if is_text else Meaning("id", "id")
            )
    return meanings, people


def _find_people(
    fields: Sequence[Field], meanings: Sequence[Meaning], asked: Mapping[int, str], given: str | None, guesses: bool
) -> People:
    columns, guessed = [], []
    if given is None:
        counts = {n: _values_of(field) for n, field in enumerate(fields) if asked.get(n) in (None, "id", "personal")}
        counts = {number: count for number, count in counts.items() if count >= FEWEST_PEOPLE}
        named = _by_meaning(fields, meanings, counts)
        recurs = named is not None and counts[named] < np.isfinite(fields[named].values).sum()
        if named is not None and recurs:  # staff may be named, and their more numerous subjects not
            counts = {n: count for n, count in counts.items() if count > counts[named]}
        elif named is not None:  # each row has its own, but that may be of a claim and not of its claimant
            counts = {n: count for n, count in counts.items() if meanings[n].entity}
        guessed = _by_agreement(fields, meanings, counts, named if recurs else None) if guesses else []
        columns = guessed or ([named] if named is not None and recurs else [])
    elif given != "none":
        columns = [column_number((field.name for field in fields), given, "--person")]
    ids = [hashed_ids(fields[number]) for number in columns] or [np.arange(len(fields[0].values))]
    return People(columns, [fields[number].name for number in columns], ids, bool(guessed))


def _values_of(field: Field) -> int:
    """How many different values it has, or 0 if most rows lack one or share one."""
    counts = pd.Series(field.values).value_counts()
    return len(counts) if len(field.values) <= 2 * counts.sum() >= 4 * counts.max() else 0


def _often_recurs(field: Field) -> bool:
    """Whether many of its values recur, or one so often that its rows would pass for enough people."""
    counts = pd.Series(field.values).value_counts()
    return bool(len(counts) < 0.9 * counts.sum() or counts.max() >= FEWEST_HOLDERS)


def _by_meaning(fields: Sequence[Field], meanings: Sequence[Meaning], counts: Mapping[int, int]) -> int | None:
    """Of the personal columns, the one with most values: patients rather than their doctors.

    A recurring id of anything else, such as an order, serves only if no column is surely a person's.
    """
    surely, perhaps = [], []
    for number in counts:
        field, (kind, entity) = fields[number], meanings[number]
        is_headed_so = kind == "category" and len(words := words_of(field.name)) == 1 and words[0] in PEOPLE
        if entity not in (None, "first name", "last name", personal.LONG_NUMBER) or is_headed_so:
            surely.append(number)
        elif (kind == "id" or entity == personal.LONG_NUMBER) and not mentions(field.name, THINGS):
            perhaps += [number] if _often_recurs(field) else []
    return max(surely or perhaps, key=counts.__getitem__, default=None)


def _by_agreement(
    fields: Sequence[Field], meanings: Sequence[Meaning], counts: Mapping[int, int], named: int | None
) -> list[int]:
    """The columns with many recurring values, whose rows agree on other columns.

    One whose rows also agree on the `named` person, as an order's do, is only a part of that person.
    """
    evidence = {}
    for number, count in counts.items():
        kind = meanings[number].kind
        if kind != "time" and _often_recurs(fields[number]):
            fixed = _fixed_by(number, fields, is_quantity=kind == "number")
            if len(fixed) >= (1 if count >= _MANY and kind != "number" else 2) and named not in fixed:
                evidence[number] = len(fixed)
    # Counting by fewer, larger people is the safer reading.
    return sorted(
        evidence, key=lambda number: (meanings[number].kind == "number", evidence[number] < 2, counts[number])
    )


def _fixed_by(column: int, fields: Sequence[Field], is_quantity: bool) -> list[int]:
    """The columns that are equal in rows with one value of this column, and differ between its neighbouring values.

    So an age does not count as fixing an age group. Nor does a quantity fix one that only rises or falls with it.
    """
    values = fields[column].values
    rows = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    is_first = np.diff(values[rows], prepend=np.nan) != 0
    rank = np.arange(len(rows)) - np.flatnonzero(is_first)[is_first.cumsum() - 1]
    # Where few values recur, all their rows are needed. Otherwise no one value may outweigh the rest.
    most, fewest = (len(rows), FEWEST_HOLDERS - 1) if is_first.mean() >= 0.9 else (3, 15)
    within, between = (np.flatnonzero(each) for each in ((rank > 0) & (rank <= most), is_first))
    within, between = (each[:: 1 + len(each) // _PAIRS] for each in (within, between[1:]))
    fixed = []
    for number, other in enumerate(fields):
        same, steps = (_steps(other.values[rows[at - 1]], other.values[rows[at]]) for at in (within, between))
        is_monotone = is_quantity and abs(steps.sum()) > 0.7 * np.abs(steps).sum()
        if number != column and len(same) >= fewest and np.abs(same).mean() < 0.15 * (np.abs(steps).mean() - 0.2):
            fixed += [] if is_monotone else [number]
    return fixed


def _steps(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The sign of each change, where a missing value is the largest."""
    return np.sign(np.nan_to_num(after, nan=1e300) - np.nan_to_num(before, nan=1e300))


def hashed_ids(field: Field) -> np.ndarray:
    """Hashes of the ids, which are the same in any table. A row without an id gets a unique number."""
    distinct, places = np.unique(field.values, return_inverse=True)
    texts = [tidied(text) for text in field.form.spell(distinct)] if isinstance(field.form, TextForm) else []
    hashes = pd.util.hash_array(np.array(texts, object) if texts else distinct).astype(np.int64)
    is_gap = np.isnan(distinct) | (np.array(list(map(is_placeholder, texts))) if texts else False)
    return np.where(is_gap[places], np.arange(len(places)), hashes[places] | (1 << 62))
