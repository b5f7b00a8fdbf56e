"""How a column spells its dates and times. Their values are seconds since 1970, or since midnight."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.text.cells import TwoReadings

DAY = 86_400
ZONED_SPAN = -70 * 365 * DAY, 130 * 365 * DAY
_CLOCK = re.compile(
    r"(?P<joint>^|,? +|T)(?P<hour>\d\d?):\d\d(?P<second>:\d\d(?P<fraction>[.,]\d+)?)?(?P<half> ?[AaPp][Mm])?"
    r"(?P<zone> ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?))?$"
)
_END = 253_402_300_800  # of the year 9999. Its last microseconds round up to this in float64.
_MOST_SPELLINGS = 6  # in one column


@dataclass
class TimeForm:
    """The text format of a column of dates or times.

    Attributes:
        date, clock: formats as for strftime, where %-d has no zero in front. Either may be empty.
        digits: of a second.
        zone: the text after the time, which says how far it is from UTC.
        region: the time zone, such as Europe/Berlin, if that distance changes with the date.
    """

    date: str = "%Y-%m-%d"
    clock: str = ""
    digits: int = 0
    zone: str = ""
    gap: str = ""
    region: str = ""

    def offsets(self, values: np.ndarray) -> np.ndarray:
        """The offsets of local time from UTC, in seconds."""
        if self.region:
            return _offsets_in(self.region, values)
        return np.full(len(values), _offset_of(self.zone))

    def spell(self, values: np.ndarray) -> np.ndarray:
        is_gap, offsets = np.isnan(values), self.offsets(values)
        seconds, fractions = np.divmod(ticks_of(np.where(is_gap, 0, values + offsets), self.digits), 10**self.digits)
        days, seconds = np.divmod(seconds, DAY)
        before, has_fraction, after = self.clock.partition("%f")
        text = _formatted(days * DAY, self.date) + _formatted(seconds, before)
        if has_fraction:
            text += np.char.zfill(fractions.astype(str), self.digits).astype(object) + _formatted(seconds, after)
        distinct, places = np.unique(offsets, return_inverse=True)
        return np.where(is_gap, self.gap, text + np.array(list(map(self._zone_at, distinct)), object)[places])

    def _zone_at(self, offset: float) -> str:
        if not self.region or not self.zone:
            return self.zone
        hours, minutes = divmod(abs(int(offset)) // 60, 60)
        space, colon = " " * self.zone.startswith(" "), "" if re.search(r"\d{4}", self.zone) else ":"
        return f"{space}{'-' if offset < 0 else '+'}{hours:02}{colon}{minutes:02}"

    def read(self, cells: pd.Series) -> np.ndarray:
        """NaN for each cell in another spelling."""
        layout = (self.date + self.clock).replace("%-", "%")
        if self.zone.strip() in ("UTC", "GMT"):
            layout += self.zone
        elif self.zone:
            layout += " %z" if self.zone.startswith(" ") else "%z"
        values = seconds_of(pd.to_datetime(cells, format=layout, errors="coerce", utc=True))
        if self.region and not self.zone:
            values = values - self.offsets(values - self.offsets(values))
        return values if self.date else values % DAY

    def value_of(self, given: Any) -> float:
        """The seconds of a time, or of text in this format or in ISO's."""
        if getattr(given, "tzinfo", None) is not None and self.date:
            return given.timestamp()
        text = str(given).strip()
        (value,) = self.read(pd.Series([text]))
        if np.isnan(value):
            (value,) = read_times([text], "day-first")[1] if re.match(r"\d{4}-|\d\d:", text) else [np.nan]
        if np.isnan(value):
            raise ValueError(f"{text!r} is no time.")
        return float(value)


def ticks_of(seconds: np.ndarray, digits: int) -> np.ndarray:
    """The times as integers, in units of their last digit."""
    whole = np.floor(seconds)
    ticks = whole.astype(np.int64) * 10**digits + ((seconds - whole) * 10**digits).round().astype(np.int64)
    return ticks.clip(max=_END * 10**digits - 1)


def _offset_of(text: str) -> int:
    found = re.search(r"([-+])(\d\d):?(\d\d)?$", text)
    return 0 if found is None else int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))


