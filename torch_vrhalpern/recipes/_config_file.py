"""Configs from YAML files and command-line overrides."""

import dataclasses
import re
import typing
from argparse import ArgumentError
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml
from jsonargparse import ArgumentParser

from .. import _checks, _text

MAX_BYTES = 64 * 1024
_MAX_DEPTH = 8
Config = TypeVar("Config")


def flatten(config: Any) -> dict[str, Any]:
    """Dotted key -> value."""
    flat: dict[str, Any] = {}
    for key, value in dataclasses.asdict(config).items():
        flat |= {f"{key}.{inner}": item for inner, item in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def dump(config: Any) -> str:
    return yaml.safe_dump(dataclasses.asdict(config), sort_keys=False, allow_unicode=True)


def _settings(node: yaml.Node, prefix: str = "") -> Iterator[tuple[str, str, int]]:
    """Dotted keys, their values as written, and their lines. The config's types decide what a value means."""
    line = node.start_mark.line + 1
    if isinstance(node, yaml.ScalarNode) and prefix:
        yield prefix[:-1], "null" if node.tag.endswith(":null") else node.value, line
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            yield from _settings(value, f"{prefix}{key.value}.")
    else:
        raise ValueError(f"line {line}: expected `key: value`, with a single value. Correct that line.")


def _read(path: Path, known: Sequence[str]) -> list[tuple[str, str]]:
    if not path.is_file():
        raise FileNotFoundError(f"The config {path} is not a file. Check the path.")
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if len(data) > MAX_BYTES:
            raise ValueError(f"a config may have {MAX_BYTES // 1024} KiB at most. Is this the right file?")
        text, depth = _text.decode(data), 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if isinstance(event, yaml.AliasEvent) or depth > _MAX_DEPTH or getattr(event, "tag", None):
                raise ValueError("aliases (*name), tags (!name) and deep nesting are not read. Write the values out.")
        root = yaml.compose(text, yaml.SafeLoader)
        arguments: dict[str, str] = {}
        for key, value, line in _settings(root) if root is not None and root.value else ():
            if value == "null" and any(name.startswith(f"{key}.") for name in known):
                continue  # a section whose lines are all commented out
            if key not in known:
                raise ValueError(f"line {line}: {_unknown(key, known)}")
            if key in arguments:
                raise ValueError(f"line {line}: {key} is set twice. Keep one.")
            arguments[key] = value
        return list(arguments.items())
    except UnicodeError:
        raise ValueError(f"{path} is not Unicode text. Save it as UTF-8.") from None
    except yaml.YAMLError as error:
        problem = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise ValueError(f"{path} is not valid YAML: {problem} Indent with spaces, and write `key: value`.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _unknown(key: str, known: Sequence[str]) -> str:
    nested = [name for name in known if name.endswith(f".{key}")]
    hint = f" Did you mean {nested[0]!r}?" if nested else _checks.suggestion(key, known)
    return f"there is no setting {key!r}.{hint} --help lists them all."


def _argument(kind: type, key: str, value: str) -> str:
    section, _, name = key.rpartition(".")
    hints = typing.get_type_hints(typing.get_type_hints(kind)[section] if section else kind)
    if typing.get_origin(hints[name]) is typing.Literal:
        _checks.one_of(key, value, typing.get_args(hints[name]))
    if key.endswith(("evaluations", "epochs")) and re.fullmatch(r"\d+(\.\d+)?[eE]\+?\d{1,2}", value):
        value = str(round(float(value)))  # budgets are usually written like 1e6
    return f"--{key}={value}"


def _parser(kind: type) -> ArgumentParser:
    parser = ArgumentParser(exit_on_error=False, add_help=False, usage="", allow_abbrev=False)
    parser.add_class_arguments(kind)
    return parser


def load(kind: type[Config], files: Sequence[Path], overrides: Sequence[str] = ()) -> Config:
    """The defaults, then each file, then arguments such as `--optimizer.lr 1e-3`."""
    known, parser = list(flatten(kind())), _parser(kind)
    arguments = [argument for path in files for argument in _read(path, known)]
    words = iter(overrides)
    for word in words:
        key, equals, value = word.removeprefix("--").partition("=")
        key = key.replace("-", "_")
        if key not in known:
            raise ValueError(f"On the command line, {_unknown(key, known)}")
        arguments.append((key, value if equals else next(words, "")))
    try:
        values = parser.parse_args([_argument(kind, key, value) for key, value in arguments]).as_dict()
    except ArgumentError as error:
        where = "".join(f"{path} or " for path in files)
        raise ValueError(f"A setting in {where}the command line is wrong. {error}") from None
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if isinstance(values[field.name], dict):
            values[field.name] = field.default_factory(**values[field.name])  # type: ignore[operator]
    return kind(**values)
