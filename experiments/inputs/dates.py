"""Dates and times of day as people write them, read without regard to time zones."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridflock.engine.arrays import BoolArray, IntArray
from gridflock.experiments.inputs.findings import DAY_MS, HOUR_MS, MINUTE_MS, Findings, refuse
from gridflock.experiments.inputs.shapes import Group, by_shape, shape_of

NO_CLOCK = -1
NO_OFFSET = -32768
NO_DAY = -(2**31)
_ORDERS = ("dmy", "mdy", "ymd")

# Offsets in hours. Abbreviations that several zones share, such as CST and IST, are left out.
ABBREVIATIONS = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2,
    "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11,
    "JST": 9, "NZST": 12, "NZDT": 13,
}  # fmt: skip

# How month names begin, without accents, in English, German, French, Spanish, Italian, Dutch and the Nordic languages.
_MONTHS = (
    "jan|ene|gen|tammi", "feb|fev|helmi", "mar(?!ras)|mrz|mrt|maa|maer", "apr|avr|abr|huhti", "ma[yijg]|mei|touko",
    "jun|juin|giu|kesa", "jul|juil|lug|heina", "aug|aou|ago|elo", "sep|set|syys", "o[ckt]t|out|loka", "nov|marras",
    "de[czs]|dic|joulu",
)  # fmt: skip

# The patterns describe shapes, so 0 stands for any digit.
_WORD = r"[^\W\d_]"
_NAME = rf"(?P<name>{_WORD}{{3,12}})\.?"
_WEEKDAY = rf"(?:{_WORD}{{2,12}}\.?,?\s+)??"
_DATES = (
    r"(?P<year>0000)\s?[-/.年]\s?(?P<month>00?)\s?[-/.月]\s?(?P<day>00?)[.日]?",
    r"(?P<first>00?)(?P<mark>[-/.])\s?(?P<second>00?)(?P=mark)\s?(?P<third>0000|00)(?!0)\.?",
    rf"(?P<day>00?)(?:st|nd|rd|th|\sde)?[-/.\s]*{_NAME}(?:\sde)?[-/,\s]*(?P<year>0000|00)(?!0)",
    rf"{_NAME}[-/\s]*(?P<day>00?)(?:st|nd|rd|th)?[-/,\s]+(?P<year>0000|00)(?!0)",
    rf"(?P<year>0000)[-/\s]{_NAME}[-/\s](?P<day>00?)",
)
_HALF = r"(?:\s*(?P<half>[ap])\.?m\.?)?(?:\s?(?:Uhr|h))?"
_REST = r"(?P<minute>00)(?:[:.](?P<sec>00)(?:[.,:](?P<fraction>0+))?)?"
# 2A and 2B are the two passes of the autumn hour, which the order of the rows tells apart.
_CLOCK = rf"(?P<hour>00?)[AB]?[:h]{_REST}{_HALF}"
_CLOCK_AFTER_DATE = rf"(?P<hour>00?)(?:[AB]?[:.h]{_REST})?{_HALF}"
_PACKED_CLOCK = r"(?P<hour>00)(?:(?P<minute>00)(?:(?P<sec>00)(?:\.?(?P<fraction>000+))?)?)?"
_ABBREVIATION = "|".join(ABBREVIATIONS)
_OFFSET = r"(?P<sign>[-+−])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?"
_ZONE = rf"(?:\s*\(?(?P<zone>{_ABBREVIATION})?(?:{_OFFSET})?\)?(?:\s(?:{_ABBREVIATION})|\[[\w/]+\]|\s\([\w ]+\))?)"
_DASH = r"\s*(?:[-–—/]|to|bis)\s*"
_UNTIL = rf"(?:{_DASH}(?P<until>(?:0|{_WORD}{{3}}).*))?"
_BETWEEN = r"(?:[T_;:]|,?\s+(?:(?:at|um|klo|kl\.?|-)\s+)?|,)"
_DIGITS = r"(?P<year>0000)(?P<month>00)(?P<day>00)"
_BODIES = (
    *(rf"{_WEEKDAY}{day}(?:{_BETWEEN}{_CLOCK_AFTER_DATE})?{_ZONE}{_UNTIL}" for day in _DATES),
    rf"{_DIGITS}(?:[T_:\s]?{_PACKED_CLOCK})?{_ZONE}",
    rf"{_DIGITS}{_BETWEEN}{_CLOCK}{_ZONE}{_UNTIL}",
    rf"{_DATES[0]}[T_\s]{_PACKED_CLOCK}{_ZONE}",
    *(rf"{_CLOCK},?\s+{day}{_ZONE}" for day in _DATES),
    rf"{_WEEKDAY}{_NAME}\s+(?P<day>00?)\s{_CLOCK}{_ZONE}\s(?P<year>0000)",
    rf"{_CLOCK}{_ZONE}{_UNTIL}",
    rf"(?P<hour>00?){_DASH}(?P<until>00?)",
)
_PATTERNS = [re.compile(rf"""[\s"'=]*{body}[\s"']*""", re.IGNORECASE) for body in _BODIES]
_DIGIT_STAMP = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d|1\d{9}")


@dataclass
class Written:
    """What the cells of a column say, one entry a cell."""

    date: IntArray  # yyyymmdd; negated aabbcccc while the order of day, month and year is open; 0 for none
    clock_ms: IntArray  # since midnight, up to 24:00
    offset_min: IntArray
    dotted: bool = False  # the open dates are written with points
    interval: bool = False  # the cells go on to give the end of an interval

    @classmethod
    def blank(cls, count: int) -> "Written":
        return cls(np.zeros(count, np.int32), np.full(count, NO_CLOCK, np.int32), np.full(count, NO_OFFSET, np.int16))

    @classmethod
    def joined(cls, parts: list["Written"]) -> "Written":
        date, clock_ms, offset_min = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("date", "clock_ms", "offset_min")
        )
        return cls(date, clock_ms, offset_min, any(p.dotted for p in parts), any(p.interval for p in parts))

    def where(self, keep: BoolArray | slice) -> "Written":
        return Written(self.date[keep], self.clock_ms[keep], self.offset_min[keep], self.dotted, self.interval)


