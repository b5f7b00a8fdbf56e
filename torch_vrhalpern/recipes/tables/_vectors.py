"""A table as a classifier takes it: a vector of inputs for each row, with its label and its group."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.reading import Column, Options, Reading, Split, check_size
from .._data.text.cells import NumberReader
from .._data.text.strings import in_natural_order, listed, places_among
from ._columns.classifier import Meaning, only_names_the_rows
from ._columns.person import survey
from ._gate import OTHER, Gate, stand_ins
from ._reading.cells import Cells
from ._reading.fields import fields_beside
from ._reading.opening import open_table
from ._reading.sheet import Sheet
from ._rules.user_rules import named_columns

_MOST_CATEGORIES = 100


def read_vectors(source: str, options: Options, known: list[Column] | None = None) -> Reading:
    """Read a table as vectors. With `known` columns, those are the inputs, in that order and with those categories."""
    sheet = open_table(source, options)
    found = {flag: sheet.find(flag, name) for flag, name in (("--label", options.label), ("--group", options.group))}
    special = {flag: number for flag, number in found.items() if number is not None}
    privacy = _Privacy.of(sheet, options)
    inputs: dict[int, Column | None] = {}
    if known is None:
        inputs = dict.fromkeys(_inputs(sheet, [*special.values(), *sheet.ignored(options.ignore)], privacy))
    for each in known or ():
        if (number := sheet.find("an input of the model", each.name)) is not None:
            inputs[number] = each
    if not inputs:
        sheet.problems.append(f"no column is left as an input; it has {listed(sheet.names)}. Check the separator.")
        sheet.refuse_problems()
    reader = sheet.number_reader(inputs, options.decimal)
    _drop_incomplete_rows(sheet, options, list(inputs), list(special.values()))

    columns, blocks, named = [], [], dict[str, tuple[np.ndarray | None, list[str] | None]]()
    for number, model in inputs.items():
        try:
            column, block = _encoded(Cells(sheet, number), reader, model, privacy.hidden(sheet, number), sheet.notes)
        except ValueError as error:
            sheet.problems.append(str(error))
            continue
        columns.append(column)
        blocks.append(block)
        entries = sum(block.size for block in blocks)
        check_size(f"{source}: its table of inputs", entries, "Skip columns of text with --ignore.")
    for flag, number in special.items():
        try:
            names = _class_names(Cells(sheet, number), flag)
            named[flag] = _classes(names, sheet, number, privacy, options.known_names)
        except ValueError as error:
            sheet.problems.append(str(error))
    sheet.refuse_problems()
    if reader.mark == ",":
        sheet.notes.append("Read the comma as the decimal mark.")
    (labels, classes), (groups, group_names) = (named.get(flag, (None, None)) for flag in found)
    split = Split(np.concatenate(blocks, 1), labels, groups)
    return Reading([split], sheet.notes, class_names=classes, group_names=group_names, columns=columns)


class _Privacy(NamedTuple):
    """Who the people are, and by the sheet's columns, their meanings and whether they are protected."""

    rows: np.ndarray
    gate: Gate
    meanings: list[Meaning]
    is_protected: list[bool]

    @classmethod
    def of(cls, sheet: Sheet, options: Options) -> "_Privacy":
        exposed = named_columns("--unprotected", options.unprotected, sheet.names, sheet.problems)
        fields = fields_beside(sheet, range(len(sheet.names)), options)
        is_protected = [options.protect is not False and number not in exposed for number in range(len(fields))]
        meanings, people = survey(sheet, fields, {}, is_protected, options)
        sheet.notes += [people.account()] if people.names and any(is_protected) else []
        return cls(sheet.rows, people.gate(), meanings, is_protected)

    def is_personal(self, column: int) -> bool:
        return self.is_protected[column] and self.meanings[column].entity is not None

    def hidden(self, sheet: Sheet, column: int) -> Callable[[np.ndarray], np.ndarray]:
        """From the column's values in the rows that the sheet still has, whether each must not be shown."""
        is_left = np.isin(self.rows, sheet.rows)
        gate = Gate([people[is_left] for people in self.gate.readings], np.ones(is_left.sum(), bool))
        return lambda values: ~gate.passes(values) & self.is_protected[column]


def _inputs(sheet: Sheet, taken: list[int], privacy: _Privacy) -> list[int]:
    inputs = []
    for number, name in enumerate(sheet.names):
        if number in taken:
            continue
        cells = Cells(sheet, number)
        if only_names_the_rows(name, number == 0, cells.texts, len(cells.codes)):
            sheet.notes.append(
                f"Skipped the column {name or 'without a name'!r}, which only numbers or names the rows."
            )
        elif privacy.is_personal(number):
            sheet.notes.append(f"Skipped the column {name!r}, which is personal. To use it, name it in --unprotected.")
        elif cells.are_empty:
            sheet.notes.append(f"Skipped the column {name!r}, which is empty.")
        elif not name:
            sheet.problems.append(
                f"the header of column {sheet.positions[number] + 1} is empty. Name it, or delete it."
            )
        else:
            inputs.append(number)
            if cells.are_numbers and privacy.meanings[number].kind in ("category", "id"):
                sheet.notes.append(
                    f"The column {name!r} seems to hold codes, and counts as a quantity. --ignore skips it."
                )
    return inputs


