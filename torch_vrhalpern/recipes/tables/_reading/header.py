"""From the rows of a text file or workbook to a sheet: titles, the header, and rows that are no samples."""

import csv
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, repeat, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._data.reading import Options
from ..._data.text.cells import is_missing, is_number, looks_numeric
from ..._data.text.grid import MAX_CELLS, Row, Stream, place_of, title_note
from ..._data.text.strings import listed
from .._lexicon import HEADER_WORDS, mentions
from .sheet import Dialect, Sheet

_TOTAL = re.compile(r"(grand )?(total|totals|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)
_AT_A_TIME = 10_000  # rows, which take ten times the memory as Python's strings


def sheet_of_rows(source: str, stream: Stream, options: Options) -> Sheet:
    head, notes, problems = list(islice(stream.rows, 1000)), stream.notes, []
    if len(head) < 2:
        raise ValueError("it has fewer than two rows. Give a header, and one row for each sample.")
    width = statistics.median_low(sum(map(bool, row.cells)) for row in head[-100:])
    while len(head) > 2 and _is_title(head[0].cells, width):
        notes.append(title_note(head.pop(0)))
    is_text = bool(stream.delimiter)
    if is_text:
        _align_header(head)
    columns, rows, lengths = _as_columns(chain(head, stream.rows), is_text)
    positions = [position for position, column in enumerate(columns) if (column != "").any()]
    columns = [columns[position] for position in positions]
    first, *body = ([*cells] for cells in zip(*(column[:200].tolist() for column in columns)))
    has_header = _has_header(first, body, options)
    if has_header is None:
        problems.append(f"the first row, {listed(first, 5)}, may be names or a sample. Pass --header true or false.")
    dialect = Dialect(stream.delimiter or ",", has_header=has_header is not False)
    names = list(map(str, first if dialect.has_header else range(1, len(first) + 1)))
    if not dialect.has_header:
        notes.append("Found no header, so the columns are named 1, 2 and so on.")
    for spaced, some_rows in (dialect.spaced_names, rows[:1]), (dialect.spaced_cells, rows[1:50]):
        found = _spaced(stream, some_rows)
        spaced += [name for name, position in zip(names, positions) if position in found]

    sheet = Sheet(source, names, columns, rows, positions, dialect, None, not is_text, notes, problems)
    is_sample = np.arange(len(rows)) >= dialect.has_header
    for row in range(1, 1 + _further_headers(body) if dialect.has_header else 1):
        is_sample[row] = False
        notes.append(f"Skipped row {rows[row]}, which holds units or a second header.")
    if is_text:
        is_sample &= _has_usual_length(sheet, np.minimum(lengths, positions[-1] + 1))
    sheet.keep_rows(is_sample & ~_repeats_header(sheet) & ~_is_total(sheet))
    if len(sheet.rows) == 0:
        sheet.refuse_problems()
    return sheet


def _is_title(row: list[str], width: int) -> bool:
    filled = [cell for cell in row if cell]
    is_short = 2 * len(filled) < width or (len(filled) == 1 and width == 2 and bool(row[0]))
    return is_short and not all(map(looks_numeric, filled))


def _align_header(head: list[Row]) -> None:
    """R writes no cell above the row names."""
    first, length = head[0].cells, len(head[1].cells)
    is_one_short = len(first) == length - 1 and any(any(row.cells[length - 1 :]) for row in head)
    if is_one_short and not any(map(is_number, first)):
        first.insert(0, "")


def _as_columns(rows: Iterator[Row], is_text: bool) -> tuple[list[pd.Series], np.ndarray, np.ndarray]:
    """The columns, and each row's number and length. A workbook's cells keep their types."""
    pieces: list[list] = []
    numbers: list[int] = []
    lengths: list[int] = []
    while some := list(islice(rows, _AT_A_TIME)):
        numbers += [row.number for row in some]
        lengths += [len(row.cells) for row in some]
        if len(numbers) * max(len(pieces), *lengths[-len(some) :]) > 2 * MAX_CELLS:
            raise ValueError(f"its longest row takes it over the limit of {MAX_CELLS:,} cells. Check the separators.")
        columns = zip_longest(*(row.cells for row in some), fillvalue="")
        pieces += [[[""] * (len(numbers) - len(some))] for _ in range(max(lengths[-len(some) :]) - len(pieces))]
        for column, cells in zip(pieces, chain(columns, repeat(("",) * len(some)))):
            column.append(pa.array(cells, pa.string()) if is_text else cells)
    return [_joined(column, is_text) for column in pieces], np.array(numbers), np.array(lengths)


def _joined(pieces: list, is_text: bool) -> pd.Series:
    if is_text:
        return pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(pieces, pa.string())))
    return pd.Series(list(chain.from_iterable(pieces)), dtype=object)


