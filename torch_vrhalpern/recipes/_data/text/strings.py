"""The text that users hand us: decoding it, sorting names, and showing them."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Sequence

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """The Unicode encoding that the first bytes of a file show."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2]:  # UTF-16 without a mark
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def is_unicode(data: bytes) -> bool:
    try:
        data.decode(encoding_of(data))
    except UnicodeError:
        return False
    return True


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


def decode(data: bytes, fallback: str | None = None) -> str:
    """The text with plain line ends. Bytes that are not Unicode are read as `fallback`, or raise UnicodeError."""
    try:
        text = data.decode(encoding_of(data))
    except UnicodeError:
        if fallback is None:
            raise
        # Byte by byte, so that one stray byte does not spoil the UTF-8 around it.
        escaped = data.decode("utf-8", errors="surrogateescape")
        text = escaped.translate({0xDC00 + b: bytes([b]).decode(fallback, errors="replace") for b in range(128, 256)})
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
