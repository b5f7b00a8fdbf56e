"""Configs from YAML files and command-line overrides."""

import dataclasses
import re
import typing
from argparse import ArgumentError
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml
from jsonargparse import ArgumentParser

from .._files.settings import read_settings, unknown_setting
from .._runtime import checks

Config = TypeVar("Config")


def flatten(config: Any) -> dict[str, Any]:
    """Dotted key -> value."""
    flat: dict[str, Any] = {}
    for key, value in dataclasses.asdict(config).items():
        flat |= {f"{key}.{inner}": item for inner, item in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def dump(config: Any) -> str:
    return yaml.safe_dump(dataclasses.asdict(config), sort_keys=False, allow_unicode=True)


def _argument(kind: type, key: str, value: str) -> str:
    section, _, name = key.rpartition(".")
    hints = typing.get_type_hints(typing.get_type_hints(kind)[section] if section else kind)
    for hint in hints[name], *typing.get_args(hints[name]):
        if typing.get_origin(hint) is typing.Literal and not (value == "null" and hint is not hints[name]):
            checks.one_of(key, value, typing.get_args(hint))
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
    arguments = [argument for path in files for argument in read_settings(path, known)]
    if files:
        arguments.insert(0, ("format", "1"))  # which a file did not have to state while there was no other
    words = iter(overrides)
    for word in words:
        key, equals, value = word.removeprefix("--").partition("=")
        key = key.replace("-", "_")
        if key not in known:
            raise ValueError(f"On the command line, {unknown_setting(key, known)}")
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
