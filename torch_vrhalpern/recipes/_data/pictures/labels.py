"""Classes that are written in a file beside the pictures: StyleGAN's dataset.json, or a table of file names."""

import contextlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile, islice
from typing import Any, NamedTuple

from ...._runtime import checks
from ..endings import suffix_of
from ..reading import Options
from ..text.grid import stream_rows, within_limit
from ..text.strings import decode, listed, tidied
from .layout import Part, split_named
from .sources import UNREADABLE, Source

_TABLES = (".csv", ".tsv", ".xlsx", ".jsonl")
_MOST_TABLES = 20  # more are notes on single pictures
_SAMPLED_ROWS = 200  # from which the column of file names is recognised


class _Names:
    """Finds a picture by its path, by the end of its path, or by either without the file's ending."""

    def __init__(self, pictures: list[str]) -> None:
        self._by_name: dict[str, list[tuple[list[str], str]]] = {}
        for picture in pictures:
            *folders, name = tidied(picture).split(os.sep)
            for key in name, os.path.splitext(name)[0]:
                self._by_name.setdefault(key, []).append((folders, picture))

    def candidates(self, written: str, table: str) -> list[str]:
        """The pictures that a name may mean. Those in the table's folder are preferred, and then those of its split."""
        *given, name = [part for part in re.split(r"[/\\]", tidied(written)) if part not in ("", ".", "..")] or [""]
        *home, own_name = table.split(os.sep)

        def agrees(folders: list[str]) -> bool:
            """Whether two paths match where they overlap.

            Above the table's folder, a path may be from another computer.
            """
            below = folders[len(home) :] if folders[: len(home)] == home else folders
            return all(one == other for one, other in zip(reversed(given), reversed(below)))

        found = [each for each in self._by_name.get(name, ()) if agrees(each[0])]
        split = next((word for word in ("train", "test", "val") if word in own_name.lower()), "train")
        found = [each for each in found if each[0] == home + given] or found
        found = [each for each in found if each[0][: len(home)] == home] or found
        found = [each for each in found if split in map(split_named, each[0])] or found
        return [picture for _, picture in found]


class Labels:
    """The classes that label files give the pictures.

    Attributes:
        files: those that were read.
    """

    def __init__(self, source: Source, names: _Names) -> None:
        self._source, self._names = source, names
        self._classes: dict[str, str] = {}
        self.files: list[str] = []
        self.notes: list[str] = []

    def add(self, file: str, pairs: Iterable[tuple[str, str]]) -> None:
        """Add a file's labels. Each pair is a picture's name as it is written there, and its class."""
        absent = []
        for written, label in pairs:
            found = self._names.candidates(written, file)
            if len(found) > 1:
                raise ValueError(
                    f"{self._source.path / file} names {written!r}, which may be {listed(found, 3)}. "
                    "Write the pictures' folders and endings in it."
                )
            if not found:
                absent.append(written)
            elif label and self._classes.setdefault(found[0], tidied(label)) != tidied(label):
                raise ValueError(
                    f"{self._source.path / file} gives {written!r} the class {label!r}, and it already has "
                    f"{self._classes[found[0]]!r}. Give each picture one class, or pass --label none."
                )
        self.files.append(file)
        if absent:
            self.notes.append(f"{file} names {len(absent):,} pictures that are not there: {listed(absent, 3)}.")

    def is_empty(self) -> bool:
        return not self._classes

    def given_to(self, parts: list[Part]) -> list[Part]:
        """A split in which no picture has a class stays whole, without labels."""
        results = []
        for part in parts:
            known = [picture for picture in part.pictures if picture in self._classes]
            results.append(Part(known, [self._classes[picture] for picture in known]) if known else part)
            if known and (others := [picture for picture in part.pictures if picture not in self._classes]):
                self.notes.append(
                    f"Skipped {len(others):,} pictures without a class: {listed(others, 3)}. With --label none, all "
                    "are used."
                )
        if results[0].labels is None and (self._classes or self.notes):
            raise ValueError(
                f"{listed(self.files)} in {self._source.path} gives no training picture a class. Correct the names "
                "in it, or pass --label none."
            )
        verb = "Took the classes from" if self._classes else "There are no classes in"
        self.notes.insert(0, f"{verb} {listed(self.files)}.")
        return results


def labels_in(source: Source, pictures: list[str], options: Options) -> Labels | None:
    """The labels that files give these pictures, or None if the folders are the classes."""
    if options.label not in (None, "none"):
        return _from_tables(source, _Names(pictures), str(options.label), options.encoding)
    files = _dataset_files(source)
    if not files or options.label or options.layout in ("classes", "flat"):
        return None
    labels = Labels(source, _Names(pictures))
    for file in files:
        with _naming(source, file, "Mend or remove it, or pass --label none."):
            content = json.loads(decode(_content(source, file)))
            pairs = _pairs_in(content["labels"] or []) if isinstance(content, dict) and "labels" in content else None
        if pairs is not None:
            labels.add(file, pairs)
    return labels if labels.files else None


