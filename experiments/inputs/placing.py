"""Putting a series on the scenario's clock: where in the file the run starts, what it covers, and its gaps."""

import calendar
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from gridflock.engine.parameters import epoch_ms, to_ms
from gridflock.engine.series import Series
from gridflock.experiments.inputs.findings import (
    DAY_MS,
    HOUR_MS,
    MINUTE_MS,
    Findings,
    counted,
    duration_text,
    instant,
    refuse,
    utc_text,
)
from gridflock.experiments.inputs.intervals import Intervals
from gridflock.experiments.inputs.measurements import Measurements
from gridflock.experiments.inputs.spec import InputFile
from gridflock.experiments.inputs.unpacking import check_rows
from gridflock.experiments.inputs.zones import tzinfo_of, winter_offset_ms

MAX_GAP_MS = {
    "frequency": 2 * MINUTE_MS,
    "regulation": 2 * MINUTE_MS,
    "price": 2 * HOUR_MS,
    "weather": 6 * HOUR_MS,
    "load": HOUR_MS,
}


@dataclass(frozen=True)
class Span:
    """The simulated period, which a file must cover, and the whole local days around it, which plans look at."""

    start: datetime
    end: datetime
    plan_start: datetime
    plan_end: datetime
    timezone: str


def max_gap_ms(kind: str, spec: InputFile) -> int:
    return MAX_GAP_MS[kind] if spec.max_gap is None else to_ms(spec.max_gap)


def _lead_ms(series: Measurements, spec: InputFile, span: Span, findings: Findings) -> int:
    """How far the file's time is ahead of the scenario's."""
    start_ms, position = epoch_ms(span.start), spec.start
    local = span.start.astimezone(tzinfo_of(span.timezone))
    if isinstance(position, timedelta):
        return int(series.time_ms[0]) + to_ms(position) - start_ms
    if series.calendar in ("none", "time of day"):
        if position is not None:
            raise refuse("start", f'{series.name} has no dates; give a duration from its beginning, such as "6h"')
        if series.calendar == "none":
            findings.note(f"{series.name} has no dates, and begins with the scenario")
            return int(series.time_ms[0]) - start_ms
        findings.note(f"{series.name} has times of day but no dates, and is laid on the scenario's first day")
        local = span.start.astimezone(tzinfo_of(spec.timezone or span.timezone))
        return -epoch_ms(local.replace(hour=0, minute=0, second=0, microsecond=0))
    if position is None:
        return 0
    if not isinstance(position, datetime):
        return epoch_ms(datetime.combine(position, local.timetz())) - start_ms
    if position.tzinfo is not None:
        return epoch_ms(position) - start_ms
    if series.clock.zone:
        return epoch_ms(position.replace(tzinfo=tzinfo_of(series.clock.zone))) - start_ms
    wall_ms = np.array([epoch_ms(position.replace(tzinfo=tzinfo_of("UTC")))])
    near_ms = 2 * wall_ms - series.clock.wall(wall_ms)
    return int((wall_ms - (series.clock.wall(near_ms) - near_ms))[0]) - start_ms


