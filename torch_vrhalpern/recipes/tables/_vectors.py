"""A table as a classifier takes it: a vector of inputs for each row, with its label and its group."""

import numpy as np

from ..._files.reading import Column, Options, Reading, Split, check_size
from ..._files.tables.cells import Cells
from ..._files.tables.opening import open_table
from ..._files.tables.sheet import Sheet
from ..._files.text.strings import listed


def read_vectors(source: str, options: Options, known: list[Column] | None = None) -> Reading:
    """With `known` columns, those are the inputs, in that order and with those categories."""
    sheet = open_table(source, options)
    found = {flag: sheet.find(flag, name) for flag, name in (("--label", options.label), ("--group", options.group))}
    special = {flag: number for flag, number in found.items() if number is not None}
    inputs: dict[int, Column | None] = {}
    if known is None:
        inputs = dict.fromkeys(_inputs(sheet, options, [*special.values(), *sheet.ignored(options.ignore)]))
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
            column, block = Cells(sheet, number, options).encoded(reader, model)
        except ValueError as error:
            sheet.problems.append(str(error))
            continue
        columns.append(column)
        blocks.append(block)
        entries = sum(block.size for block in blocks)
        check_size(f"{source}: its table of inputs", entries, "Skip columns of text with --ignore.")
    for flag, number in special.items():
        try:
            named[flag] = Cells(sheet, number, options).names(flag)
        except ValueError as error:
            sheet.problems.append(str(error))
    sheet.refuse_problems()
    if reader.mark == ",":
        sheet.notes.append("Read the comma as the decimal mark.")
    split = Split(np.concatenate(blocks, 1), named.get("--label"), named.get("--group"))
    return Reading([split], sheet.notes, columns=columns)


def _inputs(sheet: Sheet, options: Options, taken: list[int]) -> list[int]:
    inputs = []
    for number, name in enumerate(sheet.names):
        if number in taken:
            continue
        cells = Cells(sheet, number, options)
        if cells.only_name_the_rows():
            sheet.notes.append(
                f"Skipped the column {name or 'without a name'!r}, which only numbers or names the rows."
            )
        elif cells.are_empty():
            sheet.notes.append(f"Skipped the column {name!r}, which is empty.")
        elif not name:
            sheet.problems.append(
                f"the header of column {sheet.positions[number] + 1} is empty. Name it, or delete it."
            )
        else:
            inputs.append(number)
    return inputs


def _drop_incomplete_rows(sheet: Sheet, options: Options, inputs: list[int], special: list[int]) -> None:
    """Those that `missing` drops. A label cannot be filled in."""
    is_dropped = np.zeros(len(sheet.rows), bool)
    for number in [*special, *inputs]:
        gaps = Cells(sheet, number, options).gaps(is_label=number in special)
        if gaps.any() and options.missing is None:
            sheet.problems.append(
                f"the column {sheet.names[number]!r} lacks {gaps.sum():,} values, first in "
                f"{sheet.place(int(gaps.argmax()), number)}. Pass --missing drop to skip such rows, --missing fill to "
                "take the column's median, or --ignore with the column's name."
            )
        if options.missing == "drop" or number in special:
            is_dropped |= gaps
    sheet.drop_incomplete(is_dropped)