def _has_header(first: list[str], body: list[list[str]], options: Options) -> bool | None:
    """Whether the first row is a header, or None if the file is ambiguous."""
    if options.header is not None:
        return options.header
    pro, contra, body = 0, 0, [row for row in body if row != first] or body
    for cell, below in zip(first, zip(*body)):
        holds_numbers = 2 * sum(map(looks_numeric, below)) > len(below)
        pro += holds_numbers and bool(cell) and not looks_numeric(cell)
        contra += looks_numeric(cell) if holds_numbers else bool(cell) and cell in below
    numbers = [cell for cell in first if is_number(cell)]
    is_named = options.label in first and not is_number(options.label or "")
    if not (pro or contra or is_named) and any(map(_looks_like_a_sample, first, zip(*body))):
        return None
    if not contra or (pro > 1 and not numbers) or is_named:
        return True
    if len(numbers) > 2 and numbers == [str(number) for number in range(len(numbers))]:
        return True  # as pandas names columns
    are_whole = len(numbers) > 1 and all(cell.isdecimal() and len(cell) < 10 for cell in numbers)
    rise = are_whole and sorted(set(map(int, numbers))) == list(map(int, numbers))
    return None if pro or not first[0] or rise else False


def _looks_like_a_sample(cell: str, below: Sequence[str]) -> bool:
    """Whether it is spelt like the cells below it, which mostly differ, and has no word that is usual in a header."""

    def shape(text: str) -> str:
        letters = "".join(
            "A" if each.isupper() else "a" if each.isalpha() else "0" if each.isdigit() else each for each in text
        )
        return "@" if "@" in text else re.sub(r"(.)\1+", r"\1", letters)

    is_alike = 2 * len(set(below)) > len(below) > 10 and 5 * sum(shape(each) == shape(cell) for each in below) > len(
        below
    )
    return is_alike and ("@" in cell or not mentions(cell, HEADER_WORDS))


def _further_headers(body: list[list[str]]) -> int:
    """How many rows belong to the header. Exports of surveys have up to two."""
    count = 0
    while count < 2 and (_holds_units(body[count:], may_be_one=True) or _holds_no_answer(body[count:])):
        count += 1
    return count


def _holds_no_answer(body: list[list[str]]) -> bool:
    """Whether the first row is a second header: in nearly all categorical columns, its word occurs nowhere else."""
    choices = [cells for cells in zip(*body) if cells[0] and 0 < len(set(cells[2:])) <= min(10, len(cells) / 10)]
    unlike = [cells for cells in choices if cells[0] not in cells[2:] and not is_number(cells[0])]
    return len(unlike) >= max(3, 0.8 * len(choices))


def _holds_units(body: list[list[str]], may_be_one: bool = False) -> bool:
    """Whether the first row has words, and no number, above the columns of numbers."""
    above = [cells[0] for cells in zip(*body) if 2 * sum(map(is_number, cells[1:])) > len(cells)]
    words = [cell for cell in above if not is_missing(cell) and not any(cell in row for row in body[1:])]
    is_alone = may_be_one and len(words) == 1 and len(body[0]) > 2 and sum(map(bool, body[0])) == 1
    return (len(words) > 1 or is_alone) and not any(map(is_number, above))


def _spaced(stream: Stream, rows: Iterable[int]) -> set[int]:
    """The positions at which every cell of these rows begins with a space."""
    lines: Sequence[str] = [stream.first_lines[row - 1] for row in rows if row <= len(stream.first_lines)]
    if stream.delimiter in ("", " "):
        return set()
    columns = zip(*csv.reader((line for line in lines if '"' not in line), delimiter=stream.delimiter))
    return {position for position, cells in enumerate(columns) if all(cell.startswith(" ") for cell in cells)}


def _has_usual_length(sheet: Sheet, lengths: np.ndarray) -> np.ndarray:
    usual = np.bincount(lengths).argmax()
    if len(odd := np.flatnonzero(lengths != usual)):
        others = f" The rows {listed(map(str, sheet.rows[odd[1:]]))} differ too." if len(odd) > 1 else ""
        sheet.problems.append(
            f"row {sheet.rows[odd[0]]} has {lengths[odd[0]]} cells, and most have {usual}. Complete or delete it, and "
            f"put quotes around text that holds the separator.{others}"
        )
    return lengths == usual


def _repeats_header(sheet: Sheet) -> np.ndarray:
    repeats = np.arange(len(sheet.rows)) > 0
    for name, column in zip(sheet.names, sheet.columns):
        repeats &= (column == name).to_numpy(bool)
    sheet.problems += [f"row {number} repeats the header. Delete it." for number in sheet.rows[repeats][:10]]
    return repeats


def _is_total(sheet: Sheet) -> np.ndarray:
    is_total = np.zeros(len(sheet.rows), bool)
    for column, position in zip(sheet.columns, sheet.positions):
        cell = column.iloc[-1]
        if _TOTAL.fullmatch(cell) and not (column[1:-1] == cell).any():
            is_total[-1] = True
            place = place_of(int(sheet.rows[-1]), position)
            sheet.problems.append(f"{place} holds {cell!r}, so that row is no sample. Delete it.")
    return is_total