def _offsets_in(region: str, values: np.ndarray) -> np.ndarray:
    """A time zone's offsets from UTC at these times, which are clipped to the years 1900 to 2100."""
    seconds = np.nan_to_num(values).clip(*ZONED_SPAN).astype(np.int64)
    local = pd.DatetimeIndex(seconds.astype("datetime64[s]"), tz="UTC").tz_convert(region).tz_localize(None)
    return local.to_numpy("datetime64[s]").astype(np.int64) - seconds


def region_name(zone: Any) -> str:
    """The name by which pandas can look this time zone up."""
    found = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))
    if found is not None:
        return f"dateutil/{found[1]}"
    offset = zone.utcoffset(None)
    return str(zone) if offset is None else str(datetime.timezone(offset))


@functools.cache
def _regions() -> list[str]:
    """The names of time zones, the most widely used first."""
    usual = ["America/New_York", "America/Chicago", "America/Los_Angeles", "Europe/London", "Europe/Paris"]
    known = zoneinfo.available_timezones()
    return [name for name in [*usual, *sorted(known)] if name in known and "/" in name]


def region_of(cells: list[str], values: np.ndarray) -> str:
    """A time zone that has the offsets of these cells at these times, if they have several."""
    some = np.flatnonzero(~np.isnan(values))
    some = some[:: 1 + len(some) // 1000]
    offsets = np.array([_offset_of(cells[index]) for index in some])
    if not 0 < np.ptp(offsets) <= 3600:
        return ""
    return next((name for name in _regions() if (_offsets_in(name, values[some]) == offsets).all()), "")


def _formatted(seconds: np.ndarray, layout: str) -> np.ndarray:
    distinct, places = np.unique(seconds, return_inverse=True)
    times, text = pd.DatetimeIndex(distinct.astype("datetime64[s]")), np.full(len(distinct), "", object)
    for piece in filter(None, re.split(r"(%-\w)", layout)):  # not every system's strftime knows %-d
        part = times.strftime(piece.replace("%-", "%"))
        text += (part.str.replace(r"^0", "", regex=True) if piece.startswith("%-") else part).to_numpy(object)
    return text[places]


def seconds_of(times: pd.Series) -> np.ndarray:
    """Times or durations in seconds. Times in a zone are converted to UTC."""
    if getattr(times.dt, "tz", None) is not None:
        times = times.dt.tz_convert(None)
    ticks = times.to_numpy("datetime64[us]" if times.dtype.kind == "M" else "timedelta64[us]").astype(np.int64)
    return np.where(times.isna(), np.nan, ticks / 1e6)


def iso_form(values: np.ndarray) -> TimeForm:
    """The shortest ISO format that loses nothing of these values."""
    given = values[~np.isnan(values)]
    digits = next((digits for digits in (0, 3) if np.allclose(given.round(digits), given, rtol=0, atol=5e-7)), 6)
    if (given == _END).any():
        digits = 6
    elif not (given % DAY).any():
        return TimeForm()
    return TimeForm(clock=" %H:%M:%S.%f" if digits else " %H:%M:%S", digits=digits)


def _date_formats(text: str) -> Iterator[str]:
    """The formats that may fit this date. If the day may come first or second, day-first is tried first."""
    if not text:
        yield ""
    elif found := re.fullmatch(r"\d{4}([-/.])\d\d?\1\d\d?", text):
        yield found[1].join(["%Y", "%m", "%d"])
    elif re.fullmatch(r"(19|20)\d\d-\d\d", text):
        yield "%Y-%m"
    elif re.fullmatch(r"\d\d/(19|20)\d\d", text):
        yield "%m/%Y"
    elif re.fullmatch(r"(19|20)\d{6}(T\d{6})?", text):
        yield "%Y%m%dT%H%M%S" if "T" in text else "%Y%m%d"
    elif found := re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d\d|\d{4})", text):
        year = "%Y" if len(found[2]) == 4 else "%y"
        yield found[1].join(["%d", "%m", year])
        if found[1] != ".":
            yield found[1].join(["%m", "%d", year])
    elif re.fullmatch(r"(\d\d?\.?[- /])?[A-Za-z]{3,9}\.?[- /](\d\d?,? )?(\d\d|\d{4})", text):
        layout = re.sub(r"\d+", "%d", re.sub(r"\d\d$", "%y", re.sub(r"\d{4}$", "%Y", re.sub("[A-Za-z]+", "%b", text))))
        yield from (layout, layout.replace("%b", "%B"))


