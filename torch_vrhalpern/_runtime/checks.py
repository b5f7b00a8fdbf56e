"""Checks of numeric arguments, so that every error is worded the same way."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral
from typing import Any


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def positive(name: str, value: Any, example: float = 1.0) -> None:
    if not 0 < _number(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, but is {value!r}. Try {name}={example}.")


def non_negative(name: str, value: Any) -> None:
    if not 0 <= _number(value) < math.inf:
        raise ValueError(f"{name} must be a finite number that is not negative, but is {value!r}. Pass 0 or more.")


def fraction(name: str, value: Any, *, zero: bool = True, one: bool = False) -> None:
    """Require a number between 0 and 1; `zero` and `one` say whether that end is allowed."""
    number = _number(value)
    if not (0 < number < 1 or (zero and number == 0) or (one and number == 1)):
        interval = f"{'[' if zero else '('}0, 1{']' if one else ')'}"
        raise ValueError(f"{name} must lie in {interval}, but is {value!r}. Pass a number in that range.")


def count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but is {value!r}. Pass {least} or more.")


def at_most(name: str, value: int, limit: int) -> None:
    if value > limit:
        raise ValueError(f"{name} is {value:,}, over the limit of {limit:,}. Lower it.")


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} cannot be {value!r}.{suggestion(value, choices)} Choose one of {listed}.")


def suggestion(word: Any, known: Collection[Any]) -> str:
    """Return " Did you mean 'x'?" if a known word is close, and "" otherwise."""
    close = get_close_matches(str(word), [str(each) for each in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