@lru_cache(maxsize=256)
def month_number(name: str) -> int:
    """The month that a name or its abbreviation stands for, or 0."""
    plain = unicodedata.normalize("NFKD", name.strip().lower()).encode("ascii", "ignore").decode()
    return next((number for number, start in enumerate(_MONTHS, 1) if re.match(start, plain)), 0)


@lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    if "0" not in shape or len(shape) > 100:
        return None
    for pattern in _PATTERNS:
        match = pattern.fullmatch(shape)
        if match and ("name" not in pattern.groupindex or month_number(match["name"])):
            until = match.groupdict().get("until")
            if until in (None, "0", "00") or _match(until):
                return match
    return None


def temporal(cell: str) -> str | None:
    """ "date" for a cell with a date, "clock" for one with only a time of day."""
    if cell.isdigit():
        return "date" if len(cell) in (8, 10, 12, 13, 14) and _DIGIT_STAMP.match(cell) else None
    match = _match(shape_of(cell))
    return match and ("date" if {"year", "third"} & set(match.re.groupindex) else "clock")


def read_written(cells: pa.Array, offsets: bool = True) -> Written:
    """Read a column of stamps. Without `offsets`, the tail of 00:00-01:00 is the end of an interval."""
    written = Written.blank(len(cells))
    if pa.types.is_timestamp(cells.type):
        known = cells.is_valid().to_numpy(zero_copy_only=False)
        if cells.type.tz:
            written.offset_min[:] = 0
        times = pc.cast(cells, pa.timestamp("ms", cells.type.tz), safe=False).cast(pa.int64()).fill_null(0)
        return from_epoch(times.to_numpy(), known, written)
    for group in by_shape(cells):
        if match := _match(group.shape):
            _read_group(group, match, offsets, written)
    return written


