"""One sheet of an .xlsx workbook."""

import contextlib
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import openpyxl

from ...._runtime import checks
from .cells import Exact
from .strings import listed

MAX_CELLS = 5_000_000
MAX_UNPACKED_BYTES = 256 * 2**20


def read_sheet(data: bytes, name: str | None) -> tuple[list[list[str]], list[str]]:
    """The rows, with the values that formulas had when the file was saved, and notes."""
    with _opened(data, values=True) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        filled = [title for title, sheet in sheets.items() if any(map(any, _rows(sheet)))]
        shown = [title for title in filled if sheets[title].sheet_state == "visible"] or filled or list(sheets)[:1]
        if name is None and len(shown) != 1:
            raise _Refused(f"it has the sheets {listed(shown)}. Choose one with --sheet.")
        name = shown[0] if name is None else name
        if name not in sheets:
            raise _Refused(f"it has no sheet {name!r}.{checks.suggestion(name, sheets)} It has {listed(sheets)}.")
        rows = list(_rows(sheets[name]))
    if not all(map(all, rows)) or not rows:
        _refuse_uncomputed_formulas(data, name, rows)
    others = [title for title in filled if title != name]
    return rows, [f"Read sheet {list(sheets).index(name) + 1}, and not the other {len(others)}."] * bool(others)


class _Refused(ValueError):
    pass


@contextlib.contextmanager
def _opened(data: bytes, values: bool) -> Iterator[Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise _Refused(f"unpacked, it is over the limit of {MAX_UNPACKED_BYTES // 2**20} MiB. Save it as CSV.")
        with io.BytesIO(data) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which hold no values
            with contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=values)) as book:
                yield book
    except _Refused:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, LookupError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"it is not a whole .xlsx workbook ({error}). Save it again, as .xlsx or CSV.") from error


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # which some programs write wrongly
    cells = 0
    for row in sheet.iter_rows(values_only=True):
        cells += max(1, len(row))
        if cells > MAX_CELLS:
            raise _Refused(f"the sheet {sheet.title!r} is over the limit of {MAX_CELLS:,} cells. Save it as CSV.")
        yield [_text(value) for value in row]


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(int(value) if value % 1 == 0 and abs(value) < 1e15 else value)
    return "" if value is None else str(value).strip()


def _refuse_uncomputed_formulas(data: bytes, name: str, rows: list[list[str]]) -> None:
    """Refuse formulas that have no saved value, which would be read as empty cells."""
    with _opened(data, values=False) as book:
        for number, (written, computed) in enumerate(zip(_rows(book[name]), rows), 1):
            for formula, value in zip(written, computed):
                if formula.startswith("=") and not value and '""' not in formula:
                    raise _Refused(
                        f"row {number} has the formula {formula[:40]!r} and no value for it. "
                        "Open the workbook in a spreadsheet program, and save it."
                    )