def _encoded(
    cells: Cells,
    reader: NumberReader,
    known: Column | None,
    hidden: Callable[[np.ndarray], np.ndarray],
    notes: list[str],
) -> tuple[Column, np.ndarray]:
    if cells.are_numbers if known is None else known.categories is None:
        values = cells.numbers(reader)
        if (gaps := np.isnan(values)).all():
            raise ValueError(f"the column {cells.name!r} has no values left. Fill it, or skip it with --ignore.")
        if gaps.any():
            values[gaps] = np.median(values[~gaps])
            notes.append(f"Filled {gaps.sum():,} missing values in {cells.name!r} with its median.")
        return known or Column(cells.name), values[:, None]
    categories = _categories(cells, hidden, notes) if known is None else known.categories or []
    other = categories.index(OTHER) if OTHER in categories else None
    codes = [other if code is None else code for code in places_among(categories, cells.as_typed)]
    for cell, code in zip(cells.texts, codes):
        if code is None:
            raise cells.error(cell, f"holds {cell[:40]!r}, and the model knows {listed(categories)}. Delete that row.")
    block = np.eye(len(categories), dtype=np.float32)[np.array(codes)][cells.codes]
    return known or Column(cells.name, categories), block


def _categories(cells: Cells, hidden: Callable[[np.ndarray], np.ndarray], notes: list[str]) -> list[str]:
    categories = in_natural_order(map(str, cells.texts))
    if cells.are_dates or len(categories) > min(_MOST_CATEGORIES, max(5, len(cells.codes) / 2)):
        kind = "dates" if cells.are_dates else f"{len(categories):,} different texts, too many for categories"
        raise ValueError(
            f"the column {cells.name!r} holds {kind}, such as {categories[-1][:40]!r}. "
            f"Skip it with --ignore {cells.name!r}, or turn it into numbers."
        )
    texts = np.array(cells.texts, object)[cells.codes]
    rare = set(texts[hidden(texts)])
    categories = list(dict.fromkeys(OTHER if each in rare else each for each in categories))  # in the first one's place
    shown = listed((category or "(empty)" for category in categories), 6)
    notes.append(f"The column {cells.name!r} holds text, and became an input for each of {shown}.")
    return categories


def _class_names(cells: Cells, flag: str) -> np.ndarray:
    """Each row's class name."""
    names, rows = cells.texts, len(cells.codes)
    if all(re.fullmatch(r"-?(0|[1-9]\d*)([.,]0+)?", name) and len(name) < 20 for name in names):
        names = [re.sub(r"[.,]0{1,2}$", "", name) for name in names]  # 1 and 1.0 are one class
    distinct = len(set(names))
    if distinct > max(20, rows / 2) or (distinct > 20 and cells.are_numbers and not "".join(names).isdecimal()):
        raise ValueError(
            f"the column {cells.name!r} has {distinct:,} different values in {rows:,} rows, so it holds no "
            f"classes. Give {flag} another column."
        )
    return np.array(list(map(str, names)), object)[cells.codes]


def _classes(
    names: np.ndarray, sheet: Sheet, column: int, privacy: _Privacy, known: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Each row's class, and the classes' names. One that must not be shown goes by its position; a small number may."""
    classes = in_natural_order(pd.unique(names))
    hidden = set(classes if privacy.is_personal(column) else names[privacy.hidden(sheet, column)(names)])
    hidden = {name for name in hidden if name not in known and not re.fullmatch(r"-?\d{1,3}", name)}
    if hidden:
        place = sheet.place(int(pd.Index(names).isin(hidden).argmax()), column)
        sheet.notes.append(f"{len(hidden):,} classes are personal or rare, and go by numbers; the first is in {place}.")
    shown = [
        stand_in if name in hidden else name for name, stand_in in zip(classes, stand_ins(sheet.names[column], classes))
    ]
    return pd.Index(classes).get_indexer(names), shown


def _drop_incomplete_rows(sheet: Sheet, options: Options, inputs: list[int], special: list[int]) -> None:
    """Drop the rows that `missing` says to drop, and those without a label."""
    is_dropped = np.zeros(len(sheet.rows), bool)
    for number in [*special, *inputs]:
        gaps = Cells(sheet, number).gaps(is_label=number in special)
        if gaps.any() and options.missing is None:
            sheet.problems.append(
                f"the column {sheet.names[number]!r} lacks {gaps.sum():,} values, first in "
                f"{sheet.place(int(gaps.argmax()), number)}. Pass --missing drop to skip such rows, --missing fill to "
                "take the column's median, or --ignore with the column's name."
            )
        if options.missing == "drop" or number in special:
            is_dropped |= gaps
    sheet.drop_incomplete(is_dropped)
