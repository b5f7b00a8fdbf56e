"""Configs from YAML files and command-line overrides."""

import dataclasses
import logging
import re
import typing
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import yaml

from ..._runtime import checks
from .._data.text.settings import ALIASES, NULL, read_settings, unknown_setting
from .config_upgrades import CONFIG_FILE, RETIRED

Config = TypeVar("Config")
_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_GROUPED = re.compile(r"[1-9]\d{0,2}([,_' ]\d{3})+")


def flatten(config: Any) -> dict[str, Any]:
    """Dotted key -> value."""
    flat: dict[str, Any] = {}
    for name, value in vars(config).items():
        if dataclasses.is_dataclass(value):
            flat |= {f"{name}.{inner}": item for inner, item in vars(value).items()}
        else:
            flat[name] = value
    return flat


def given_in(config: Any) -> dict[str, Any]:
    """Dotted key -> value, for the settings that the user has not left open."""
    return {key: value for key, value in flatten(config).items() if value is not None}


def unflatten(kind: type[Config], flat: dict[str, Any]) -> Config:
    values = {key: value for key, value in flat.items() if "." not in key}
    for name, hint in typing.get_type_hints(kind).items():
        if dataclasses.is_dataclass(hint):
            inner = {key.partition(".")[2]: value for key, value in flat.items() if key.startswith(f"{name}.")}
            values[name] = hint(**inner)  # type: ignore[operator]
    return kind(**values)


def dump(config: Any) -> str:
    return yaml.safe_dump(CONFIG_FILE.stamped(dataclasses.asdict(config)), sort_keys=False, allow_unicode=True)


def _types(kind: type, key: str) -> tuple[Any, ...]:
    """The types that a setting may have."""
    section, _, name = key.rpartition(".")
    hint = typing.get_type_hints(typing.get_type_hints(kind)[section] if section else kind)[name]
    return (hint,) if typing.get_origin(hint) in (None, typing.Literal) else typing.get_args(hint)


def _value(key: str, types: tuple[Any, ...], text: str) -> Any:
    if type(None) in types and (text is NULL or (text.lower() in ("none", "null", "~") and str not in types)):
        return None
    if types[0] is str:
        return text
    if typing.get_origin(types[0]) is typing.Literal:
        checks.one_of(key, text, typing.get_args(types[0]))
        return text
    try:
        if types[0] is bool:
            return _TRUTH[text.lower()]
        if types[0] is float:
            above, _, below = text.partition("/")
            return float(above) / float(below or 1)
        number = Decimal(re.sub(r"\D", "", text) if _GROUPED.fullmatch(text) else text)
        if abs(number) < 10**30 and number == int(number) and not re.fullmatch(r"\d+\.\d{3}", text):
            return int(number)
    except (KeyError, ValueError, ArithmeticError):
        pass
    wanted = {
        bool: "true or false",
        int: "a whole number, such as 10000 or 1e4",
        float: "a number, such as 0.5 or 8/255",
    }
    raise ValueError(f"{key} is {text!r}. Give {wanted[types[0]]}.")


def _from_words(kind: type, words: Sequence[str], known: Sequence[str]) -> Iterator[tuple[str, str]]:
    waiting = list(words)
    while waiting:
        key, equals, value = waiting.pop(0).removeprefix("--").partition("=")
        key = ALIASES.get(key, key.replace("-", "_"))
        if key not in known:
            raise ValueError(
                f"On the command line, {_no_setting(key) if key in RETIRED else unknown_setting(key, known)}"
            )
        if equals:
            yield key, value
        elif waiting and not waiting[0].startswith("--"):
            yield key, waiting.pop(0)
        elif bool in _types(kind, key):
            yield key, "true"
        else:
            raise ValueError(f"On the command line, --{key} has no value. Put one after it.")


def overrides_in(kind: type, words: Sequence[str], known: Sequence[str]) -> dict[str, Any]:
    """The values of arguments such as `--optimizer.lr 1e-3`."""
    return _values(kind, "On the command line", list(_from_words(kind, words, known)))


def _values(kind: type, where: str, settings: list[tuple[str, str]]) -> dict[str, Any]:
    try:
        return {key: _value(key, _types(kind, key), text) for key, text in settings}
    except ValueError as error:
        raise ValueError(f"{where}, {error}") from None


def _no_setting(key: str) -> str:
    return f"{key} is no longer a setting. Leave it out; CHANGELOG.md says what takes its place."


def _read(kind: type, path: Path, is_a_runs: bool) -> dict[str, Any]:
    """A file without a stamp is of today's format."""
    known = list(flatten(kind()))
    written = dict(read_settings(path, known, also=RETIRED))
    stamp = written.pop("format", str(CONFIG_FILE.version))
    try:
        texts = CONFIG_FILE.upgraded(written, int(stamp) if stamp.isdecimal() else repr(stamp))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if unknown := [key for key in texts if key not in known]:
        raise ValueError(f"In {path}, {_no_setting(unknown[0])}")
    dropped = [f"{key}: {text}" for key, text in written.items() if key not in texts and text != "null"]
    if dropped and not is_a_runs:
        logging.getLogger("torch_vrhalpern").warning(
            "%s is from an earlier release. These lines no longer apply (see CHANGELOG.md): %s.",
            path,
            "; ".join(dropped),
        )
    return _values(kind, f"In {path}", list(texts.items()))


def load(kind: type[Config], files: Sequence[Path], overrides: Sequence[str] = (), run: Path | None = None) -> Config:
    """The settings of a `run`'s own config file, then of each other file, then of the command line's arguments."""
    values = {} if run is None else _read(kind, run, is_a_runs=True)
    for path in files:
        values |= _read(kind, path, is_a_runs=False)
    return unflatten(kind, values | overrides_in(kind, overrides, list(flatten(kind()))))