def from_epoch(time_ms: IntArray, known: BoolArray, written: Written) -> Written:
    """Fill in dates and times of day from milliseconds since 1970."""
    days = (time_ms // DAY_MS).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64), 12)
    code = (year + 1970) * 10_000 + (month + 1) * 100 + (days - months).astype(np.int64) + 1
    written.date[:] = np.where(known & (np.abs(year) < 1000), code, 0)
    written.clock_ms[:] = np.where(known, time_ms % DAY_MS, NO_CLOCK)
    return written


def _read_group(group: Group, match: re.Match[str], offsets: bool, written: Written) -> None:
    parts = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str) -> IntArray:
        return group.integers(match.span(name) if name in parts else (0, 0))

    valid = np.ones(len(group.octets), bool)
    if "hour" in parts:
        hour, minute, second = number("hour"), number("minute"), number("sec")
        if "half" in parts:
            valid &= hour <= 12
            hour = hour % 12 + (12 if parts["half"] in "pP" else 0)
        clock = hour * HOUR_MS + minute * MINUTE_MS + second * 1000
        if "fraction" in parts:
            at, digits = match.start("fraction"), min(len(parts["fraction"]), 4)
            clock += (group.integers((at, at + digits)) * 10 ** (4 - digits) + 5) // 10
        valid &= (minute < 60) & (second <= 60) & (clock <= DAY_MS)
        written.clock_ms[group.rows] = np.where(valid, clock, NO_CLOCK)
    if "third" in parts:
        code = -(number("first") * 1_000_000 + number("second") * 10_000 + number("third"))
        written.date[group.rows] = code * valid
        written.dotted |= parts["mark"] == "."
    elif "year" in parts:
        month = month_number(parts["name"]) if "name" in parts else number("month")
        written.date[group.rows] = (number("year") * 10_000 + month * 100 + number("day")) * valid
    written.interval |= "until" in parts
    if parts.get("sign") == "-" and not offsets:
        written.interval = True
    elif "sign" in parts:
        minutes = number("zone_hour") * 60 + number("zone_minute")
        written.offset_min[group.rows] = minutes if parts["sign"] == "+" else -minutes
    elif "zone" in parts:
        written.offset_min[group.rows] = ABBREVIATIONS[parts["zone"].upper()] * 60


def _runs(codes: IntArray) -> tuple[list[int], IntArray, IntArray]:
    """The distinct codes, and for each run of equal ones which it is and how long."""
    heads = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))
    distinct, which = np.unique(codes[heads], return_inverse=True)
    return distinct.tolist(), which, np.diff(heads, append=len(codes))


def real_dates(codes: IntArray) -> BoolArray:
    """Which dates exist, in at least one order of their parts."""
    distinct, which, lengths = _runs(codes)
    real = np.array([any(_day(code, order) != NO_DAY for order in _ORDERS) for code in distinct])
    return np.repeat(real[which], lengths)


def day_numbers(codes: IntArray, order: str | None, dotted: bool, name: str, findings: Findings) -> IntArray:
    """Days since 1970 for the dates of a whole file, which must all be written in one order."""
    distinct, which, lengths = _runs(codes)
    undecided = [code for code in distinct if code < 0]
    if undecided and order is None:
        order = _date_order(undecided, dotted, name, findings)
    if any(0 < code < 1_000_000 for code in distinct):
        findings.note("years below 100 are read as 1970 to 2069")
    days = np.array([_day(code, order) for code in distinct], np.int32)
    if (days == NO_DAY).any():
        code = -distinct[int(days.argmin())]
        raise refuse(
            "date_order",
            f"{name} has the date {code // 1_000_000}/{code // 10_000 % 100}/{code % 10_000}, which does not exist "
            f'in the order "{order}"; all its dates must be written in one order',
        )
    return np.repeat(days[which], lengths)


def _day(code: int, order: str | None) -> int:
    if code >= 0:
        parts = {"y": code // 10_000, "m": code // 100 % 100, "d": code % 100}
    else:
        parts = dict(zip(order or "", (-code // 1_000_000, -code // 10_000 % 100, -code % 10_000), strict=True))
    year = parts["y"] + (0 if parts["y"] >= 100 else 2000 if parts["y"] < 70 else 1900)
    try:
        return (date(year, parts["m"], parts["d"]) - date(1970, 1, 1)).days if 1900 <= year <= 2150 else NO_DAY
    except ValueError:
        return NO_DAY


def _date_order(codes: list[int], dotted: bool, name: str, findings: Findings) -> str:
    readings = {order: np.array([_day(code, order) for code in codes]) for order in _ORDERS}
    fewest = min((days == NO_DAY).sum() for days in readings.values())
    readings = {order: days for order, days in readings.items() if (days == NO_DAY).sum() == fewest}
    if len(codes) > 1:
        # A reading that puts each date in a year of its own has taken the day for the year.
        near = {order: days for order, days in readings.items() if np.median(np.diff(np.sort(days))) < 360}
        readings = near or readings
    first, *others = readings
    if all(np.array_equal(readings[first], readings[order]) for order in others):
        return first
    if dotted and first == "dmy":
        findings.note("dates written with points are read day first")
        return first
    at = int(np.argmax(np.ptp(list(readings.values()), axis=0) > 0))
    choices = " or ".join(f'"{order}" ({np.datetime64(int(days[at]), "D")})' for order, days in readings.items())
    raise refuse("date_order", f"the dates of {name} read more than one way; say which: {choices}")