def _repeated(data: Intervals, series: Measurements, start_ms: int, end_ms: int) -> Intervals:
    """A typical year in each of the years of a period. A leap year has its 28 February twice."""
    offset_ms = int((series.clock.wall(series.time_ms[:1]) - series.time_ms[0])[0])

    def midnight(year: int, month: int) -> int:
        return calendar.timegm((year, month, 1, 0, 0, 0)) * 1000 - offset_ms

    own = instant(int(series.time_ms[len(series.time_ms) // 2])).year
    march_ms = midnight(own, 3)
    rows, shifts = [], []
    for year in range(instant(start_ms - 2 * DAY_MS).year, instant(end_ms + 2 * DAY_MS).year + 1):
        early, late = midnight(year, 1) - midnight(own, 1), midnight(year, 3) - march_ms
        parts = [((data.time_ms < march_ms) & (data.time_ms + early < march_ms + late), early)]
        if late > early:
            parts.append(((data.time_ms >= march_ms - DAY_MS) & (data.time_ms < march_ms), late))
        for chosen, shift_ms in [*parts, (data.time_ms >= march_ms, late)]:
            rows.append(np.flatnonzero(chosen))
            shifts.append(np.full(len(rows[-1]), shift_ms))
    repeated = data[np.concatenate(rows)]
    return replace(repeated, time_ms=repeated.time_ms + np.concatenate(shifts))


def place(
    data: Intervals, series: Measurements, kind: str, spec: InputFile, span: Span, findings: Findings, slack_ms: int = 0
) -> Series:
    """The series over the days that are planned for. It may end `slack_ms` before the run does."""
    lead_ms = _lead_ms(series, spec, span, findings)
    start_ms, end_ms, first_ms, last_ms = (
        epoch_ms(moment) + lead_ms for moment in (span.start, span.end, span.plan_start, span.plan_end)
    )
    if series.calendar == "typical year":
        data = _repeated(data, series, first_ms, last_ms)
        findings.note(f"{series.name} is a typical year, and is laid on the scenario's year by date")
        own_ms = int((series.clock.wall(series.time_ms[:1]) - series.time_ms[0])[0])
        if abs(own_ms - winter_offset_ms(span.timezone)) > 2 * HOUR_MS:
            findings.note(
                f'the clock of {series.name} is UTC{own_ms / HOUR_MS:+g}, far from the scenario\'s "{span.timezone}", '
                "so its days and nights are out of step with the households'; set time.timezone to match"
            )

    def text(time_ms: int) -> str:
        dated = series.calendar in ("dated", "typical year")
        return utc_text(time_ms) if dated else ("-" if time_ms < 0 else "") + duration_text(abs(time_ms))

    if start_ms < data.start_ms or end_ms > data.end_ms + slack_ms:
        found = (
            f"{series.name} covers {text(data.start_ms)} to {text(data.end_ms)}, "
            f"but the run needs {text(start_ms)} to {text(end_ms)}"
        )
        if end_ms - start_ms > data.end_ms + slack_ms - data.start_ms:
            raise refuse("path", f"{found}; shorten the run to {duration_text(data.end_ms - data.start_ms)} or less")
        raise refuse(
            "start", f'{found}; move the run, or say where in the file it starts: a date, or "0s" for its beginning'
        )
    if spec.start is not None:
        findings.note(f"the run starts at {text(start_ms)} in {series.name}")
    if kind in ("price", "weather") and (first_ms < data.start_ms or last_ms > data.end_ms + slack_ms):
        findings.note(f"plans look at whole days, beyond what {series.name} covers; its end values hold there")

    # Price forecasts build on the day before, and rolling plans look at the weather of the days after.
    from_ms, until_ms = first_ms - DAY_MS * (kind == "price"), last_ms + 2 * DAY_MS * (kind == "weather")
    near, longest_ms = data.around(from_ms, until_ms), max_gap_ms(kind, spec)
    begins, ends = near.gaps()
    simulated, long = (begins < end_ms) & (ends > start_ms), ends - begins > longest_ms
    if (refused := np.flatnonzero(simulated & long)).size:
        at, size = refused[0], (ends - begins)[refused]
        more = (
            f", and {counted(len(size) - 1, 'more gap')} of up to {duration_text(size.max())}" if len(size) > 1 else ""
        )
        raise refuse(
            "max_gap",
            f"{series.name} has no values from {text(begins[at])} to {text(ends[at])}{more}; gaps of up to "
            f"{duration_text(longest_ms)} are filled, so choose another period, or allow a longer gap",
        )
    if (reported := simulated | ((begins < last_ms) & (ends > first_ms) & (kind in ("price", "weather")))).any():
        sizes = (ends - begins) * reported
        findings.note(
            f"filled {counted(int(reported.sum()), 'gap')} in {series.name} "
            f"{'with the price before' if kind == 'price' else 'by a straight line'}; "
            f"the longest is {duration_text(sizes.max())}, from {text(begins[sizes.argmax()])}"
        )
    step_ms, anchor_ms = _grid(near, kind)
    begin_ms = anchor_ms + (max(from_ms, data.start_ms) - anchor_ms) // step_ms * step_ms
    count = max(-((begin_ms - min(until_ms, data.end_ms)) // step_ms), 1)
    check_rows(f"{series.name}, with its gaps filled,", count)
    on_grid = near.means(begin_ms, step_ms, count, 0 if kind == "price" else longest_ms)
    return Series(begin_ms - lead_ms, step_ms, on_grid.values)


def _grid(data: Intervals, kind: str) -> tuple[int, int]:
    """A step and an instant of the grid: one that has every stamp on it, if that is not much finer than the file."""
    if kind in ("price", "weather"):
        common_ms = int(np.gcd.reduce(np.append(np.diff(data.time_ms), data.length_ms)))
        if common_ms >= min(data.step_ms, MINUTE_MS):
            return common_ms, data.start_ms
    return data.step_ms, data.start_ms