def _dataset_files(source: Source) -> list[str]:
    return [file for file in source.files if os.path.basename(file).lower() == "dataset.json"]


def _pairs_in(entries: Any) -> list[tuple[str, str]]:
    pairs = list(entries.items()) if isinstance(entries, dict) else entries
    for pair in pairs if isinstance(pairs, list) else [pairs]:
        if not (isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[1], int | str)):
            raise ValueError(f"it has the label {json.dumps(pair)[:60]}, in place of a file's name and one class")
    return [(str(name), str(label)) for name, label in pairs]


class _Table(NamedTuple):
    """A table that has the pictures' file names in the column `names`."""

    file: str
    header: list[str]
    rows: Iterator[list[str]]
    names: int

    def others(self) -> list[str]:
        return [name for column, name in enumerate(self.header) if name and column != self.names]


def _from_tables(source: Source, names: _Names, label: str, encoding: str | None) -> Labels:
    labels, offered, faults = Labels(source, names), [], []
    for file in _table_files(source):
        try:
            table = _table(source, file, names, encoding)
        except ValueError as error:  # which matters only if no other table has the column
            faults.append(str(error))
            continue
        offered += [] if table is None else table.others()
        if table is not None and tidied(label) in table.others():
            column = table.header.index(tidied(label))
            with _naming(source, file, "Mend it."):
                pairs = [(row[table.names], row[column]) for row in table.rows]
            labels.add(file, pairs)
    if labels.files and labels.is_empty():
        raise ValueError(f"The column {label!r} in {listed(labels.files)} gives no picture a class. Choose another.")
    if labels.files:
        return labels
    if offered and not faults:
        checks.one_of("label", label, list(dict.fromkeys(offered)))
    raise ValueError(
        " ".join(faults)
        or f"--label needs a table in {source.path} with a header and a column of the pictures' file names, and there "
        "is none. Add one, or leave --label out to take the subfolders for classes."
    )


def hints(source: Source, pictures: list[str], options: Options) -> list[str]:
    """Notes on files of classes that were not used."""
    if options.label is not None:
        return []
    notes, files = [], _table_files(source)
    names = _Names(pictures if files else [])
    for file in files:
        with contextlib.suppress(ValueError):
            if (table := _table(source, file, names, options.encoding)) and table.others():
                notes.append(f"For the classes in {file}, pass --label with one of: {listed(table.others())}.")
    return notes


def _table_files(source: Source) -> list[str]:
    """The tables that may hold labels. A competition's sample submission is skipped, as its classes are made up."""
    files = [file for file in source.files if suffix_of(file) in _TABLES and "submission" not in file.lower()]
    return sorted(files, key=lambda file: file.count(os.sep))[:_MOST_TABLES]


def _table(source: Source, file: str, names: _Names, encoding: str | None) -> _Table | None:
    with _naming(source, file, "Mend or remove it."):
        rows = dropwhile(lambda row: sum(map(bool, row)) < 2, _rows(_content(source, file), file, encoding))  # titles
        header = [tidied(cell) for cell in next(rows, [])]
        padded = (row + [""] * (len(header) - len(row)) for row in rows)
        first = list(islice(padded, _SAMPLED_ROWS))

    def fitness(column: int) -> tuple[int, bool, bool]:
        """Classes or row numbers may look like the names of numbered files, but have no endings."""
        found = {row[column] for row in first if names.candidates(row[column], file)}
        is_so_named = re.search(r"file|path|image|img|(^|_)id$", header[column], re.IGNORECASE) is not None
        return len(found) * (1 + any(os.path.splitext(cell)[1] for cell in found)), is_so_named, bool(header[column])

    best = max(range(len(header)), key=fitness, default=None)
    return None if best is None or not fitness(best)[0] else _Table(file, header, chain(first, padded), best)


def _rows(content: bytes, file: str, encoding: str | None) -> Iterator[list[str]]:
    """The header comes first."""
    if suffix_of(file) != ".jsonl":
        yield from (row.cells for row in stream_rows(content, file, None, "Use a smaller table.", encoding).rows)
        return
    records = [json.loads(line) for line in decode(content, encoding).split("\n") if line.strip()]
    if not all(isinstance(record, dict) for record in records):
        raise ValueError("a line of it is no JSON object")
    yield (keys := list(dict.fromkeys(chain.from_iterable(records))))
    yield from (["" if record.get(key) is None else str(record[key]) for key in keys] for record in records)


def _content(source: Source, file: str) -> bytes:
    with source.open(file) as opened:
        return within_limit(opened, "Use a smaller file.")


@contextlib.contextmanager
def _naming(source: Source, file: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, RecursionError, *UNREADABLE) as error:
        raise ValueError(f"{source.path / file} cannot be read ({str(error).rstrip('.')}). {remedy}") from None
