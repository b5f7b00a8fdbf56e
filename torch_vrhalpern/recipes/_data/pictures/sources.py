"""The files of a folder or of a zip archive, by their paths from its top. An archive is never unpacked to disk."""

import contextlib
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

MAX_FILES = 2_000_000
MAX_UNPACKED = 16 * 2**30  # bytes
UNREADABLE = (OSError, EOFError, zipfile.BadZipFile, zlib.error)  # what reading a damaged file raises
_HIDDEN = "hidden files or folders"
_ENCRYPTED, _IN_UTF8 = 0x1, 0x800  # flags of an archive's member


class Source(contextlib.ExitStack):
    """A folder or an archive.

    Attributes:
        skipped: the reason -> the names.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.files: list[str] = []
        self.skipped: dict[str, list[str]] = {}

    def open(self, file: str) -> IO[bytes]:
        raise NotImplementedError

    def _add(self, file: str) -> None:
        self.files.append(file)
        if len(self.files) > MAX_FILES:
            raise ValueError(f"{self.path} is over the limit of {MAX_FILES:,} files. Give fewer.")

    def _skip(self, reason: str, name: str) -> None:
        self.skipped.setdefault(reason, []).append(name)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX"))


class Folder(Source):
    """Links are followed, as torchvision follows them."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._walk("", {path.resolve()})

    def _walk(self, below: str, above: set[Path]) -> None:
        names = sorted(os.listdir(self.path / below))
        if not names:
            self._skip("empty folders", below)
        for name in names:
            relative = os.path.join(below, name)
            path = os.path.join(self.path, relative)
            if _is_hidden(name):
                self._skip(_HIDDEN, relative)
            elif os.path.isfile(path):
                self._add(relative)
            elif os.path.isdir(path) and not any(each.is_relative_to(Path(path).resolve()) for each in above):
                self._walk(relative, above | {Path(path).resolve()})
            else:
                self._skip("links that lead nowhere or in a circle", relative)

    def open(self, file: str) -> IO[bytes]:
        return (self.path / file).open("rb")


class Archive(Source):
    """zipfile reads no more of a member than the size that it declares, so the declared sizes bound the work."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._members: dict[str, zipfile.ZipInfo] = {}
        with contextlib.ExitStack() as until_sound:
            self._archive = until_sound.enter_context(zipfile.ZipFile(path))
            self._check(self._archive.infolist())
            for parts, member in sorted(members_of(self._archive), key=lambda pair: pair[0]):
                file = os.sep.join(parts)
                if any(map(_is_hidden, parts)):
                    self._skip(_HIDDEN, file)
                elif file in self._members:
                    self._skip("further files of one name", file)
                else:
                    self._add(file)
                    self._members[file] = member
            self.push(until_sound.pop_all())

    def _check(self, members: list[zipfile.ZipInfo]) -> None:
        size, remedy = sum(member.file_size for member in members), "Unpack it yourself, and give the folder."
        if size > MAX_UNPACKED:
            raise ValueError(
                f"{self.path} unpacks to {size / 2**30:,.1f} GiB, over the limit of {MAX_UNPACKED / 2**30:g}. {remedy}"
            )
        if any(member.flag_bits & _ENCRYPTED for member in members):
            raise ValueError(f"{self.path} is encrypted. {remedy}")
        # With the other methods, zipfile unpacks a block whole, whatever its size.
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
            raise ValueError(f"{self.path} is packed with another method than Deflate. {remedy}")

    def open(self, file: str) -> IO[bytes]:
        return self._archive.open(self._members[file])


def members_of(archive: zipfile.ZipFile) -> Iterator[tuple[list[str], zipfile.ZipInfo]]:
    """The files, each with the parts of its path."""
    for member in archive.infolist():
        name = member.filename.replace("\\", "/")
        if not member.flag_bits & _IN_UTF8:  # many programs write UTF-8 without saying so
            with contextlib.suppress(UnicodeError):
                name = name.encode("cp437").decode()
        parts = [part for part in name.split("/") if part not in ("", ".")]
        if parts and not name.endswith("/"):
            yield parts, member
