"""How a column spells its durations. Their values are seconds."""

import datetime
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .numbers import NumberForm, digits_of
from .times import DAY

_DURATION = re.compile(r"(?:(?P<days>-?\d{1,6}) days?,? \+?)?(\d{1,7}):([0-5]\d)(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?")


@dataclass
class DurationForm(NumberForm):
    """The text format of a column of durations.

    Attributes:
        style: "minutes" for 26:03, "seconds" for 26:03:00, "python" for 1 day, 2:03:00 or "pandas" for 1 days 02:03:00.
    """

    style: str = "seconds"

    def _spelled(self, value: float) -> str:
        if math.isnan(value):
            return self.gap
        duration = datetime.timedelta(seconds=value)
        if self.style in ("python", "pandas"):
            return str(duration if self.style == "python" else pd.Timedelta(duration))
        hours, rest = divmod(duration, datetime.timedelta(hours=1))
        text = f"{hours:0{self.least_digits}}{str(rest)[1:]}"
        return text.rpartition(":")[0] if self.style == "minutes" else text

    def value_of(self, given: Any) -> float:
        """The seconds in a duration, a number or a text."""
        if isinstance(given, datetime.timedelta):
            return given.total_seconds()
        found = _DURATION.fullmatch(str(given).strip())
        return float(given) if found is None else _seconds_in(found)


def _seconds_in(found: re.Match) -> float:
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
    return DAY * days + 3600 * hours + 60 * minutes + seconds


def read_durations(cells: list[str]) -> tuple[DurationForm | None, np.ndarray]:
    """No form if all could be times of day. The values have NaN for each cell that is no duration."""
    values = np.full(len(cells), np.nan)
    if not any(map(_DURATION.fullmatch, cells[:50])):
        return None, values
    found = {index: each for index, cell in enumerate(cells) if (each := _DURATION.fullmatch(cell))}
    values[list(found)] = list(map(_seconds_in, found.values()))
    with_days = [each[0] for each in found.values() if each["days"]]
    if with_days:
        style = "python" if "," in with_days[0] else "pandas"
    elif np.nanmax(values) > DAY:
        style = "seconds" if any(each["seconds"] for each in found.values()) else "minutes"
    else:
        return None, values
    return DurationForm(digits_of(values), min(len(each[2]) for each in found.values()), style=style), values
