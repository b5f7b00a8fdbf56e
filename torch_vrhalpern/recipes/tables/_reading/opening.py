"""From a file of any format, or a name, to a sheet."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..._data.data_settings import TABLE_ENDINGS, TABLE_NAMES
from ..._data.reading import Options
from ..._data.text.grid import GZIP, ZIP, stream_rows, within_limit
from ..._data.text.strings import listed
from .header import sheet_of_rows
from .sheet import Sheet, sheet_of_frame

MAX_PARQUET_CELLS = 250_000_000
_PARQUET = b"PAR1"
_REMEDY = "Save it as Parquet, with pandas.read_csv(...).to_parquet(...), or use fewer rows."


def open_table(source: str, options: Options) -> Sheet:
    if source in TABLE_NAMES:
        from sklearn.datasets import load_diabetes

        frame = load_diabetes(as_frame=True, scaled=False).frame
        return sheet_of_frame(frame.astype({name: int for name in frame if (frame[name] % 1 == 0).all()}), source)
    path = Path(source).expanduser()
    try:
        return _open(path, options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _open(path: Path, options: Options) -> Sheet:
    with path.open("rb") as file:
        if file.read(4) == _PARQUET or path.suffix.lower() in (".parquet", ".pq"):
            return _parquet(path, str(path))
        file.seek(0)
        data, name = _unpacked(within_limit(file, _REMEDY), path.name, options.sheet)
    if data.startswith(_PARQUET):
        return _parquet(io.BytesIO(data), str(path))
    is_member = options.sheet is not None and name.endswith(options.sheet) and name != path.name
    stream = stream_rows(data, name, None if is_member else options.sheet, _REMEDY, options.encoding)
    line_end = "\r\n" if b"\r" in data[:10_000] else "\n"
    del data
    sheet = sheet_of_rows(str(path), stream, options)
    if not sheet.is_workbook:
        sheet.dialect.encoding, sheet.dialect.line_end = stream.encoding, line_end
    return sheet


def _unpacked(data: bytes, name: str, member: str | None) -> tuple[bytes, str]:
    """The table inside an archive, and its name. Nothing is written to disk."""
    try:
        if data.startswith(GZIP):
            with gzip.open(io.BytesIO(data)) as file:
                return within_limit(file, _REMEDY), name.removesuffix(".gz")
        if name.lower().endswith(".zip") and data.startswith(ZIP):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                name = _table_among(archive.namelist(), member)
                with archive.open(name) as inner:
                    return within_limit(inner, _REMEDY), name
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"it is damaged or encrypted ({error}). Pack it again, or unpack it.") from None
    return data, name


def _table_among(names: list[str], chosen: str | None) -> str:
    shown = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    tables = [name for name in shown if name.lower().endswith(TABLE_ENDINGS)]
    found = [name for name in tables if chosen in (name, PurePosixPath(name).name)]
    found = found or [name for name in tables if not name.lower().endswith(".txt")] or tables
    if len(shown) == 1 and not PurePosixPath(shown[0]).suffix:  # as pandas names it
        found = shown
    if not found:
        raise ValueError("it holds neither a table nor several pictures. Check the path, or unpack the archives in it.")
    if len(found) > 1:
        raise ValueError(f"it holds the tables {listed(found)}. Choose one with --sheet.")
    return found[0]


def _parquet(file: Path | io.BytesIO, source: str) -> Sheet:
    try:
        with pq.ParquetFile(file) as opened:
            if opened.metadata.num_rows * opened.metadata.num_columns > MAX_PARQUET_CELLS:
                raise ValueError(f"it is over the limit of {MAX_PARQUET_CELLS:,} cells. Use fewer rows.")
            table = opened.read()
        frame = table.to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"it is not a whole Parquet file ({error}). Save it again.") from None
    for name, column in zip(table.column_names, table.columns):
        if (
            pa.types.is_integer(column.type) and name in frame and frame[name].dtype.kind == "f"
        ):  # for its missing values
            frame[name] = pd.array(column.to_pylist(), dtype="UInt64" if column.type == pa.uint64() else "Int64")
    levels = [name for name in frame.index.names if name not in frame.columns] if any(frame.index.names) else []
    if levels:
        frame = frame.reset_index(None if len(levels) == frame.index.nlevels else levels)
    return sheet_of_frame(frame.rename_axis([None] * frame.index.nlevels), source)
