"""From stamps as written to instants: their zone, which end of an interval they mark, and their step."""

import re
from dataclasses import dataclass, field

import numpy as np

from gridflock.engine.arrays import BoolArray, IntArray
from gridflock.engine.errors import InputError
from gridflock.engine.parameters import to_ms
from gridflock.experiments.inputs.dates import NO_OFFSET, Written, day_numbers
from gridflock.experiments.inputs.findings import DAY_MS, HOUR_MS, MINUTE_MS, Findings, refuse, wall_text
from gridflock.experiments.inputs.spec import InputFile
from gridflock.experiments.inputs.stamps import ENDING, Stamps, stated_zone, states_offsets
from gridflock.experiments.inputs.tables import Table, words
from gridflock.experiments.inputs.zones import NO_TIME, offset_name, to_utc, to_wall, winter_offset_ms

COMMON_YEAR, LEAP_YEAR = 2001, 2000  # the years in which a typical one is laid out
_PERIOD_MS = {count + extra: DAY_MS // count for count in (24, 48, 96, 288) for extra in (0, count // 24)}


@dataclass(frozen=True)
class Clock:
    """The clock of a file: a zone, or the offsets that its stamps carry, or unknown."""

    zone: str | None = None
    changes_ms: IntArray = field(default_factory=lambda: np.zeros(0, np.int64))
    offsets_min: IntArray = field(default_factory=lambda: np.zeros(0, np.int64))

    @property
    def known(self) -> bool:
        return self.zone is not None or len(self.offsets_min) > 0

    def wall(self, time_ms: IntArray) -> IntArray:
        if self.zone or not self.known:
            return to_wall(time_ms, self.zone or "UTC")
        which = np.maximum(np.searchsorted(self.changes_ms, time_ms, "right") - 1, 0)
        return time_ms + self.offsets_min[which] * MINUTE_MS


@dataclass
class Timeline:
    """The instant of each row; NO_TIME for an empty row in the hour that the spring change skips."""

    time_ms: IntArray
    clock: Clock
    typical_year: bool = False
    from_ends: bool = False  # the file's stamps are one step later


def zone_of(stamps: Stamps, table: Table, spec: InputFile, findings: Findings) -> str | None:
    """What the file states comes first, then the option, then the publisher's habit."""
    stated, given = stated_zone(stamps, table), spec.timezone
    if states_offsets(stamps, table):
        return stated or given or table.usual_zone
    if stated and given and given != stated:
        if not table.stated_zone and given == offset_name(winter_offset_ms(stated) // MINUTE_MS):
            return given  # a heading's "CET" may mean winter time all year
        findings.note(f'{table.name} states its clock, "{stated}", which is used in place of "{given}"')
    if stated and not table.stated_zone and (label := re.search(r"\b(CET|MEZ|EET|WET)\b(?! ?/)", stamps.title)):
        findings.note(f'"{label[0]}" is read as "{stated}", with summer time; for a clock without, give its offset')
    if not stated and table.usual_zone and given != table.usual_zone:
        findings.note(
            f'the stamps are read as "{given}", though such files usually keep "{table.usual_zone}"'
            if given
            else f'the stamps are read as "{table.usual_zone}", which such files keep'
        )
    return stated or given or table.usual_zone


def no_zone(name: str) -> InputError:
    return refuse(
        "timezone",
        f'{name} does not say which clock its stamps keep; give "UTC", a zone such as "Europe/Berlin", '
        'or a fixed offset such as "+01:00"',
    )


def usual_step(time_ms: IntArray) -> int:
    """The most common distance between neighbouring stamps; for stamps that jitter, the median to two digits."""
    stride = len(time_ms) // 200_000 + 1
    steps = np.abs(time_ms[1::stride] - time_ms[:-1:stride])
    distinct, counts = np.unique(steps[steps > 0], return_counts=True)
    if not len(distinct):
        return 0
    common = int(distinct[counts.argmax()])
    if 10 * counts.max() >= 3 * counts.sum() and (common < 1000 or common % 100 == 0):
        return common
    return int(float(f"{np.median(steps[steps > 0]):.2g}"))


def wall_clock(written: Written, stamps: Stamps, name: str, spec: InputFile, findings: Findings) -> IntArray:
    """Milliseconds since 1970 on the file's own clock."""
    order = spec.date_order
    if said := re.search(r"\b(dd\W?mm\W?yy|mm\W?dd\W?yy)", stamps.title.lower()):
        order = order or ("dmy" if said[1].startswith("d") else "mdy")
    wall_ms = day_numbers(written.date, order, written.dotted, name, findings).astype(np.int64)
    wall_ms *= DAY_MS
    wall_ms += written.clock_ms
    return wall_ms


def instants(wall_ms: IntArray, offset_min: IntArray, zone: str | None, series: bool = True) -> IntArray:
    """A stamp's own offset comes before the zone."""
    own = offset_min != NO_OFFSET
    if own.all():
        return wall_ms - offset_min.astype(np.int32) * MINUTE_MS
    if zone in (None, "UTC") and not own.any():
        return wall_ms
    time_ms = to_utc(wall_ms, zone or "UTC", series)
    time_ms[own] = wall_ms[own] - offset_min[own].astype(np.int32) * MINUTE_MS
    return time_ms


def clock_of(time_ms: IntArray, offset_min: IntArray, zone: str | None, name: str) -> Clock:
    own = offset_min != NO_OFFSET
    if not own.all():
        if zone is None and own.any():
            raise no_zone(name)
        return Clock(zone)
    if not offset_min.any():
        return Clock(zone or "UTC")
    edges = np.flatnonzero(offset_min[1:] != offset_min[:-1])
    rows = np.unique(np.concatenate([[0, len(time_ms) - 1], edges, edges + 1]))
    rows = rows[np.argsort(time_ms[rows], kind="stable")]
    return Clock(None, time_ms[rows], offset_min[rows].astype(np.int64))


def undated_times(written: Written, stamps: Stamps) -> IntArray:
    """Milliseconds since the first midnight, or since the beginning of a recording."""
    if stamps.count:
        days = day_numbers(written.date, None, False, "", Findings())
    else:
        days = np.append(0, np.cumsum(np.diff(written.clock_ms) < -DAY_MS // 2))
    return days.astype(np.int64) * DAY_MS + written.clock_ms


def dated_times(
    written: Written,
    valid: BoolArray,
    stamps: Stamps,
    table: Table,
    spec: InputFile,
    kind: str,
    findings: Findings,
) -> Timeline:
    """The start of the interval of each row. `valid` tells the rows that have a value."""
    zone = zone_of(stamps, table, spec, findings)
    typical = kind == "weather" and _lay_out_typical_year(written, stamps, table, spec)
    if typical and zone:
        zone = offset_name(winter_offset_ms(zone) // MINUTE_MS)
    wall_ms = wall_clock(written, stamps, table.name, spec, findings)
    # The two passes of the autumn hour are told apart by their order, so the rows must run forward.
    backward = np.count_nonzero(wall_ms[1:] < wall_ms[:-1]) > np.count_nonzero(wall_ms[1:] > wall_ms[:-1])
    forward = slice(None, None, -1 if backward else 1)
    wall_ms, written, valid = wall_ms[forward], written.where(forward), valid[forward]
    _close_days(wall_ms, written)

    def utc(local_ms: IntArray, later_ms: IntArray | int = 0) -> IntArray:
        time_ms = instants(local_ms, written.offset_min, zone)
        return np.where(time_ms == NO_TIME, NO_TIME, time_ms + later_ms) if np.any(later_ms) else time_ms

    from_ends = False
    if stamps.numbered:
        midnight_ms = wall_ms - written.clock_ms
        since_ms = _periods(written.clock_ms // HOUR_MS, valid, stamps, table.name, spec, findings)
        from_ends = bool(since_ms[0] < written.clock_ms[0])
        # Periods go by the clock, or are counted from midnight, which gives 23 or 25 hours at a clock change.
        readings = [utc(midnight_ms + since_ms), utc(midnight_ms, since_ms)]
    elif _marks_ends(written, wall_ms, stamps, table.name, spec, kind, findings):
        step_ms, from_ends = usual_step(wall_ms), True
        # Around a clock change, an end is written on the clock of its own instant or on that of its interval.
        readings = [utc(wall_ms, -step_ms), utc(wall_ms - step_ms)]
    else:
        readings = [utc(wall_ms)]
    time_ms = readings[0] if len(readings) == 1 else min(readings, key=lambda times: _faults(times[valid]))
    skipped = (time_ms == NO_TIME) & valid
    if skipped.any():
        winter = offset_name(winter_offset_ms(zone or "UTC") // MINUTE_MS)
        raise refuse(
            "timezone",
            f'{table.name} has a value at {wall_text(wall_ms[skipped.argmax()])}, which the clock of "{zone}" skips; '
            f'if its stamps keep one offset all year, give that: "{winter}" for winter time',
        )
    clock = clock_of(time_ms, written.offset_min, zone, table.name)
    _remark_on_winter_time(clock, time_ms, " ".join(table.sample[i][0] for i in stamps.parts.values()), findings)
    return Timeline(time_ms[forward], clock, typical, from_ends)


def _remark_on_winter_time(clock: Clock, time_ms: IntArray, first_stamp: str, findings: Findings) -> None:
    """Some files write CET or EST all year, though their clock changes."""
    label = re.search(r"\b(CET|MEZ|EET|EST|MST|PST)\b", first_stamp)
    if label and len(set(clock.offsets_min)) == 1:
        months = time_ms[:: len(time_ms) // 1000 + 1].astype("datetime64[ms]").astype("datetime64[M]").astype(int) % 12
        if ((months >= 3) & (months <= 8)).any():
            findings.note(
                f"stamps marked {label[0]} are read as {offset_name(int(clock.offsets_min[0]))} in summer too; "
                "if they follow summer time, take the mark out of the file and give the zone"
            )


def _close_days(wall_ms: IntArray, written: Written) -> None:
    """00:00 as the last row of its date means 24:00."""
    rows = np.flatnonzero((written.clock_ms[1:] == 0) & (written.date[1:] == written.date[:-1])) + 1
    following = np.minimum(rows + 1, len(wall_ms) - 1)
    last = (written.date[following] != written.date[rows]) | (following == rows)
    rows = rows[last & (written.clock_ms[rows - 1] >= 20 * HOUR_MS)]
    wall_ms[rows] += DAY_MS
    written.clock_ms[rows] = DAY_MS


def _faults(time_ms: IntArray) -> int:
    steps = np.diff(time_ms[time_ms != NO_TIME])
    return int((time_ms == NO_TIME).sum() + (steps != usual_step(time_ms[time_ms != NO_TIME])).sum())


def _periods(
    numbers: IntArray, valid: BoolArray, stamps: Stamps, name: str, spec: InputFile, findings: Findings
) -> IntArray:
    """How long after midnight each numbered hour or period begins."""
    low, high = (int(numbers[valid].min()), int(numbers[valid].max())) if valid.any() else (0, 23)
    heading = words(stamps.title)
    hourly = not re.search(r"period|interval|quarter|\b(i?sp|pte)\b", heading) and high <= 25
    step_ms = to_ms(spec.step) if spec.step else HOUR_MS if hourly else _PERIOD_MS.get(high + (low == 0))
    if step_ms is None:
        raise refuse("step", f'the periods of {name} go up to {high}; say how long one is, such as "30min"')
    from_one = spec.stamps == "end" or (low > 0 and (not hourly or high >= 24 or bool(ENDING.search(heading))))
    if hourly and not from_one and low > 0 and spec.stamps is None:
        raise refuse("stamps", f'say whether hour {low} of {name} is the "start" or the "end" of its hour')
    if hourly and from_one and spec.stamps is None:
        findings.note("hour 1 is read as the hour that ends at 01:00")
    from_one &= not (hourly and spec.stamps == "start")
    return (numbers.astype(np.int64) - from_one) * step_ms


def _marks_ends(
    written: Written, wall_ms: IntArray, stamps: Stamps, name: str, spec: InputFile, kind: str, findings: Findings
) -> bool:
    if spec.stamps or written.interval or kind in ("frequency", "regulation"):
        return spec.stamps == "end"
    by_clock = (written.clock_ms == DAY_MS).any() and not (written.clock_ms == 0).any()
    if by_clock or ENDING.search(words(stamps.title)):
        findings.note("each stamp is read as the end of its interval")
        return True
    first_ms, last_ms = wall_ms.min() % DAY_MS, wall_ms.max() % DAY_MS
    if kind != "weather" and last_ms == 0 and 0 < first_ms == usual_step(wall_ms):
        raise refuse(
            "stamps",
            f'the stamps of {name} run from one step after midnight to midnight; say whether each is the "end" '
            'of its interval, as is likely, or the "start"',
        )
    return False


def _lay_out_typical_year(written: Written, stamps: Stamps, table: Table, spec: InputFile) -> bool:
    """Put a year whose months come from different years into one."""
    if len(written.date) > 600_000:
        return False
    days = (wall_clock(written, stamps, table.name, spec, Findings()) - written.clock_ms).astype("datetime64[ms]")
    months = days.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64), 12)
    in_year = (month + 1) * 100 + (days.astype("datetime64[D]") - months).astype(np.int64) + 1
    patchwork = len(np.unique(year)) > 2 and len(np.unique(month)) == 12 and bool((np.diff(in_year) >= 0).all())
    if table.typical_year or patchwork:
        written.date[:] = (LEAP_YEAR if 229 in in_year else COMMON_YEAR) * 10_000 + in_year
    return table.typical_year or patchwork
