"""Time zones: what a file says of its clock, and local stamps to UTC across the 23- and 25-hour days."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from gridflock.engine.arrays import IntArray
from gridflock.experiments.inputs.findings import HOUR_MS
from gridflock.experiments.inputs.spec import FIXED_OFFSET

NO_TIME = np.iinfo(np.int64).min
_CHUNK = 2**20

# In a heading, the name of a European winter time stands for the zone with its summer time.
_LABELS = {
    r"CET|CEST|MEZ|MESZ": "Europe/Brussels",
    r"EET|EEST": "Europe/Helsinki",
    r"WET|(?-i:WEST)": "Europe/Lisbon",
    r"BST": "Europe/London",
    r"EPT|EDT": "America/New_York",
    r"CPT|CDT": "America/Chicago",
    r"PPT|PDT": "America/Los_Angeles",
    r"UTC|GMT": "UTC",
}
# What may follow "UTC" without changing its meaning.
_PLAIN = re.compile(
    r"(?:\W|date|time|stamp|zone|hour|day|zeit|datum|start|begin|end|n?ing|from|to|of|interval|period|iso ?(?:8601)?"
    r"|unix|epoch|seconds?|format|utc|gmt|[ymdhstz])*",
    re.IGNORECASE,
)


@cache
def _names() -> set[str]:
    return available_timezones()


def zone_named_in(text: str) -> str | None:
    """The zone that a heading such as "HourUTC", "MTU (CET/CEST)" or "Time (UTC+2)" names."""
    for name in re.findall(r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+", text):
        if name in _names():
            return name
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=UTC)(?=[A-Z])|_|(?i:(?<=hour)|(?<=time))(?=(?i:utc|gmt))", " ", text)
    for sign, spelt in (("+", r"\bplus ?(?=\d)"), ("-", r"\bminus ?(?=\d)|[−–]")):
        words = re.sub(spelt, sign, words, flags=re.IGNORECASE)
    for pattern, zone in _LABELS.items():
        shift = r"(?:[)\]]? ?([+-] ?\d[\d:.]*(?: [034][05]\b)?))?"
        if found := re.search(rf"\b(?:{pattern})\b(?! ?offset){shift}", words, re.IGNORECASE):
            if found[1]:
                offset = found[1].replace(" ", "")
                summer = re.search(r"(?i)\b(dst|summer|daylight)", words[found.end() :])
                return offset if zone == "UTC" and FIXED_OFFSET.fullmatch(offset) and not summer else None
            # A plus joins the headings of a split stamp.
            after = re.split(r"[()\[\],;+]|\. ", words[found.end() :])[0]
            return zone if zone != "UTC" or _PLAIN.fullmatch(after[:40]) else None
    return None


def offset_name(minutes: int) -> str:
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}" if minutes else "UTC"


def tzinfo_of(zone: str) -> tzinfo:
    if fixed := FIXED_OFFSET.fullmatch(zone):
        return timezone(int(f"{fixed[1]}1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)))
    return UTC if zone == "UTC" else ZoneInfo(zone)


def to_utc(wall_ms: IntArray, zone: str, series: bool = True) -> IntArray:
    """Instants for local stamps, with NO_TIME for those that the spring change skips.

    In a `series` that runs forward, the order of the rows tells the two passes of the autumn hour apart.
    Otherwise the first pass is taken.
    """
    fixed = tzinfo_of(zone).utcoffset(None)
    if fixed is not None:
        return wall_ms - fixed // timedelta(milliseconds=1)
    times = np.empty_like(wall_ms)
    for at in range(0, len(times), _CHUNK):
        times[at : at + _CHUNK] = _localize(wall_ms[at : at + _CHUNK], zone, "NaT")
    rows = np.flatnonzero(times == NO_TIME)
    if len(rows):
        walls = wall_ms[rows]
        early, late = (_localize(walls, zone, np.full(len(rows), summer)) for summer in (True, False))
        early, late = np.minimum(early, late), np.maximum(early, late)
        changes = np.flatnonzero(np.abs(np.diff(walls)) > 3 * HOUR_MS) + 1
        second = np.concatenate([_second_pass(hour) for hour in np.split(walls, changes)])
        times[rows] = np.where(second & series, late, early)
    return times


def to_wall(time_ms: IntArray, zone: str) -> IntArray:
    """What the clock of a zone shows at some instants."""
    index = pd.DatetimeIndex(time_ms.astype("datetime64[ms]")).tz_localize("UTC")
    return index.tz_convert(tzinfo_of(zone)).tz_localize(None).as_unit("ms").asi8


def winter_offset_ms(zone: str) -> int:
    offsets = (tzinfo_of(zone).utcoffset(datetime(2020, month, 1)) or timedelta() for month in (1, 7))
    return min(offsets) // timedelta(milliseconds=1)


def _localize(wall_ms: IntArray, zone: str, ambiguous: object) -> IntArray:
    index = pd.DatetimeIndex(wall_ms.astype("datetime64[ms]"))
    return index.tz_localize(zone, ambiguous=ambiguous, nonexistent="NaT").as_unit("ms").asi8


def _second_pass(walls: IntArray) -> np.ndarray:
    steps = np.diff(walls)
    back = np.flatnonzero(steps < 0)
    if len(back) == 1:
        return np.arange(len(walls)) > back[0]
    return pd.Series(walls).duplicated().to_numpy()
