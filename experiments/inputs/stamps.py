"""Finding the columns that hold the time, be it one column or a stamp split over several, and reading them."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from gridflock.engine.arrays import FloatArray
from gridflock.experiments.inputs.dates import (
    ABBREVIATIONS,
    NO_CLOCK,
    NO_OFFSET,
    Written,
    from_epoch,
    month_number,
    read_written,
    temporal,
)
from gridflock.experiments.inputs.findings import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, listing, refuse
from gridflock.experiments.inputs.numerals import plain_numbers
from gridflock.experiments.inputs.shapes import strings
from gridflock.experiments.inputs.spec import FIXED_OFFSET
from gridflock.experiments.inputs.tables import EMPTY, NUMBER, STAMP, TEXT, Table, words
from gridflock.experiments.inputs.zones import zone_named_in

ENDING = re.compile(r"\b(end(ing|ed|e)?|to|until|bis|till?|stop|fin|he|slut+)\b")
_BOOKKEEPING = re.compile(r"\b(publish|updat|modif|creat|issued|retriev|export|import|download)")
_TIME_WORD = re.compile(r"time|date|stamp|epoch|unix|zeit|datum|\b(ts?|utc|dt|dtm|index|start|end|column 1)\b")
_PARTS = {
    "year": r"year|yr|yyyy|yy|y|jahr|vuosi|år|année|annee|año|anno|jaar",
    "month": r"month|mon|mo|mm|m|monat|kk|kuukausi|måned|månad|mois|mes|mese|maand",
    "day": r"day|dy|dd|d|da|tag|pv|päivä|dag|jour|d[ií]a|giorno|day of month",
    "hour": r"hour|hr|hh|h|he|hour (ending|beginning|of day)|hours|stunde|heure|hora|ora|uur|tunti|timme|time|klo"
    r"|uhrzeit|zeit|hhmm|(settlement |trading |delivery )?(period|periodo|hour|interval)|sp|isp|pte|quarter",
    "minute": r"minute|min|mi|mn|minuto",
    "second": r"second|sec|ss|sekunde",
}
_ELAPSED = re.compile(
    r"(?:(?:elapsed )?(?:time|t|zeit|elapsed)(?: in)?[ (\[/]+)(ms|s|min|h)[a-z]*[)\]]?|(s|min|h)(?:econd|ute|our)s"
)
_ELAPSED_MS = {"ms": 1, "s": SECOND_MS, "min": MINUTE_MS, "h": HOUR_MS}
# Numbers that stand for instants: the lowest and highest, milliseconds to the unit, and the number of 1 January 1970.
_COUNTS = (
    *((6e8 * 1000**k, 4e9 * 1000**k, 1000.0 ** (1 - k), 0) for k in range(4)),  # Unix time in s, ms, us and ns
    (30_000, 70_000, DAY_MS, 25_569),  # spreadsheet days
    (720_000, 770_000, DAY_MS, 719_529),  # MATLAB days
)


@dataclass(frozen=True)
class Stamps:
    """The columns that make up a stamp, by their roles, and how they are written."""

    parts: dict[str, int]
    title: str
    offsets: bool = True  # a tail such as -01:00 is an offset from UTC, and not the end of an interval
    count: tuple[float, int] | None = None  # for a stamp that is a number: milliseconds to the unit, and its 1970
    packed: int = 0  # the digits of a time of day that is written as the number hhmm or hhmmss

    @property
    def dated(self) -> bool:
        return "date" in self.parts or "year" in self.parts

    @property
    def numbered(self) -> bool:
        """Whether the time of day is the number of an hour or of a period."""
        return "hour" in self.parts and "minute" not in self.parts and not self.packed

    def sampled(self, table: Table) -> Written:
        return self.read({i: strings(table.sample[i]) for i in self.parts.values()})

    def read(self, columns: dict[int, pa.Array]) -> Written:
        cells = {role: columns[i] for role, i in self.parts.items()}
        written = Written.blank(len(next(iter(cells.values()))))
        if self.count:
            _from_counts(plain_numbers(cells.get("date", cells.get("elapsed"))), self.count, written)
        elif "date" in cells:
            written = read_written(cells["date"], self.offsets)
        elif "year" in cells:
            year, month, day = plain_numbers(cells["year"]), _months(cells["month"]), plain_numbers(cells["day"])
            sound = _whole(year, 0, 9999) & _whole(month, 1, 12) & _whole(day, 1, 31)
            written.date[:] = np.where(sound, year * 10_000 + month * 100 + day, 0)
        if "clock" in cells:
            clock = read_written(cells["clock"], self.offsets)
            written.clock_ms, written.interval = clock.clock_ms, clock.interval
            written.offset_min = clock.offset_min
        elif "hour" in cells:
            written.clock_ms[:] = self._clock_ms(cells)
            written.offset_min[:] = NO_OFFSET
        elif "fraction" in cells:  # of a day, as a spreadsheet keeps a time
            share = plain_numbers(cells["fraction"])
            written.clock_ms[:] = np.where((share >= 0) & (share <= 1), np.rint(share * 86_400) * SECOND_MS, NO_CLOCK)
        else:
            written.clock_ms[(written.clock_ms == NO_CLOCK) & (written.date != 0)] = 0
        if "zone" in cells:
            coded = cells["zone"].cast(pa.string()).fill_null("").dictionary_encode()
            minutes = np.array([_offset_min(text) for text in coded.dictionary.to_pylist()], np.int16)
            written.offset_min = np.where(written.offset_min == NO_OFFSET, minutes[coded.indices], written.offset_min)
        return written

    def _clock_ms(self, cells: dict[str, pa.Array]) -> FloatArray:
        hour = plain_numbers(cells["hour"])
        minute, second = (plain_numbers(cells[role]) if role in cells else 0 * hour for role in ("minute", "second"))
        if self.packed == 6:
            hour, second = np.divmod(hour, 100)
        if self.packed:
            hour, minute = np.divmod(hour, 100)
        sound = _whole(hour, 0, 300 if self.numbered else 24) & _whole(minute, 0, 60) & (second >= 0) & (second < 61)
        return np.where(sound, np.rint(hour * HOUR_MS + minute * MINUTE_MS + second * SECOND_MS), NO_CLOCK)


def _whole(numbers: FloatArray, low: int, high: int) -> np.ndarray:
    return (numbers >= low) & (numbers <= high) & (numbers == np.rint(numbers))


def _months(cells: pa.Array) -> FloatArray:
    coded = cells.cast(pa.string()).fill_null("").dictionary_encode()
    named = np.array([month_number(text) for text in coded.dictionary.to_pylist()])
    return np.where(named > 0, named, plain_numbers(coded.dictionary))[coded.indices]


def _from_counts(numbers: FloatArray, count: tuple[float, int], written: Written) -> None:
    unit_ms, origin = count
    time_ms = (numbers - origin) * unit_ms
    known = np.abs(time_ms) < 6e12
    time_ms = np.where(known, time_ms, 0)
    if origin:  # days are saved with as few as five decimals
        seconds = np.rint(time_ms / 1000) * 1000
        below_second = 1.5 * len(np.unique(seconds[known])) < len(np.unique(time_ms[known]))
        time_ms = time_ms if below_second else seconds
    else:
        written.offset_min[:] = 0
    from_epoch(np.rint(time_ms).astype(np.int64), known, written)


def _offset_min(text: str) -> int:
    text = text.strip().upper()
    if fixed := FIXED_OFFSET.fullmatch(text):
        return int(f"{fixed[1]}1") * (int(fixed[2]) * 60 + int(fixed[3] or 0))
    return ABBREVIATIONS[text] * 60 if text in ABBREVIATIONS else NO_OFFSET


def _numbers(table: Table, column: int) -> FloatArray:
    numbers = plain_numbers(strings(table.sample[column]))
    return numbers[~np.isnan(numbers)]


def _count(table: Table, column: int) -> tuple[float, int] | None:
    numbers = _numbers(table, column)
    if len(numbers) and (np.ptp(numbers) or re.match("(?i)dat[eu]", table.names[column])):
        middle = np.median(numbers)
        steps = np.diff(numbers)
        ordered = not table.names[column].startswith("column") or max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9
        return next(((unit, origin) for low, high, unit, origin in _COUNTS if low < middle < high and ordered), None)
    return None


def _names_zones(heading: str, cells: set[str]) -> bool:
    """WEST is also the name of a price area, and Z of many things."""
    doubtful = cells <= {"WEST", "West", "WET", "Z"} and not re.search(r"time|tz|zeit", heading)
    return not doubtful and all(_offset_min(cell) != NO_OFFSET for cell in cells)


def _could_be(part: str, table: Table, column: int) -> bool:
    """Short headings such as DA and MIN also stand over measurements."""
    if table.kinds[column] != NUMBER:
        return part == "month" and table.kinds[column] == TEXT
    highest = {"year": 2150, "month": 60, "day": 31, "hour": 240_000, "minute": 60, "second": 61}[part]
    numbers = _numbers(table, column)
    if part == "hour" and numbers.max(initial=0) <= 1 and (numbers % 1).any():
        return False
    return len(numbers) > 0 and bool(
        _whole(np.floor(numbers) if part == "second" else numbers, 0, highest).mean() > 0.9
    )


def _roles(table: Table, columns: list[int], chosen: bool) -> dict[int, str]:
    """What part of a stamp each column could be. Those that the user has `chosen` need no telling name."""
    roles: dict[int, str] = {}
    for i in columns:
        name, kind = words(table.names[i]), table.kinds[i]
        bare = re.sub(r" ?[(\[].*| (utc|gmt|cet|lst|local)$", "", name)
        filled = [cell for cell in table.sample[i] if cell]
        part = next((role for role, pattern in _PARTS.items() if re.fullmatch(pattern, bare)), None)
        if kind == STAMP:
            forms = [temporal(cell) for cell in filled[:50]]
            digits = filled[0].isdigit()
            if not digits or chosen or not re.search(r"\b(id|no|nr|number|meter|mpan|wh)\b", name):
                packed = sum(bool(re.match(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", cell)) for cell in filled)
                if digits and 2 * packed < len(filled):
                    roles |= {i: "count"} if _count(table, i) else {}
                else:
                    roles[i] = "date" if forms.count("date") >= forms.count("clock") else "clock"
        elif kind == NUMBER and (chosen or _TIME_WORD.search(name)) and _count(table, i):
            roles[i] = "count"
        elif kind == NUMBER and _ELAPSED.fullmatch(name) and not {"date", "year"} & set(roles.values()):
            roles[i] = "elapsed"
        elif part and _could_be(part, table, i):
            roles[i] = "minute" if bare in ("mm", "m") and "month" in roles.values() else part
        elif kind == NUMBER and part == "hour" and 0 < _numbers(table, i).max(initial=0) <= 1:
            roles[i] = "fraction"
        elif kind == TEXT and _names_zones(name, set(filled)):
            roles[i] = "zone"
        elif chosen and kind == NUMBER and len(columns) > 1:
            order = ["hour", "minute", "second"] if "date" in roles.values() else list(_PARTS)
            roles[i] = next((role for role in order if role not in roles.values()), "second")
    return roles


def candidates(table: Table, columns: list[int] | None = None) -> list[Stamps]:
    """Every stamp that can be put together from the columns of a table."""
    roles = _roles(table, columns or list(range(len(table.names))), chosen=columns is not None)

    def nearest(role: str, to: int) -> dict[str, int]:
        found = [i for i in roles if roles[i] == role]
        return {role: min(found, key=lambda i: (i < to, abs(i - to)))} if found else {}

    def time_of_day(to: int) -> dict[str, int]:
        if clock := nearest("clock", to):
            starts = [i for i in roles if roles[i] == "clock" and not ENDING.search(words(table.names[i]))]
            return {"clock": starts[0]} if len(starts) == 1 and not ENDING.search(words(table.names[to])) else clock
        hour = nearest("hour", to)
        return hour | nearest("minute", to) | nearest("second", to) if hour else nearest("fraction", to)

    def made(parts: dict[str, int], count: tuple[float, int] | None = None) -> Stamps:
        title = "+".join(table.names[i] for i in parts.values())
        return _tuned(Stamps(parts | nearest("zone", min(parts.values())), title, count=count), table)

    found = []
    for i, role in roles.items():
        if role in ("date", "count"):
            alone = made({"date": i}, _count(table, i) if role == "count" else None)
            split = not (alone.sampled(table).clock_ms > 0).any() and time_of_day(i)
            found.append(made({"date": i} | split, alone.count) if split else alone)
    day = nearest("year", 0) | nearest("month", 0) | nearest("day", 0)
    if len(day) == 3 and not any(_timed(stamps, table) for stamps in found):
        return [made(day | time_of_day(day["day"]))]
    if not found and (clock := nearest("clock", 0)):
        return [made(time_of_day(clock["clock"]))]
    if not found and (elapsed := nearest("elapsed", 0)):
        unit = _ELAPSED.fullmatch(words(table.names[elapsed["elapsed"]]))
        return [made(elapsed, (_ELAPSED_MS[unit[1] or unit[2]], 0))] if unit else []
    return found


def _timed(stamps: Stamps, table: Table) -> bool:
    return bool((stamps.sampled(table).clock_ms > 0).any())


def _tuned(stamps: Stamps, table: Table) -> Stamps:
    """Settle from the first rows what a single cell leaves open."""
    if "hour" in stamps.parts and "minute" not in stamps.parts:
        numbers = _numbers(table, stamps.parts["hour"])
        longest = max(map(len, table.sample[stamps.parts["hour"]]))
        digits = all(cell.isdigit() for cell in table.sample[stamps.parts["hour"]] if cell)
        if len(numbers) and (numbers.max() > 300 or (digits and longest >= 4)):
            return replace(stamps, packed=6 if numbers.max() > 2400 or (digits and longest > 4) else 4)
    written = stamps.sampled(table)
    behind = (written.offset_min <= 0) & (written.offset_min != NO_OFFSET)
    if "zone" not in stamps.parts and len(np.unique(written.offset_min[behind])) > 1:
        lengths = (-written.offset_min[behind].astype(int) * MINUTE_MS - written.clock_ms[behind]) % DAY_MS
        if (lengths == np.median(lengths)).mean() > 0.7:
            return replace(stamps, offsets=False)
    return stamps


def named_stamps(table: Table, option: str | int, key: str) -> Stamps:
    """The stamps in the columns that an option names."""
    whole = not isinstance(option, str) or option in table.names
    columns = [table.column(part, key) for part in ([option] if whole else str(option).split("+"))]
    found = candidates(table, columns)
    if len(columns) == 1:  # a date takes the time of day and the zone that stand beside it
        found = [stamps for stamps in candidates(table) if columns[0] in stamps.parts.values()] or found
    if len(found) != 1:
        example = " ".join(table.sample[i][0] for i in columns)
        raise refuse(key, f'"{option}" of {table.name} holds "{example}", which is not read as a date or time')
    return found[0]


def stated_zone(stamps: Stamps, table: Table) -> str | None:
    """The zone that the file gives to these stamps: in their headings, in a column of its own, or above the table."""
    for i, name in enumerate(table.names):
        names_zone = re.fullmatch(r"time ?zone|tz|zeitzone|aikavyöhyke", words(name)) and i not in stamps.parts.values()
        if names_zone and len(set(table.sample[i])) == 1 and (zone := zone_named_in(table.sample[i][0])):
            return table.stated_zone or zone
    return table.stated_zone or zone_named_in(stamps.title)


def states_offsets(stamps: Stamps, table: Table) -> bool:
    return bool((stamps.sampled(table).offset_min != NO_OFFSET).mean() > 0.5)


def find_stamps(table: Table, option: str | int | None) -> Stamps | None:
    """The stamps of a time series; None if it has none."""
    if option is not None:
        return named_stamps(table, option, "time_column")
    found = candidates(table)
    for preferred in (
        lambda stamps: not _BOOKKEEPING.search(words(stamps.title)),
        lambda stamps: _timed(stamps, table),
        lambda stamps: not ENDING.search(words(stamps.title)),
        lambda stamps: states_offsets(stamps, table) or stated_zone(stamps, table) == "UTC",
        lambda stamps: states_offsets(stamps, table) or stated_zone(stamps, table),
    ):
        found = list(filter(preferred, found)) or found
    if not all(_same_series(found[0], other, table) for other in found[1:]):
        titles = listing(stamps.title for stamps in found)
        raise refuse("time_column", f"{table.name} has several columns of times; say which to use: {titles}")
    if not found:
        for i, name in enumerate(table.names):
            spelt = table.kinds[i] not in (NUMBER, EMPTY) and re.search(r"\d+\D+\d", table.sample[i][0])
            if spelt and (i == 0 or _TIME_WORD.search(words(name))):
                raise refuse(
                    "time_column",
                    f'"{table.sample[i][0]}" in column "{name}" of {table.name} is not read as a date and time; '
                    "write it as 2024-08-26 13:45:00, or say which column holds the stamps",
                )
    return found[0] if found else None


def _same_series(first: Stamps, other: Stamps, table: Table) -> bool:
    """Whether `other` is the same instants as `first`, or the ends of the intervals that it begins."""
    one, two = first.sampled(table), other.sampled(table)
    clocks = [
        w.clock_ms - np.where(w.offset_min == NO_OFFSET, 0, w.offset_min.astype(int)) * MINUTE_MS for w in (one, two)
    ]
    ends = len(clocks[0]) > 1 and ((clocks[1][:-1] - clocks[0][1:]) % DAY_MS == 0).mean() > 0.9
    same = ((clocks[0] - clocks[1]) % DAY_MS == 0).mean() > 0.9
    return bool(ends or (same and (states_offsets(first, table) or (one.date == two.date).mean() > 0.9)))


def time_columns(table: Table) -> set[int]:
    """Every column that holds a time or a part of one, and so no values."""
    roles = _roles(table, list(range(len(table.names))), chosen=False)
    return {i for i, role in roles.items() if role not in _PARTS or len(table.names[i]) > 1}
