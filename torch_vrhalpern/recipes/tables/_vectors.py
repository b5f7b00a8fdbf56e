"""A table as a classifier takes it: a vector of inputs for each row, with its label and its group."""

import re

import numpy as np

from .._data.reading import Column, Options, Reading, Split, check_size
from .._data.text.cells import NumberReader
from .._data.text.strings import in_natural_order, listed, places_among
from ._columns.classifier import classify, only_names_the_rows
from ._reading.cells import Cells
from ._reading.fields import Field
from ._reading.numbers import NumberForm, digits_of
from ._reading.opening import open_table
from ._reading.sheet import Sheet

_MOST_CATEGORIES = 100
_SURVEYED = 5000  # rows, from which the kinds of the columns of numbers are told


def read_vectors(source: str, options: Options, known: list[Column] | None = None) -> Reading:
    """Read a table as vectors. With `known` columns, those are the inputs, in that order and with those categories."""
    sheet = open_table(source, options)
    found = {flag: sheet.find(flag, name) for flag, name in (("--label", options.label), ("--group", options.group))}
    special = {flag: number for flag, number in found.items() if number is not None}
    inputs: dict[int, Column | None] = {}
    if known is None:
        inputs = dict.fromkeys(_inputs(sheet, [*special.values(), *sheet.ignored(options.ignore)]))
    for each in known or ():
        if (number := sheet.find("an input of the model", each.name)) is not None:
            inputs[number] = each
    if not inputs:
        sheet.problems.append(f"no column is left as an input; it has {listed(sheet.names)}. Check the separator.")
        sheet.refuse_problems()
    reader = sheet.number_reader(inputs, options.decimal)
    _drop_incomplete_rows(sheet, options, list(inputs), list(special.values()))

    columns, blocks, named = [], [], {}
    for number, model in inputs.items():
        try:
            column, block = _encoded(Cells(sheet, number), reader, model, sheet.notes)
        except ValueError as error:
            sheet.problems.append(str(error))
            continue
        columns.append(column)
        blocks.append(block)
        entries = sum(block.size for block in blocks)
        check_size(f"{source}: its table of inputs", entries, "Skip columns of text with --ignore.")
    for flag, number in special.items():
        try:
            named[flag] = _class_names(Cells(sheet, number), flag)
        except ValueError as error:
            sheet.problems.append(str(error))
    sheet.refuse_problems()
    if reader.mark == ",":
        sheet.notes.append("Read the comma as the decimal mark.")
    if known is None:
        _note_numbers_that_are_no_quantities(columns, blocks, sheet.notes)
    split = Split(np.concatenate(blocks, 1), named.get("--label"), named.get("--group"))
    return Reading([split], sheet.notes, columns=columns)


def _inputs(sheet: Sheet, taken: list[int]) -> list[int]:
    inputs = []
    for number, name in enumerate(sheet.names):
        if number in taken:
            continue
        cells = Cells(sheet, number)
        if only_names_the_rows(name, number == 0, cells.texts, len(cells.codes)):
            sheet.notes.append(
                f"Skipped the column {name or 'without a name'!r}, which only numbers or names the rows."
            )
        elif cells.are_empty:
            sheet.notes.append(f"Skipped the column {name!r}, which is empty.")
        elif not name:
            sheet.problems.append(
                f"the header of column {sheet.positions[number] + 1} is empty. Name it, or delete it."
            )
        else:
            inputs.append(number)
    return inputs


def _encoded(cells: Cells, reader: NumberReader, known: Column | None, notes: list[str]) -> tuple[Column, np.ndarray]:
    if cells.are_numbers if known is None else known.categories is None:
        values = cells.numbers(reader)
        if (gaps := np.isnan(values)).all():
            raise ValueError(f"the column {cells.name!r} has no values left. Fill it, or skip it with --ignore.")
        if gaps.any():
            values[gaps] = median = np.median(values[~gaps])
            notes.append(f"Filled {gaps.sum():,} missing values in {cells.name!r} with its median, {median:g}.")
        return known or Column(cells.name), values[:, None]
    categories = _categories(cells, notes) if known is None else known.categories or []
    codes = places_among(categories, cells.as_typed)
    for cell, code in zip(cells.texts, codes):
        if code is None:
            raise cells.error(cell, f"holds {cell[:40]!r}, and the model knows {listed(categories)}. Delete that row.")
    block = np.eye(len(categories), dtype=np.float32)[np.array(codes)][cells.codes]
    return known or Column(cells.name, categories), block


def _categories(cells: Cells, notes: list[str]) -> list[str]:
    categories = in_natural_order(map(str, cells.texts))
    if cells.are_dates or len(categories) > min(_MOST_CATEGORIES, max(5, len(cells.codes) / 2)):
        kind = "dates" if cells.are_dates else f"{len(categories):,} different texts, too many for categories"
        raise ValueError(
            f"the column {cells.name!r} holds {kind}, such as {categories[-1][:40]!r}. "
            f"Skip it with --ignore {cells.name!r}, or turn it into numbers."
        )
    shown = listed((category or "(empty)" for category in categories), 6)
    notes.append(f"The column {cells.name!r} holds text, and became an input for each of {shown}.")
    return categories


def _note_numbers_that_are_no_quantities(columns: list[Column], blocks: list[np.ndarray], notes: list[str]) -> None:
    """Note the columns of numbers that look like codes. They stay inputs."""
    numbers = [(column.name, block[:_SURVEYED, 0]) for column, block in zip(columns, blocks) if not column.categories]
    fields = [Field(name, NumberForm(digits_of(values)), values) for name, values in numbers[:200]]
    for field, (kind, entity) in zip(fields, classify(fields, {}, [True] * len(fields))):
        if entity or kind == "category":
            what = "codes" if entity is None else "ids" if entity == "id" else f"personal values ({entity})"
            notes.append(
                f"The column {field.name!r} seems to hold {what}, and counts as a quantity. --ignore skips it."
            )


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
