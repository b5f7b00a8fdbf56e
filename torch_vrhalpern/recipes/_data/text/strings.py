"""The text that users hand us: decoding it, sorting names, and showing them."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Sequence

import chardet

# Unicode, and the code pages in which Windows saves text. Among all, short files would be misread more often.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1250", "cp1251", "cp1252", "cp1254", "cp932", "cp949", "gb18030"),
)


def encoding_of(data: bytes) -> str:
    return codecs.lookup(
        chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=max(1, len(data)))["encoding"] or "utf-8"
    ).name


def printable(name: str) -> str:
    """A name from a user's file, without the control characters that a terminal would act on."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)


def tidied(text: str) -> str:
    """One form for texts that look alike: plain spaces, none at the ends, and accents joined to their letters."""
    return unicodedata.normalize("NFC", text.strip().replace("\u00a0", " "))


def places_among(known: Sequence[str], names: Iterable[str]) -> list[int | None]:
    """Each name's place among the known ones: that of the same spelling, or else of one that looks alike."""
    exact = {name: place for place, name in enumerate(known)}
    alike = {tidied(name): place for name, place in exact.items()}
    return [exact.get(name, alike.get(tidied(name))) for name in names]


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sort names by value if all are numbers, and otherwise as torchvision does."""
    distinct = sorted(set(names))
    return sorted(distinct, key=float) if all(re.fullmatch(r"-?\d+(\.\d+)?", name) for name in distinct) else distinct


def listed(names: Iterable[str], most: int = 12) -> str:
    names = list(map(printable, names))
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text with plain line ends. Raises UnicodeError if the bytes are not of that encoding."""
    text = data.decode(encoding or encoding_of(data))
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