def _forms_like(cell: str) -> list[TimeForm]:
    found = _CLOCK.search(cell)
    if found is None:
        return [TimeForm(date) for date in _date_formats(cell)] if cell else []
    clock = found["joint"] + ("%I:%M" if found["half"] else "%H:%M") + (":%S" if found["second"] else "")
    if found["fraction"]:
        clock += found["fraction"][0] + "%f"
    if found["half"]:
        clock += found["half"][:-2] + "%p"
    digits = min(6, len(found["fraction"] or ".") - 1)
    return [TimeForm(date, clock, digits, found["zone"] or "") for date in _date_formats(cell[: found.start()])]


def looks_like_a_time(cell: str) -> bool:
    return bool(_forms_like(cell))


def order_in(cells: list[str]) -> str | None:
    """Whether the day or the month comes first, if one of these dates settles it."""
    for found in filter(None, (re.match(r"(\d\d?)([-/])(\d\d?)\2\d\d", cell) for cell in cells)):
        if (int(found[1]) > 12) != (int(found[3]) > 12):
            return "day-first" if int(found[1]) > 12 else "month-first"
    return None


def read_times(cells: list[str], order: str | None) -> tuple[TimeForm | None, np.ndarray]:
    """The spelling that shows most, and the values, with NaN for each cell that is no time.

    Raises TwoReadings if day and month could change places, and `order` does not say.
    """
    texts, values, forms = pd.Series(map(str, cells), dtype=object), np.full(len(cells), np.nan), []
    is_tried = np.zeros(len(cells), bool)
    for _ in range(_MOST_SPELLINGS):
        open_ = np.flatnonzero(np.isnan(values) & ~is_tried)
        first = next((index for index in open_[:1000] if looks_like_a_time(cells[index])), None)
        if first is None:
            break
        is_tried[first] = True
        form, found = _best_reading(_forms_like(cells[first]), texts[open_], order)
        values[open_] = found
        if count := int((~np.isnan(found)).sum()):
            forms.append((form, count))
    if not forms:
        return None, values
    usual = max(forms, key=lambda pair: pair[1])[0]
    fullest = max((form for form, _ in forms), key=lambda form: len(form.clock))
    form = replace(usual, clock=fullest.clock, digits=fullest.digits)
    if form.digits:
        form.digits = max(form.digits, iso_form(values).digits)
    return _with_zeros_as_in(form, cells, values), values


def _best_reading(forms: list[TimeForm], cells: pd.Series, order: str | None) -> tuple[TimeForm, np.ndarray]:
    readings = [(form, form.read(cells)) for form in forms]
    readings.sort(key=lambda reading: np.isnan(reading[1]).sum())
    (form, values), (_, other) = readings[0], readings[-1]
    is_tie = np.isnan(values).sum() == np.isnan(other).sum()
    if not is_tie or np.array_equal(values, other, equal_nan=True):
        return form, values
    if order is not None:
        return readings[order == "month-first"]
    for form, values in readings:  # one date in each month
        if (pd.DatetimeIndex(values[~np.isnan(values)].astype("datetime64[s]")).day == 1).all():
            return form, values
    cell = cells[values == values].iloc[0]
    raise TwoReadings(f"holds {cell!r}, which has two readings. Pass --dates day-first or --dates month-first.")


def _with_zeros_as_in(form: TimeForm, cells: list[str], values: np.ndarray) -> TimeForm:
    """The format, without the leading zeros that the cells leave out."""
    some = np.flatnonzero(~np.isnan(values))
    some = some[:: 1 + len(some) // 200]
    texts = [cells[index] for index in some]

    def misfit(form: TimeForm) -> int:
        return sum(abs(len(spelled) - len(text)) for spelled, text in zip(form.spell(values[some]), texts))

    dates = {form.date, form.date.replace("%d", "%-d"), re.sub("%([dm])", r"%-\1", form.date)}
    clocks = {form.clock, re.sub("%([HI])", r"%-\1", form.clock)}
    forms = [replace(form, date=date, clock=clock) for date in dates for clock in clocks]
    return min(forms, key=lambda form: (misfit(form), len(form.date + form.clock), form.date))
