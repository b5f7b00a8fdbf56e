"""Settings in a YAML file, as the text that was written."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import yaml

from ...._runtime import checks
from .strings import decode

MAX_BYTES = 64 * 1024
_MAX_DEPTH = 8
_ODD_SPACE = re.compile(r"[\w. \t]*?(?::[ \t]*)?([\xa0\u2000-\u200b\u202f\u3000])")  # before a line's value


class _Null(str):
    """YAML's null, which is told from the text "null" by its identity."""


NULL = _Null("null")
ALIASES = {"optimizer": "optimizer.name", "from": "start_from"}


def _settings(node: yaml.Node, prefix: str = "") -> Iterator[tuple[str, str, int]]:
    """Dotted keys, their values as written, and their lines. The config's types decide what a value means."""
    line = node.start_mark.line + 1
    if isinstance(node, yaml.ScalarNode) and prefix:
        yield prefix[:-1], NULL if node.tag.endswith(":null") else node.value, line
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            yield from _settings(value, f"{prefix}{key.value}.")
    else:
        raise ValueError(f"line {line}: expected `key: value`, with a single value. Correct that line.")


def read_settings(path: Path, known: Sequence[str], also: Sequence[str] = ()) -> list[tuple[str, str]]:
    """The keys in `also` are let through, and never suggested."""
    if not path.is_file():
        raise FileNotFoundError(f"The config {path} is not a file. Check the path.")
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    text = ""
    try:
        if len(data) > MAX_BYTES:
            raise ValueError(f"a config may have {MAX_BYTES // 1024} KiB at most. Is this the right file?")
        text, depth = decode(data), 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if isinstance(event, yaml.AliasEvent) or depth > _MAX_DEPTH or getattr(event, "tag", None):
                raise ValueError("aliases (*name), tags (!name) and deep nesting are not read. Write the values out.")
        root = yaml.compose(text, yaml.SafeLoader)
        arguments: dict[str, str] = {}
        for key, value, line in _settings(root) if root is not None and root.value else ():
            if value == "null" and any(name.startswith(f"{key}.") for name in known):
                continue  # a section whose lines are all commented out
            key = ALIASES.get(key, key)
            if key not in known and key not in also:
                raise ValueError(f"line {line}: {unknown_setting(key, known)}")
            if key in arguments:
                raise ValueError(f"line {line}: {key} is set twice. Keep one.")
            if value != value.lstrip() and (cause := _odd_space(text)):
                raise ValueError(cause)
            arguments[key] = value
        return list(arguments.items())
    except UnicodeError:
        raise ValueError(f"{path} is not Unicode text. Save it as UTF-8.") from None
    except yaml.YAMLError as error:
        if cause := _odd_space(text):
            raise ValueError(f"{path}: {cause}") from None
        problem = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise ValueError(f"{path} is not valid YAML: {problem} Indent with spaces, and write `key: value`.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {_odd_space(text) or error}") from None


def _odd_space(text: str) -> str | None:
    """Text that is copied from a web page has spaces which YAML takes for letters."""
    for number, line in enumerate(text.splitlines(), 1):
        if found := _ODD_SPACE.match(line):
            name = f"{unicodedata.name(found[1]).lower()} (U+{ord(found[1]):04X})"
            return f"line {number} has a {name}, which YAML takes for a letter. Type a plain space."
    return None


def unknown_setting(key: str, known: Sequence[str]) -> str:
    nested = [name for name in known if name.endswith(f".{key}")]
    hint = f" Did you mean {nested[0]!r}?" if nested else checks.suggestion(key, known)
    return f"there is no setting {key!r}.{hint} --help lists them all."
